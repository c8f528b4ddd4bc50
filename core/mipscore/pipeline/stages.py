"""Stages that the arrays share, and what they hand on to the mosaic."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.calibration.germanium.stims import Stims
from mipscore.calibration.latents.fold import FoldedLatent
from mipscore.calibration.latents.model import PAPER_VALUES, LatentModel, LatentSettings
from mipscore.instrument.edits import DROP_ACTIONS, READ_ACTIONS, only
from mipscore.instrument.flags import JumpKind
from mipscore.instrument.observation import Frames, Observation
from mipscore.io.calibration_files import read_calibration_file
from mipscore.parallel import Progress
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.runner import Cache, Run
from mipscore.ramps.fitting.block import Corrector
from mipscore.ramps.noise import Noise, measure_noise
from mipscore.ramps.settings import JumpSettings, NoiseSettings, SlopeSettings
from mipscore.ramps.slopes import RampFitter, Slopes, drop_by_hand
from mipscore.settings import Settings

_DCES_FOR_A_FIRST_LOOK = 12


@dataclass(frozen=True, eq=False)
class Latents:
    """The latent parameters before and after the user's hand values, and the data to judge them by."""

    fitted: LatentModel
    applied: LatentModel
    folded: FoldedLatent


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The output of the first two stages. What an observation does not have is None."""

    frames: Frames
    slopes: Slopes | None = None
    fitter: RampFitter | None = None
    """Fits any DCE again exactly as it was fitted for `slopes`."""
    stims: Stims | None = None
    latents: Latents | None = None


def calibration_image(run: Run, step: type[Settings], kind: str) -> np.ndarray | None:
    """The calibration file for a step, noting its name or its absence; None too if the step is off."""
    file = run.observation.calibration.get(kind)
    if file is None:
        run.note(step, f"no MIPS{run.observation.band}_{kind} file", "skipped")
    else:
        run.note(step, Path(file.path).name)
    return file.data if file and run.is_on(step) else None


def noise_stage(run: Run, corrector: Callable[[], Corrector], inputs: tuple[Any, ...]) -> Noise:
    observation, settings = run.observation, run.plan[NoiseSettings]

    def compute(progress: Progress) -> Noise:
        noise = measure_noise(observation, corrector(), settings, progress=progress)
        white, walk = (np.sqrt(np.median(each[~observation.dead])) for each in (noise.white, noise.walk))
        text = f"{white:.1f} DN white, {walk:.1f} DN correlated"
        if noise.measured or settings.source == "given":
            run.note(NoiseSettings, text)
        else:
            run.note(NoiseSettings, f"too few reads to measure; {text}", "estimated")
        return noise

    return run.stage("noise", NoiseSettings, (settings, *inputs), compute)


def preview_noise(observation: Observation, plan: Plan, cache: Cache, corrector: Corrector, dce: int) -> Noise:
    """The latest measurement of the noise, or else a quick one from the DCEs around `dce`."""
    noise, settings = cache.latest("noise"), plan[NoiseSettings]
    if noise is not None and noise.measured and settings.source == "measured" and noise.gain == settings.gain:
        return noise
    nearest = np.argsort(np.abs(np.arange(len(observation)) - dce) + len(observation) * observation.dces["stim"])
    return measure_noise(observation, corrector, settings, np.sort(nearest[:_DCES_FOR_A_FIRST_LOOK]))


def slope_stage(run: Run, corrector: Corrector, noise: Noise, inputs: tuple[Any, ...]) -> tuple[Slopes, RampFitter]:
    """Search and fit all ramps. A hand edit refits only its own DCE."""
    observation, plan = run.observation, run.plan
    settings = (observation, corrector, noise, plan[JumpSettings], plan[SlopeSettings])
    edits, drops = only(plan.edits, READ_ACTIONS), only(plan.edits, DROP_ACTIONS)
    fitter = RampFitter(*settings, edits)
    automatic = run.stage("slopes", JumpSettings, (*settings[2:], *inputs), RampFitter(*settings).fit_all)
    edited = run.stage("edited", JumpSettings, (automatic, edits), lambda progress: fitter.fit_all(progress, automatic))
    slopes = run.stage("dropped", JumpSettings, (edited, drops), lambda _: drop_by_hand(edited, observation, drops))
    jumps, spikes = (np.count_nonzero(slopes.jumps["kind"] == kind.value) for kind in (JumpKind.JUMP, JumpKind.SPIKE))
    run.note(JumpSettings, f"{jumps:,} jumps, {spikes:,} spikes")
    reads = observation.dces["planes"].sum() * len(fitter.y)
    run.note(SlopeSettings, f"{slopes.reads_used.sum() / reads:.0%} of reads used")
    return slopes, fitter


def stored_latents(observation: Observation, settings: LatentSettings) -> LatentModel:
    """The parameters when there is no fit: from the file named, the one in cal/, or the paper."""
    file = observation.calibration.get("LATENT")
    if settings.file and settings.source != "paper":
        file = read_calibration_file(settings.file, "LATENT", observation.array)
    if file is None or settings.source == "paper":
        origin = "the paper's values" + (", as there is no LATENT file" if settings.source == "file" else "")
        return LatentModel.uniform(observation.shape, *PAPER_VALUES[observation.band], origin)
    return LatentModel.from_file(file, observation.shape, f"from {Path(file.path).name}")


def note_latents(run: Run, latents: Latents) -> None:
    live, origin = ~run.observation.dead, latents.fitted.origin
    a1, tau1 = np.median(latents.applied.a1[live]), np.median(latents.applied.tau1[live])
    by_hand = f"; {len(run.plan.tunings)} set by hand" if run.plan.tunings else ""
    as_asked = origin.startswith({"fit": "fitted", "file": "from", "paper": ""}[run.plan[LatentSettings].source])
    values = f"a1 {a1:.2%}, τ1 {tau1:.1f} s"
    if as_asked:
        run.note(LatentSettings, f"{values}; {origin}{by_hand}")
    else:
        run.note(LatentSettings, f"{origin}; {values}{by_hand}", "estimated")
