"""Ramps to calibrated frames at 70 and 160 µm."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mipscore.calibration.flux import (
    DarkSettings,
    FluxSettings,
    IlluminationSettings,
    divide_by_stims,
    estimate_illumination,
    flux_factor,
    to_surface_brightness,
)
from mipscore.calibration.germanium.flashes import FLASH_LABELS, Flashes, FlashState, StimSettings, measure_flashes
from mipscore.calibration.germanium.flux_nonlinearity import (
    Curves,
    FluxNonlinearitySettings,
    FluxTable,
    correct_flux_nonlinearity,
)
from mipscore.calibration.germanium.stims import Stims, interpolate_stims
from mipscore.calibration.latents.fold import FoldedLatent
from mipscore.calibration.latents.model import LatentModel, LatentSettings, tuned
from mipscore.calibration.latents.stim_fit import FlashTrain, stim_decays, study_stim_latents
from mipscore.errors import Unreducible
from mipscore.instrument.edits import FLASH_ACTIONS, only
from mipscore.instrument.observation import Frames, Observation
from mipscore.io.calibration_files import read_calibration_file
from mipscore.io.frames.dce_table import STIM_KEYWORDS
from mipscore.parallel import Progress
from mipscore.pipeline.blank_sky import on_sources
from mipscore.pipeline.latent_sky import sky_model
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.runner import Cache, Run
from mipscore.pipeline.stages import (
    Calibrated,
    Latents,
    calibration_image,
    noise_stage,
    note_latents,
    preview_noise,
    slope_stage,
    stored_latents,
)
from mipscore.ramps.germanium import GeCorrector
from mipscore.ramps.noise import Noise
from mipscore.ramps.settings import JumpSettings, LineariseSettings, RejectSettings, SlopeSettings
from mipscore.ramps.slopes import RampFitter, Slopes
from mipscore.ramps.survey import SubSlopes, survey_ramps


@dataclass(frozen=True, eq=False)
class _Survey:
    stims: FlashTrain
    sub: SubSlopes


@dataclass(frozen=True, eq=False)
class _Study:
    stims: FlashTrain
    fitted: LatentModel
    folded: FoldedLatent


def _corrector(observation: Observation, plan: Plan, study: _Study | None = None) -> GeCorrector:
    decays = None
    if study is not None and plan[LatentSettings].enabled:
        decays = stim_decays(observation, study.stims, tuned(study.fitted, plan.tunings), plan[LatentSettings])
    return GeCorrector(observation, plan[RejectSettings], plan[LineariseSettings], decays)


def _study_latents(run: Run, noise: Noise) -> _Study | None:
    """Fit the latents in a pass of their own, so that neither a jump setting nor a hand edit changes them."""
    observation, plan = run.observation, run.plan
    if not observation.dces["stim"].any():
        return None

    def survey(progress: Progress) -> _Survey:
        standard = JumpSettings.for_band(observation.band), SlopeSettings()
        slopes, sub = survey_ramps(RampFitter(observation, _corrector(observation, plan), noise, *standard), progress)
        flashes = measure_flashes(observation, slopes, stim_settings)
        return _Survey(FlashTrain.of(interpolate_stims(observation, flashes, stim_settings)), sub)

    def study(_: Progress) -> _Study:
        stored = stored_latents(observation, settings)
        found = study_stim_latents(observation, surveyed.stims, surveyed.sub, settings, stored, sky_model(run))
        return _Study(surveyed.stims, *found)

    stim_settings = StimSettings(pointing=plan[StimSettings].pointing)
    settings = plan[LatentSettings].changed(enabled=True)
    surveyed = run.stage("survey", LatentSettings, (noise, stim_settings), survey)
    return run.stage("latent study", LatentSettings, (surveyed, settings), study)


def _why_no_flash(observation: Observation, flashes: Flashes) -> str:
    if not len(flashes):
        return f"it has no stim flashes ({STIM_KEYWORDS[observation.band]} is never above 0)"
    of_live_pixels = flashes.pixel_state[:, ~observation.dead]
    commonest = Counter(FlashState(int(np.bincount(each).argmax())) for each in of_live_pixels)
    states = ", ".join(f"{FLASH_LABELS[state]}: {number}" for state, number in commonest.most_common())
    hint = "; the ramps are saturated, or too few reads lie between reject.stim_first and reject.stim_last"
    return f"none of its {len(flashes)} stim flashes is usable ({states}){hint * (FlashState.NO_SLOPE in commonest)}"


def _stim_stage(run: Run, slopes: Slopes) -> Stims:
    observation, settings, edits = run.observation, run.plan[StimSettings], only(run.plan.edits, FLASH_ACTIONS)

    def compute(_: Progress) -> Stims:
        flashes = measure_flashes(observation, slopes, settings, edits)
        if not flashes.good.any():
            cause = _why_no_flash(observation, flashes)
            raise Unreducible(f"{observation.origin}: cannot be calibrated at {observation.band} µm: {cause}")
        used, corrupt = (np.count_nonzero(flashes.state == state) for state in (FlashState.GOOD, FlashState.CORRUPT))
        text = f"{used} of {len(flashes)} flashes used" + (f", {corrupt} corrupt" if corrupt else "")
        aorkeys = observation.dces["aorkey"]
        without = np.setdiff1d(aorkeys, aorkeys[flashes.dce[flashes.good.any(axis=(1, 2))]])
        run.note(StimSettings, text + "".join(f"; AOR {each} has none and is left out" for each in without))
        return interpolate_stims(observation, flashes, settings)

    return run.stage("stims", StimSettings, (slopes, settings, edits), compute)


def _flux_curves(run: Run) -> list[Curves]:
    observation, settings = run.observation, run.plan[FluxNonlinearitySettings]
    if not settings.enabled:
        return []
    file = observation.calibration.get("FLUXNL")
    if settings.file:
        file = read_calibration_file(settings.file, "FLUXNL", observation.array)
    if file is None:
        run.note(FluxNonlinearitySettings, f"no MIPS{observation.band}_FLUXNL table", "skipped")
        return []
    stages, name = FluxTable.from_file(file, observation.shape).stages(settings), Path(file.path).name
    if stages:
        run.note(FluxNonlinearitySettings, f"{' and '.join(stages)} stage{'s' * (len(stages) > 1)} from {name}")
    else:
        run.note(FluxNonlinearitySettings, f"{name} has no stage that is switched on", "skipped")
    return list(stages.values())


def _illumination(run: Run, frames: Frames) -> np.ndarray | None:
    flat, settings = calibration_image(run, IlluminationSettings, "IC"), run.plan[IlluminationSettings]
    if flat is None and settings.enabled and settings.estimate:
        flat = estimate_illumination(run.observation, frames, partial(on_sources, run.observation))
        if flat is not None:
            run.note(IlluminationSettings, "no IC file; estimated from the blank sky", "estimated")
    return flat


def _flux_stage(run: Run, slopes: Slopes, stims: Stims) -> Frames:
    observation, plan = run.observation, run.plan

    def compute(_: Progress) -> Frames:
        frames = divide_by_stims(slopes, stims)
        if (dark := calibration_image(run, DarkSettings, "DARK")) is not None:
            frames = replace(frames, sci=frames.sci - dark.astype(np.float32))
        # The nonlinearity goes by the light on the pixel, so it is looked up before the illumination is divided out.
        if curves := _flux_curves(run):
            frames = correct_flux_nonlinearity(frames, observation.dces["aorkey"], curves)
        flat = _illumination(run, frames)
        factor, origin = flux_factor(observation, plan[FluxSettings])
        run.note(FluxSettings, f"{factor:g} MJy/sr per stim unit, {origin}")
        return to_surface_brightness(frames, flat, factor)

    settings = plan[DarkSettings], plan[IlluminationSettings], plan[FluxNonlinearitySettings], plan[FluxSettings]
    return run.stage("frames", FluxSettings, (slopes, stims, *settings), compute)


def _note_limits(run: Run) -> None:
    """Say what stands in for the PMASK and SAT files."""
    observation = run.observation
    detectors = observation.dead[::2] if observation.band == 160 else observation.dead
    instead = {
        "PMASK": f"{detectors.sum()} dead pixels found from the data",
        "SAT": "the high limit holds for all pixels",
    }
    missing = [kind for kind in instead if kind not in observation.calibration]
    text = "; ".join(f"no MIPS{observation.band}_{kind} file, so {instead[kind]}" for kind in missing)
    run.note(RejectSettings, text, "estimated" if "PMASK" in missing else "done")


def calibrate(run: Run) -> Calibrated:
    observation, plan = run.observation, run.plan
    calibration_image(run, LineariseSettings, "ENL")
    _note_limits(run)
    noise = noise_stage(run, lambda: _corrector(observation, plan), (plan[RejectSettings], plan[LineariseSettings]))
    study = _study_latents(run, noise)
    subtracted = (study, plan.tunings) if plan[LatentSettings].enabled else ()
    slopes, fitter = slope_stage(run, _corrector(observation, plan, study), noise, subtracted)
    stims = _stim_stage(run, slopes)
    latents = None
    if study is not None:
        latents = Latents(study.fitted, tuned(study.fitted, plan.tunings), study.folded)
        note_latents(run, latents)
    return Calibrated(_flux_stage(run, slopes, stims), slopes, fitter, stims, latents)


def preview_fitter(observation: Observation, plan: Plan, cache: Cache, dce: int) -> RampFitter:
    """A fitter for `plan` that waits for nothing: it takes the noise and the latent fit as they last stood."""
    corrector = _corrector(observation, plan, cache.latest("latent study"))
    noise = preview_noise(observation, plan, cache, corrector, dce)
    return RampFitter(observation, corrector, noise, plan[JumpSettings], plan[SlopeSettings], plan.edits)
