"""What the document keeps for each observation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mipscore.instrument.pointing import separation

if TYPE_CHECKING:
    from mipscore.analysis.ramp_detail import DceDetail
    from mipscore.instrument.observation import Observation
    from mipscore.pipeline.plan import Plan
    from mipscore.pipeline.recipe import Recipe
    from mipscore.pipeline.reduction import Reduction
    from mipscore.pipeline.result import Result
    from mipscore.pipeline.slope_result import SlopeResult

Pixel = tuple[int, int]
"""(y, x), counted from 0."""

_FRAMES_TRIED = 12


@dataclass(eq=False)
class OpenObservation:
    reduction: Reduction
    plan: Plan
    dce: int
    pixel: Pixel
    pinned: tuple[Pixel, ...] = ()
    result: Result | SlopeResult | None = None
    previous: Result | SlopeResult | None = None
    undo_step: object = None
    """The undo step during which `result` arrived."""
    cached: Plan | None = None
    """The plan whose noise and latent fit `reduction` holds; None after a run that was abandoned."""

    @classmethod
    def start(cls, observation: Observation, plan: Plan) -> OpenObservation:
        """On the first science DCE after a flash, or the first integration, at the live pixel nearest the centre."""
        from mipscore.pipeline.reduction import Reduction

        reduction = Reduction(observation)
        stim = observation.dces["stim"]
        settled = ~stim & (np.cumsum(stim) > 0) if stim.any() else observation.dces["dcenum"] > 0
        first = 0 if observation.exposure else int(np.argmax(settled))
        return cls(reduction, plan, first, _central_pixel(observation.dead))

    @property
    def observation(self) -> Observation:
        return self.reduction.observation

    @property
    def stale(self) -> bool:
        return self.result is None or not self.has_outcome_of(self.result.plan)

    def has_outcome_of(self, other: Plan | None) -> bool:
        """Whether `plan` gives the same numbers as the other."""
        from mipscore.analysis.vetting.verdicts import same_outcome

        return other is not None and same_outcome(other, self.plan)

    def inherit_from(self, old: OpenObservation) -> bool:
        """Take over the work on an earlier reading of the same files. Returns whether all of its plan still fits."""
        self.take_plan(old.plan)
        if old.observation.shape == self.observation.shape:
            self.pixel = old.pixel
            self.pinned = old.pinned
        keys = ["aorkey", "expid", "dcenum"]
        self.dce = int(np.argmax(self.observation.dces[keys] == old.observation.dces[keys][old.dce]))
        return self.plan.steps.keys() == old.plan.steps.keys()

    def take_plan(self, plan: Plan) -> None:
        """Its hand edits, and its settings for the steps that this observation has."""
        self.plan = replace(plan, steps={key: plan.steps.get(key, own) for key, own in self.plan.steps.items()})

    def run(self, plan: Plan, report: Callable[[str, float], None]) -> Result | SlopeResult:
        """For the document's runner alone. `report` is told the title of each step."""
        self.cached = None
        result = self.reduction.run(plan, lambda key, done: report(plan.steps[key].title, done))
        self.cached = plan
        return result

    def preview(self, plan: Plan, last: Result, report: Callable[[str, float], None]) -> np.ndarray | None:
        """As `run`, but it gives the image of `preview_sky`."""
        from mipscore.analysis.sky_preview import preview_sky

        self.cached = None
        return preview_sky(self.reduction, plan, last, lambda key, done: report(plan.steps[key].title, done))

    def sky_position(self) -> tuple[float, float] | None:
        if self.observation.exposure is not None:
            return None
        ra, dec = self.observation.pointing.to_sky(self.dce, self.pixel[1], self.pixel[0])
        return (float(ra), float(dec)) if np.isfinite(ra + dec) else None

    def look_at(self, position: tuple[float, float]) -> None:
        """Select the live pixel and science DCE that come nearest to a sky position."""
        observation = self.observation
        if observation.exposure is not None:
            return
        y, x = np.nonzero(~observation.dead)
        away = separation(observation.pointing.crval.T, position)
        away[observation.dces["stim"]] = np.inf
        frames = np.argsort(away)[:_FRAMES_TRIED]
        distances = np.array([separation(observation.pointing.to_sky(dce, x, y), position) for dce in frames])
        if np.isfinite(distances).any():
            frame, nearest = np.unravel_index(np.nanargmin(distances), distances.shape)
            self.dce = int(frames[frame])
            self.pixel = (int(y[nearest]), int(x[nearest]))


def open_all(observations: Sequence[Observation], recipe: Recipe | None) -> dict[str, OpenObservation]:
    from mipscore.pipeline.recipe import Recipe, plan_for

    return {each.name: OpenObservation.start(each, plan_for(recipe or Recipe(), each)) for each in observations}


def pixel_with_clear_jump(detail: DceDetail) -> Pixel | None:
    """The pixel to show first: it has one jump, of about 10σ and near the middle of the ramp."""
    jumps = detail.jumps[(detail.jumps["sigma"] > 0) & (detail.jump_count[detail.jumps["y"], detail.jumps["x"]] == 1)]
    if not len(jumps):
        return None
    best = jumps[(np.abs(np.log(jumps["sigma"] / 10)) + 3 * np.abs(jumps["read"] / len(detail.time) - 0.45)).argmin()]
    return int(best["y"]), int(best["x"])


def _central_pixel(dead: np.ndarray) -> Pixel:
    height, width = dead.shape
    rows = np.square(np.arange(height, dtype=np.float32) - height / 2)
    columns = np.square(np.arange(width, dtype=np.float32) - width / 2)
    distance = rows[:, None] + columns
    distance[dead] = np.inf
    y, x = np.unravel_index(distance.argmin(), dead.shape)
    return int(y), int(x)
