"""The changes of plan that the Stims view makes. Each is one undo step."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from mipscore.analysis.latent_tuning import LatentTuner, Mode, region_of
from mipscore.calibration.latents.model import LatentSettings, LatentTuning
from mipscore.instrument.observation import Observation
from mipscore.io.calibration_files import read_calibration_file
from mipscore.pipeline.plan import Plan
from mipsview.document.document import Document
from mipsview.views.stims.quantities import tuning_text
from mipsview.views.stims.scope import region_text


def describe_tunings(observation: Observation, tunings: Sequence[LatentTuning]) -> str:
    where = region_text(observation, region_of(tunings[0].pixels, observation.shape))
    return f"{', '.join(map(tuning_text, tunings))} for {where}"


def tune(document: Document, tunings: Sequence[LatentTuning], *, dragging: bool) -> None:
    merge_key = ("latent", tunings[0].parameter) if dragging else None
    text = f"Set {describe_tunings(document.observation, tunings)}"
    document.apply(reduce(Plan.with_tuning, tunings, document.plan), text, merge_key)


def clear(document: Document, tunings: Collection[LatentTuning]) -> None:
    if tunings:
        what = (
            describe_tunings(document.observation, list(tunings))
            if len(tunings) == 1
            else f"{len(tunings)} hand values"
        )
        kept = tuple(each for each in document.plan.tunings if each not in tunings)
        document.apply(replace(document.plan, tunings=kept), f"Clear {what}")
        document.message.emit(f"Cleared {what}")


def match(document: Document, tuner: LatentTuner, mode: Mode) -> None:
    """Set a1 and τ1 to the best values for the curve on screen."""

    def apply(tunings: tuple[LatentTuning, ...]) -> None:
        if tunings:
            tune(document, tunings, dragging=False)
        done = f"Set {describe_tunings(document.observation, tunings)}" if tunings else ""
        document.message.emit(done or "These pixels have too little data to match.")

    document.background.submit("match latent", lambda: tuner.matched(mode), apply)


def back_to_automatic(document: Document, tuner: LatentTuner | None) -> None:
    """Switch the automatic fit on, and clear the hand values of the pixels on screen."""
    cleared = tuner.within() if tuner else ()
    kept = tuple(each for each in document.plan.tunings if each not in cleared)
    plan = replace(document.plan.changed(LatentSettings.key, source="fit", enabled=True), tunings=kept)
    document.apply(plan, "Go back to the automatic latents")
    left = " Hand values that reach other pixels are kept." if plan.tunings else ""
    document.message.emit(f"The automatic fit is in use.{left}")


def load(document: Document, path: Path) -> None:
    """Use a latent file. It is read first, so that a wrong one is reported and changes nothing."""
    array = document.observation.array

    def apply(_: object) -> None:
        plan = document.plan.changed(LatentSettings.key, source="file", file=str(path), enabled=True)
        document.apply(plan, f"Load latents from {path.name}")

    document.background.submit("load latents", lambda: read_calibration_file(path, "LATENT", array), apply)
