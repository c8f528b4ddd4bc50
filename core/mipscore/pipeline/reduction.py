"""An observation with its cache: run a plan, in whole or in part."""

from itertools import chain, takewhile

from mipscore.calibration.calibrated import Calibrated
from mipscore.calibration.latents import stim_steps
from mipscore.errors import Unreducible
from mipscore.instrument.observation import Observation
from mipscore.parallel import no_progress
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.pipeline.runner import Cache, Products, Run, StepProgress
from mipscore.pipeline.slope_result import SlopeResult
from mipscore.pipeline.steps import CALIBRATION, RAMPS, sequence_of
from mipscore.ramps.noise import measure_ramp_noise, preview_noise
from mipscore.ramps.settings import JumpSettings, NoiseSettings, SlopeSettings
from mipscore.ramps.silicon.reads import NO_CORRECTIONS
from mipscore.ramps.silicon.sur import OnBoardSettings, SaturationSettings, SurFitter
from mipscore.ramps.slopes import RampFitter
from mipscore.settings import Settings


class Reduction:
    """One thread at a time may run it; others may ask for a `preview_fitter` meanwhile.

    A result depends only on the observation and the plan, never on which plans were run before.
    """

    def __init__(self, observation: Observation) -> None:
        if observation.dead.all():
            cause = "is dead, by PMASK or because it never changes"
            if observation.exposure:
                cause = "is a reference pixel, or is flagged in the file"
            raise Unreducible(f"every pixel of {observation.name} {cause}", origin=observation.origin)
        self.observation = observation
        self._cache = Cache()
        self._stages = sequence_of(observation)
        self._steps = tuple(chain(*self._stages.values()))

    def run(self, plan: Plan, progress: StepProgress = no_progress) -> Result | SlopeResult:
        run = Run(self.observation, plan, self._cache, progress).go_through(self._steps)
        made = run.products
        notes = run.notes
        if self.observation.exposure:
            return SlopeResult(self.observation, plan, notes, made["slopes"], made["fitter"])
        calibrated = made["calibrated"]
        return Result(
            self.observation,
            plan,
            notes,
            calibrated.slopes,
            calibrated.fitter,
            calibrated=calibrated,
            sky=made["sky"],
            spectrum=made.get("spectrum"),
            total_power=made.get("total_power"),
        )

    def calibrate(self, plan: Plan, progress: StepProgress = no_progress) -> Calibrated:
        """Run up to the calibrated frames."""
        steps = self._stages.get(RAMPS, ()) + self._stages[CALIBRATION]
        return Run(self.observation, plan, self._cache, progress).go_through(steps).products["calibrated"]

    def run_up_to(self, row: type[Settings], plan: Plan, progress: StepProgress = no_progress) -> Products:
        """The products of all the steps before the one with these settings, by name."""
        return self._up_to(row, plan, self._cache, progress)

    def _up_to(self, row: type[Settings], plan: Plan, cache: Cache, progress: StepProgress) -> Products:
        steps = tuple(takewhile(lambda step: step.settings is not row, self._steps))
        return Run(self.observation, plan, cache, progress).go_through(steps).products

    def preview_fitter(self, plan: Plan, dce: int) -> RampFitter | SurFitter:
        """A fitter for `plan` that waits for nothing: it takes the noise and the latent fit as they last stood."""
        observation = self.observation
        made = self._up_to(NoiseSettings, plan, Cache(), no_progress)
        if observation.readout == "sur":
            settings = plan[OnBoardSettings], plan[SaturationSettings], plan[NoiseSettings]
            return SurFitter(observation, made.get("corrections", NO_CORRECTIONS), *settings)
        if study := self._cache.latest(stim_steps.fit_stim_latents):
            run = Run(observation, plan, Cache(), no_progress)
            run.products |= made | study
            made = run.go_through(stim_steps.APPLY_TO_RAMPS).products
        latest = self._cache.latest(measure_ramp_noise).get("noise")
        noise = preview_noise(observation, made["corrector"], plan[NoiseSettings], latest, dce)
        return RampFitter(observation, made["corrector"], noise, plan[JumpSettings], plan[SlopeSettings], plan.edits)
