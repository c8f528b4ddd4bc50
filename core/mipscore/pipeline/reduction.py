"""An observation with its cache: run a plan, or look inside one DCE."""

from mipscore.errors import Unreducible
from mipscore.instrument.observation import Observation
from mipscore.parallel import no_progress
from mipscore.pipeline import bcds, germanium, silicon
from mipscore.pipeline.chopped import reduce_sed, reduce_total_power
from mipscore.pipeline.mosaicking import make_mosaic
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.pipeline.runner import Cache, Run, StepProgress
from mipscore.pipeline.stages import Calibrated
from mipscore.ramps.silicon.sur import SurFitter
from mipscore.ramps.slopes import RampFitter


class Reduction:
    """One thread at a time may `run`; others may `inspect` meanwhile.

    A result depends only on the observation and the plan, never on which plans were run before.
    """

    def __init__(self, observation: Observation) -> None:
        if observation.dead.all():
            cause = "is dead, by PMASK or because it never changes"
            raise Unreducible(f"{observation.origin}: every pixel of {observation.name} {cause}")
        self.observation = observation
        self._cache = Cache()

    def run(self, plan: Plan, progress: StepProgress = no_progress) -> Result:
        run = Run(self.observation, plan, self._cache, progress)
        calibrated = self._calibrate(run)
        spectrum = total_power = None
        if self.observation.mode == "sed":
            sky, spectrum = reduce_sed(run, calibrated)
        elif self.observation.mode == "total_power":
            sky, total_power = reduce_total_power(run, calibrated)
        else:
            sky = make_mosaic(run, calibrated)
        return Result(self.observation, plan, calibrated, sky, run.notes(), spectrum, total_power)

    def calibrate(self, plan: Plan, progress: StepProgress = no_progress) -> Calibrated:
        """The first two stages alone."""
        return self._calibrate(Run(self.observation, plan, self._cache, progress))

    def preview_fitter(self, plan: Plan, dce: int) -> RampFitter | SurFitter:
        if self.observation.band == 24:
            return silicon.inspect(self.observation, plan, self._cache, dce)
        return germanium.preview_fitter(self.observation, plan, self._cache, dce)

    def _calibrate(self, run: Run) -> Calibrated:
        if (frames := self.observation.frames) is not None:
            return bcds.calibrate(run, frames)
        return silicon.calibrate(run) if self.observation.band == 24 else germanium.calibrate(run)
