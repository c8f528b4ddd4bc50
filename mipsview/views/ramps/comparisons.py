"""The DCE on screen as it would be without the selected step, or by the other fitter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from mipscore.analysis.ramp_detail import DceDetail, RampDetail, inspect_dce
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.steps import RAMPS, stages_of
from mipscore.ramps.settings import SlopeSettings
from mipsview.document.document import Document
from mipsview.views.ramps.ramp_plots import Overlay
from mipsview.widgets.figures import with_error

_FITTERS = {"paper": "the paper's fitter", "likelihood": "the likelihood fitter"}


def _offset(values: np.ndarray, ramp: RampDetail) -> float:
    """How far `values` lie above the ramp at the first read of its fit."""
    difference = (values - ramp.corrected)[ramp.segments[0].start if ramp.segments else 0 :]
    return float(next(iter(difference[np.isfinite(difference)]), 0.0))


def _other_reads(name: str, values: np.ndarray, ramp: RampDetail) -> Overlay:
    """Shifted only if they would otherwise squash the plot. Their residuals start from the same level."""
    offset = _offset(values, ramp)
    finite = ramp.corrected[np.isfinite(ramp.corrected)]
    shift = offset if len(finite) and abs(offset) > 0.5 * np.ptp(finite) else 0.0
    name += f", shifted {-shift:+.0f} DN".replace("-", "−") if shift else ""
    return Overlay(name, values - shift, residual=values - offset - ramp.model)


def _slope(ramp: RampDetail) -> str:
    return f"{with_error(ramp.slope, ramp.error)} DN/s" if np.isfinite(ramp.slope) else "no slope"


def raw_overlay(ramp: RampDetail) -> Overlay:
    return _other_reads("before any correction", ramp.raw, ramp)


def pinned_overlay(other: RampDetail, pixel: tuple[int, int], ramp: RampDetail) -> Overlay:
    """Moved to the ramp's own zero point, since every pixel has another."""
    offset = _offset(other.corrected, ramp)
    return Overlay(
        f"x {pixel[1] + 1} y {pixel[0] + 1}: {_slope(other)}", other.corrected - offset, other.model - offset
    )


class Comparisons(QObject):
    """Each method gives None while its answer is being worked out, and `arrived` follows."""

    arrived = pyqtSignal()

    def __init__(self, document: Document, parent: QObject) -> None:
        super().__init__(parent)
        self._document = document
        self._asked: dict[str, Any] = {}
        self._answers: dict[str, tuple[Any, Any]] = {}
        self._second: Reduction | None = None
        document.observation_changed.connect(self._forget)

    @property
    def can_switch(self) -> bool:
        return hasattr(self._document.plan.steps[self._document.step], "enabled")

    @property
    def is_on(self) -> bool:
        return bool(getattr(self._document.plan.steps[self._document.step], "enabled", True))

    @property
    def acts_on_ramps(self) -> bool:
        steps = stages_of(self._document.observation).get(RAMPS, ())
        return any(step.key == self._document.step for step in steps)

    def switched_detail(self) -> DceDetail | None:
        """With the selected step switched the other way."""
        return self._detail("step", self._document.step, self._switched())

    def switched_frames(self) -> np.ndarray | None:
        """The calibrated frames with a later step switched the other way, which takes a reduction of its own."""
        plan = self._switched()
        step = self._document.step
        second = self._second = self._second or Reduction(self._document.observation)
        if self._asked.get("frames") != plan:
            self._asked["frames"] = plan

            def work(progress: Callable[[float], None]) -> np.ndarray:
                return second.run(plan, lambda _, done: progress(done)).sky.frames.sci

            label = f"Comparing: {plan.steps[step].title}"
            self._document.background.submit_long(
                "ramps frames", label, work, lambda sci: self._keep("frames", plan, sci)
            )
        return self._answer("frames", plan)

    def step_overlay(self, ramp: RampDetail) -> Overlay | None:
        if not (self.can_switch and self.acts_on_ramps) or (detail := self.switched_detail()) is None:
            return None
        other = detail.ramp(*self._document.pixel)
        title = self._document.plan.steps[self._document.step].title
        name = f"{'without' if self.is_on else 'with'} {title}: {_slope(other)}"
        if np.allclose(other.corrected, ramp.corrected, atol=1e-3, rtol=0, equal_nan=True):
            return Overlay(name, model=other.model, residual=other.residual)
        return _other_reads(name, other.corrected, ramp)

    def fitter_overlay(self) -> Overlay | None:
        plan = self._document.plan
        if SlopeSettings.key not in plan.steps:
            return None
        method = next(each for each in _FITTERS if each != plan[SlopeSettings].method)
        if (detail := self._detail("fitter", method, plan.changed(SlopeSettings.key, method=method))) is None:
            return None
        other = detail.ramp(*self._document.pixel)
        reads = ", ".join(str(read + 1) for read in other.jumps["read"][:4])
        if len(other.jumps) > 4:
            reads += "…"
        name = f"{_FITTERS[method]}: {_slope(other)}, " + (f"events at {reads}" if reads else "no jump")
        return Overlay(name, model=other.model, residual=other.residual)

    def _switched(self) -> Plan:
        return self._document.plan.changed(self._document.step, enabled=not self.is_on)

    def _detail(self, key: str, variant: str, plan: Plan) -> DceDetail | None:
        """During a drag, the answer for the settings of a moment ago serves until the next one comes."""
        document = self._document
        reduction = document.reduction
        detail = document.detail
        if detail is None:
            return None
        subject = detail.dce, variant
        if self._asked.get(key) != (detail, plan):
            self._asked[key] = detail, plan
            keep = lambda other: self._keep(key, subject, other)  # noqa: E731
            document.background.submit(
                f"ramps {key}", lambda: inspect_dce(reduction, plan, subject[0]), keep, live=True
            )
        return self._answer(key, subject)

    def _answer(self, key: str, subject: Any) -> Any:
        known, answer = self._answers.get(key, (None, None))
        return answer if known == subject else None

    def _keep(self, key: str, subject: Any, answer: Any) -> None:
        self._answers[key] = subject, answer
        self.arrived.emit()

    def _forget(self) -> None:
        self._asked = {}
        self._answers = {}
        self._second = None
