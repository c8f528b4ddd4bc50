"""The rates that an instrument's own pipeline made, kept compared with the latest result."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import QObject, pyqtSignal

from mipscore.errors import InputError
from mipsview.document.background import Background

if TYPE_CHECKING:
    from mipscore.analysis.vetting.pipeline_rates import PipelineComparison
    from mipscore.pipeline.slope_result import SlopeResult


def is_named_as_rates(path: Path) -> bool:
    return re.search(r"_(rate|rateints|flt)\.fits(\.gz)?$", path.name, re.IGNORECASE) is not None


def rates_beside_ramps(paths: Sequence[Path]) -> Path | None:
    """The file of rates, if the paths are that and one file of ramps or a recipe."""
    rates = [path for path in paths if is_named_as_rates(path)]
    ramps = [path for path in paths if re.search(r"_(uncal|ramp|raw|ima)\.fits|\.toml$", path.name, re.IGNORECASE)]
    return rates[0] if len(paths) == 2 and len(rates) == len(ramps) == 1 else None


class PipelineRates(QObject):
    """Each exposure keeps its own file. A file that cannot be compared is reported, and the one before it stays."""

    changed = pyqtSignal()
    opened = pyqtSignal()
    """The user has chosen a file."""

    def __init__(self, background: Background) -> None:
        super().__init__(background)
        self.comparison: PipelineComparison | None = None
        self._background = background
        self._paths: dict[str, Path] = {}
        self._name = ""
        self._result: SlopeResult | None = None

    @property
    def path(self) -> Path | None:
        """The file that is compared, or will be once there is a result."""
        return self._paths.get(self._name)

    def open(self, path: Path) -> None:
        self._background.clear_error()
        self._paths[self._name] = path
        self._compare()
        self.opened.emit()
        self.changed.emit()

    def close(self) -> None:
        self._paths.pop(self._name, None)
        self._show(None)

    def forget_all(self) -> None:
        self._paths = {}

    def follow(self, name: str, result: SlopeResult | None) -> None:
        """Take the exposure on screen, and its latest result."""
        self._result = result
        if name != self._name or result is None:
            self._name = name
            self._show(None)
        self._compare()

    def _compare(self) -> None:
        result = self._result
        path = self.path
        if result is None or path is None:
            return
        from mipscore.analysis.vetting.pipeline_rates import compare_with_pipeline

        def work() -> PipelineComparison | InputError:
            try:
                return compare_with_pipeline(result, path)
            except InputError as error:
                return error

        def take(outcome: PipelineComparison | InputError) -> None:
            if path != self.path:
                return
            if not isinstance(outcome, InputError):
                self._show(outcome)
                return
            if self.comparison and self.comparison.path != path:
                self._paths[self._name] = self.comparison.path
                self._compare()
            else:
                self.close()
            self._background.report_error(outcome)

        self._background.submit("pipeline rates", work, take)

    def _show(self, comparison: PipelineComparison | None) -> None:
        self.comparison = comparison
        self.changed.emit()
