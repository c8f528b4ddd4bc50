"""The background part of an export."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from mipscore.errors import Unreducible
from mipsview.document.open_observation import OpenObservation
from mipsview.document.worker import ShowProgress

if TYPE_CHECKING:
    from mipscore.pipeline.plan import Plan
    from mipscore.pipeline.result import Result
    from mipscore.pipeline.slope_result import SlopeResult


@dataclass
class Exported:
    results: dict[OpenObservation, Result | SlopeResult] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    """A sentence for each band that cannot be reduced."""
    existing: list[Path] = field(default_factory=list)
    """Files that exist. If there are any, nothing was written."""
    written: list[Path] = field(default_factory=list)


def export_all(
    plans: dict[OpenObservation, Plan],
    folder: Path,
    report: ShowProgress,
    *,
    products: Collection[str] | None,
    overwrite: bool,
) -> Exported:
    """A band that cannot be reduced does not hold back the others. With no `products`, the default ones."""
    from mipscore.pipeline.export import DEFAULT_PRODUCTS, export, writers_for
    from mipscore.pipeline.job import reduce_each

    products = DEFAULT_PRODUCTS if products is None else products
    reduced, failures = reduce_each(
        plans, lambda opened: opened.run(plans[opened], lambda title, done: report(f"Export: {title}", done))
    )
    left_out = [f"{opened.observation.name} was not exported: {error.cause}." for opened, error in failures.items()]
    outcome = Exported(reduced, left_out)
    if not (results := list(outcome.results.values())):
        raise Unreducible(" ".join(outcome.left_out))
    report("Writing", 0.0)
    if not overwrite:
        outcome.existing = [path for each in results for path in writers_for(each, folder, products) if path.exists()]
    if not outcome.existing:
        outcome.written = export(
            results, folder, overwrite=overwrite, chosen=products, progress=lambda done: report("Writing", done)
        )
    return outcome
