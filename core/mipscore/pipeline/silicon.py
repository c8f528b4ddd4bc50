"""Ramps or on-board slopes to calibrated frames at 24 µm."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mipscore.calibration.flux import DarkSettings, FluxSettings, flux_factor, to_surface_brightness
from mipscore.calibration.latents.model import LatentSettings, tuned
from mipscore.calibration.latents.source_fit import study_source_latents
from mipscore.calibration.latents.sources import LatentRemover
from mipscore.calibration.silicon.flats import FirstDceSettings, Flats, FlatSettings, choose_flats
from mipscore.calibration.silicon.jailbars import (
    FEWEST_BLANK,
    JailbarSettings,
    SelfCalibrationSettings,
    jailbar_offsets,
    residual_flat,
)
from mipscore.instrument.edits import DROP_ACTIONS, only
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.grid import GridSettings
from mipscore.mosaic.source_mask import SourceMaskSettings, first_mask
from mipscore.parallel import Progress
from mipscore.pipeline.mosaicking import cells_stage, frames_on_sky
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
from mipscore.pipeline.steps import Steps
from mipscore.ramps.settings import JumpSettings, LineariseSettings, NoiseSettings, RejectSettings, SlopeSettings
from mipscore.ramps.silicon.corrections import (
    DroopSettings,
    OnBoardSettings,
    ReadTwoSettings,
    RowdroopSettings,
    SaturationSettings,
)
from mipscore.ramps.silicon.reads import SiCorrections, SiCorrector
from mipscore.ramps.silicon.sur import SurFitter
from mipscore.ramps.slopes import RampFitter, Slopes, drop_by_hand
from mipscore.settings import Switchable
from mipscore.spill import new_cube, release

_FILES: dict[type[Switchable], str] = {DarkSettings: "DARK", ReadTwoSettings: "READ2", LineariseSettings: "LIN"}
_CORRECTIONS: Steps = (*_FILES, RowdroopSettings, DroopSettings)
_OVEREXPOSED = (Flag.SATURATED | Flag.NO_SLOPE).value
_DCES_PER_RELEASE = 64
_MOST_FOR_SELF_CALIBRATION = 300


def corrections_of(observation: Observation, plan: Plan) -> SiCorrections:
    """What the plan and the calibration files at hand take out of the reads."""
    files = [observation.calibration.get(kind) if plan[step].enabled else None for step, kind in _FILES.items()]
    dark, read2, q = (None if file is None else file.data for file in files)
    rowdroop, droop = plan[RowdroopSettings], plan[DroopSettings]
    return SiCorrections(
        dark, read2, rowdroop.constant * rowdroop.enabled, droop.coupling * droop.enabled, droop.extrapolate, q
    )


def _corrector(observation: Observation, plan: Plan) -> SiCorrector:
    return SiCorrector(observation, plan[RejectSettings], corrections_of(observation, plan))


def _sur_fitter(observation: Observation, plan: Plan) -> SurFitter:
    settings = plan[OnBoardSettings], plan[SaturationSettings], plan[NoiseSettings]
    return SurFitter(observation, corrections_of(observation, plan), *settings)


def _raw_slopes(run: Run) -> tuple[Slopes, RampFitter]:
    observation, plan = run.observation, run.plan
    corrector = _corrector(observation, plan)
    noise = noise_stage(run, lambda: corrector, (plan[RejectSettings], *(plan[step] for step in _CORRECTIONS)))
    run.note(RejectSettings, f"with the bias-boost frames of {np.sum(observation.dces['dcenum'] == 0)} first DCEs")
    return slope_stage(run, corrector, noise, ())


def _sur_slopes(run: Run) -> Slopes:
    observation, plan = run.observation, run.plan

    def compute(progress: Progress) -> Slopes:
        fitter = _sur_fitter(observation, plan)
        slopes, last = fitter.fit_all(progress), fitter.fit(len(observation) - 1)
        saturated, replaced = (
            sum(int(np.count_nonzero(mask & flag.value)) for mask in slopes.mask)
            for flag in (Flag.SATURATED, Flag.FIRST_DIFFERENCE)
        )
        release(slopes.mask)
        text = f"{replaced:,} slopes replaced, above {last.threshold:.0f} DN per read"
        run.note(SaturationSettings, text + f"; {saturated - replaced:,} saturated too early" * (saturated > replaced))
        run.note(OnBoardSettings, f"reads {last.fitted.first + 1} to {last.fitted.last + 1}")
        run.note(NoiseSettings, f"{plan[NoiseSettings].white:.1f} DN white, as given: SUR keeps no ramps to measure")
        return slopes

    steps: Steps = (OnBoardSettings, SaturationSettings, NoiseSettings, *_CORRECTIONS)
    inputs = tuple(plan[step] for step in steps)
    slopes, drops = run.stage("slopes", OnBoardSettings, inputs, compute), only(plan.edits, DROP_ACTIONS)
    return run.stage("dropped", OnBoardSettings, (slopes, drops), lambda _: drop_by_hand(slopes, observation, drops))


def _flat_stage(run: Run) -> Flats:
    settings, file = run.plan[FlatSettings], run.observation.calibration.get("FLAT")

    def compute(_: Progress) -> Flats:
        calibration_image(run, FlatSettings, "FLAT")
        flats = choose_flats(run.observation, file, settings)
        if file is not None and flats.unmatched:
            text = f"{Path(file.path).name}; its median for {flats.unmatched} DCEs at other mirror positions"
            run.note(FlatSettings, text, "estimated")
        return flats

    return run.stage("flats", FlatSettings, (settings,), compute)


def _latent_stage(run: Run, slopes: Slopes, flats: Flats) -> Latents | None:
    """The fit uses the slopes before any hand edit, so that none changes it."""
    if LatentSettings.key not in run.plan.steps:
        return None
    observation, settings = run.observation, run.plan[LatentSettings]
    fitted, folded = run.stage(
        "latent study",
        LatentSettings,
        (slopes, flats),
        lambda progress: study_source_latents(observation, slopes, flats, progress),
    )

    def compute(_: Progress) -> Latents:
        model = fitted if fitted is not None and settings.source == "fit" else stored_latents(observation, settings)
        latents = Latents(model, tuned(model, run.plan.tunings), folded)
        note_latents(run, latents)
        return latents

    return run.stage("latents", LatentSettings, (folded, settings, run.plan.tunings), compute)


def _left_out(run: Run) -> np.ndarray:
    if FirstDceSettings.key not in run.plan.steps:
        return np.zeros(len(run.observation), bool)
    settings = run.plan[FirstDceSettings]
    first = settings.enabled & (run.observation.dces["dcenum"] < settings.count)
    if first.all():
        run.note(FirstDceSettings, "there are no others, so they are kept", "skipped")
        return ~first
    run.note(FirstDceSettings, f"{first.sum()} left out")
    return first


def _flux_stage(run: Run, slopes: Slopes, flats: Flats, latents: Latents | None) -> Frames:
    observation, plan = run.observation, run.plan
    settings = plan[LatentSettings] if latents else LatentSettings(enabled=False)
    flux = plan[FluxSettings] if FluxSettings.key in plan.steps else FluxSettings(factor=1.0)
    has_latents, has_jailbars = observation.pending(LatentSettings.key), observation.pending(JailbarSettings.key)
    jailbars = plan[JailbarSettings] if JailbarSettings.key in plan.steps else JailbarSettings()

    def compute(progress: Progress) -> Frames:
        (factor, origin), left_out = flux_factor(observation, flux), _left_out(run)
        run.note(FluxSettings, f"{factor:g} MJy/sr per DN/s, {origin}")
        remover = latents and LatentRemover(observation, latents.applied, settings.above_background)
        sci, err, mask = (new_cube(cube.shape, cube.dtype) for cube in (slopes.slope, slopes.error, slopes.mask))
        largest = 0.0
        for dce, (slope, error, flags) in enumerate(zip(slopes.slope, slopes.error, slopes.mask, strict=True)):
            # A dropped measurement still left its latent.
            if remover and settings.enabled and has_latents[dce]:
                slope, doubt = remover(dce, slope, flats[dce], flags & _OVEREXPOSED == _OVEREXPOSED)
                error = np.hypot(error, doubt) if doubt.ndim else error
            slope = np.where(flags & Flag.HAND_DROPPED.value, np.nan, slope)
            if jailbars.enabled and has_jailbars[dce]:
                offsets = jailbar_offsets(slope / flats[dce], flags & Flag.SATURATED.value > 0, jailbars)
                slope, largest = slope - offsets, max(largest, float(np.abs(offsets).max()))
            frame = to_surface_brightness(Frames(slope, error, flags), flats[dce], factor)
            sci[dce], err[dce], mask[dce] = frame.sci, frame.err, frame.mask | np.uint16(Flag.LEFT_OUT * left_out[dce])
            if (dce + 1) % _DCES_PER_RELEASE == 0 or dce + 1 == len(sci):
                release(slopes.slope, slopes.error, slopes.mask, sci, err, mask)
                progress((dce + 1) / len(sci))
        run.note(JailbarSettings, f"offsets of up to {largest * factor:.2g} MJy/sr")
        return Frames(sci, err, mask)

    inputs = slopes, flats, latents, flux, plan.steps.get(FirstDceSettings.key), jailbars
    return run.stage("frames", FluxSettings if FluxSettings.key in plan.steps else GridSettings, inputs, compute)


def _self_calibration_stage(run: Run, frames: Frames) -> Frames:
    if not self_calibrates(run.plan):
        return frames
    used, masking = frames_on_sky(run.observation, frames), (run.plan[SourceMaskSettings], run.plan.regions)
    too_few = f"needs {FEWEST_BLANK} DCEs of blank sky in each pixel"
    if used.sum() < FEWEST_BLANK:
        run.note(SelfCalibrationSettings, too_few, "skipped")
        return frames
    cells = cells_stage(run, used)

    def compute(_: Progress) -> Frames:
        mask = first_mask(cells, *cells.measurements(frames.sci, frames.err, np.isfinite(frames.sci)), *masking)
        some = np.flatnonzero(cells.used)
        some = some[:: len(some) // _MOST_FOR_SELF_CALIBRATION + 1]
        flat = residual_flat(np.where(cells.cube(cells.read(mask.source)[some]), np.nan, frames.sci[some]))
        known = np.isfinite(flat)
        if known.sum() < cells.live.sum() / 2:
            run.note(SelfCalibrationSettings, too_few, "skipped")
            return frames
        text = f"{flat[known].std():.2%} rms, from {mask.blank_fraction:.0%} blank sky"
        run.note(SelfCalibrationSettings, text)
        flat[~known] = 1
        sci, err = (np.divide(cube, flat, out=new_cube(cube.shape, cube.dtype)) for cube in (frames.sci, frames.err))
        release(frames.sci, frames.err)
        return replace(frames, sci=sci, err=err)

    return run.stage("self-calibrated", SelfCalibrationSettings, (frames, cells, masking), compute)


def self_calibrates(plan: Plan) -> bool:
    return SelfCalibrationSettings.key in plan.steps and plan[SelfCalibrationSettings].enabled


def calibrate(run: Run) -> Calibrated:
    for step, kind in _FILES.items():
        calibration_image(run, step, kind)
    run.note(RowdroopSettings, f"{run.plan[RowdroopSettings].constant:.2g} of each row's sum")
    run.note(DroopSettings, f"{run.plan[DroopSettings].coupling:g} of the array's mean")
    slopes, fitter = (_sur_slopes(run), None) if run.observation.readout == "sur" else _raw_slopes(run)
    frames, latents = correct_frames(run, run.cache.latest("slopes"), slopes, _flat_stage(run))
    return Calibrated(frames, slopes, fitter, None, latents)


def correct_frames(run: Run, unedited: Slopes, slopes: Slopes, flats: Flats) -> tuple[Frames, Latents | None]:
    """All that follows the slopes."""
    latents = _latent_stage(run, unedited, flats)
    return _self_calibration_stage(run, _flux_stage(run, slopes, flats, latents)), latents


def inspect(observation: Observation, plan: Plan, cache: Cache, dce: int) -> RampFitter | SurFitter:
    if observation.readout == "sur":
        return _sur_fitter(observation, plan)
    corrector = _corrector(observation, plan)
    noise = preview_noise(observation, plan, cache, corrector, dce)
    return RampFitter(observation, corrector, noise, plan[JumpSettings], plan[SlopeSettings], plan.edits)
