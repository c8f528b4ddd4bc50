"""The steps for each kind of input. Each list is the order of the run, and of the rows in the window and the recipe."""

from mipscore.calibration import calibrated, flux, frames
from mipscore.calibration.chopped import steps as chopped
from mipscore.calibration.germanium import dark, flux_nonlinearity, illumination, stims
from mipscore.calibration.latents import bcds, source_steps, stim_steps
from mipscore.calibration.latents.model import LatentSettings
from mipscore.calibration.silicon import first_dces, flats
from mipscore.instrument.observation import Observation
from mipscore.mosaic import aor_levels, filters, outliers, products, quick_sky, source_mask
from mipscore.mosaic.geometry import astrometry, placement
from mipscore.mosaic.redundancy import step as redundancy
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.selfcal.settings import JailbarSettings, SelfCalibrationSettings
from mipscore.mosaic.selfcal.step import self_calibrate
from mipscore.ramps import exposure, germanium, noise, slopes
from mipscore.ramps.settings import NoiseSettings, RejectSettings
from mipscore.ramps.silicon import corrections, sur
from mipscore.settings import Settings
from mipscore.step import Step, row_for

Steps = tuple[Step, ...]
StepRows = tuple[type[Settings], ...]

RAMPS = "Ramps to slopes"
CALIBRATION = "Calibration"
MOSAIC = "Mosaic"
SPECTRUM = "Spectrum"
TOTAL_POWER = "Total Power"

_CELLS = (placement.choose_frames, placement.prepare_cells)
_FIT_RAMPS = (slopes.find_jumps, slopes.apply_read_edits, slopes.apply_drops)

_GE_RAMPS = (
    germanium.note_read_limits,
    germanium.correct_reads,
    noise.measure_ramp_noise,
    *_CELLS,
    quick_sky.model_sky,
    *stim_steps.IN_RAMPS,
    *_FIT_RAMPS,
)
_GE_CALIBRATION = (
    stims.measure_stims,
    stims.divide_by_stims,
    dark.subtract_dark,
    flux_nonlinearity.correct_flux,
    quick_sky.prepare_source_finder,
    illumination.choose_illumination,
    flux.choose_flux_factor,
    flux.convert_to_surface_brightness,
)
_SI_READS = (
    corrections.subtract_dark,
    corrections.subtract_read2,
    corrections.subtract_rowdroop,
    corrections.subtract_droop,
    corrections.correct_nonlinearity,
)
_SI_RAW = (
    row_for(RejectSettings),
    *_SI_READS,
    corrections.correct_reads,
    noise.measure_ramp_noise,
    *_FIT_RAMPS,
    corrections.note_rejections,
)
_SI_SUR = (
    row_for(sur.OnBoardSettings),
    row_for(sur.SaturationSettings),
    *_SI_READS,
    row_for(NoiseSettings),
    sur.correct_onboard_slopes,
    slopes.apply_drops.unlisted(),
)
_SI_CALIBRATION = (
    frames.frames_from_slopes,
    flats.choose_flats_by_mirror,
    flux.choose_flux_factor,
    *source_steps.IN_FRAMES,
    frames.blank_dropped,
    row_for(flats.FlatSettings),
    flux.convert_to_surface_brightness,
    first_dces.leave_out_first_dces,
)
_GE_BCDS = (frames.frames_from_bcds, *_CELLS, quick_sky.model_sky, *bcds.IN_BCDS, frames.drop_by_hand)
_SI_BCDS = (
    frames.frames_from_bcds,
    *source_steps.IN_FRAMES,
    first_dces.leave_out_first_dces,
    frames.drop_by_hand,
)
_OTHER_RAMPS = (exposure.reject_bad_reads, exposure.subtract_reference_levels, noise.measure_ramp_noise, *_FIT_RAMPS)
_OTHER_FRAMES = (frames.frames_from_bcds, frames.drop_by_hand)

_FILTERS = (
    aor_levels.level_aors,
    source_mask.mask_sources,
    redundancy.remove_detector_signatures,
    filters.subtract_medians,
    filters.match_frame_backgrounds,
)
_MOSAIC = (
    *_CELLS,
    astrometry.shift_pointing,
    placement.find_overlaps,
    placement.keep_unfiltered,
    *_FILTERS,
    placement.leave_out_strays,
    outliers.reject_outliers,
    products.coadd_frames,
)
_SI_ROWS = (row_for(SelfCalibrationSettings), row_for(JailbarSettings))
_MOST_PIXELS = 1024
"""Of an array whose pixels each get a drift of their own. A larger one is self-calibrated."""
_SED = (
    chopped.share_flash_errors,
    chopped.subtract_off_position,
    chopped.read_response,
    chopped.stack_slit_images,
    chopped.find_slit_positions,
    chopped.assign_wavelengths,
    chopped.calibrate_spectrum,
    # Light that is dispersed along y makes no map, but the export and the window take the frames from the mosaic.
    *(
        each.unlisted()
        for each in _MOSAIC
        if each not in (*_FILTERS, astrometry.shift_pointing, outliers.reject_outliers)
    ),
)
_TOTAL_POWER = (
    chopped.share_flash_errors,
    chopped.subtract_dark_position,
    chopped.measure_brightness,
    chopped.keep_sky_frames,
)


def rows_of(steps: Steps) -> StepRows:
    return tuple(dict.fromkeys(step.settings for step in steps if step.settings))


_EVERY_STEP = (
    *_GE_RAMPS,
    *_GE_CALIBRATION,
    *_SI_SUR,
    *_SI_RAW,
    *_SI_CALIBRATION,
    *_GE_BCDS,
    *_SI_BCDS,
    *_SI_ROWS,
    *_MOSAIC,
)
ALL_STEPS = {row.key: row for row in rows_of((*_EVERY_STEP, *_SED, *_TOTAL_POWER, *_OTHER_RAMPS))}
"""The settings of every row, by key."""


def _without(steps: Steps, *rows: type[Settings]) -> Steps:
    return tuple(step for step in steps if step.settings not in rows)


def _for_bcds(observation: Observation) -> Steps:
    """As far as the headers allow, and the frames have not been through them."""
    has_flashes = observation.band in (70, 160) and observation.timed and observation.dces["stim"].any()
    steps = _SI_BCDS if observation.band == 24 else _GE_BCDS if has_flashes else _OTHER_FRAMES
    possible = {LatentSettings: observation.timed, first_dces.FirstDceSettings: observation.numbered}
    done = [row for row in rows_of(steps) if not (possible.get(row, True) and observation.pending(row.key).any())]
    return _without(steps, *done)


def _for_mosaic(observation: Observation) -> Steps:
    if observation.dead.size <= _MOST_PIXELS:
        return _MOSAIC
    # The gains act on each AOR's own sky, so they are fitted before the AORs are levelled.
    at = _MOSAIC.index(aor_levels.level_aors)
    rows = (*(_SI_ROWS if observation.band == 24 else ()), row_for(RedundancySettings))
    return *_MOSAIC[:at], self_calibrate, *rows, *_without(_MOSAIC[at:], RedundancySettings)


def sequence_of(observation: Observation) -> dict[str, Steps]:
    """The observation's steps in the order that they run, under the title of their stage."""
    stages: dict[str, Steps]
    if observation.exposure:
        return {RAMPS: _OTHER_RAMPS}
    if observation.readout == "bcd":
        stages = {CALIBRATION: _for_bcds(observation)}
    elif observation.band == 24:
        stages = {RAMPS: _SI_SUR if observation.readout == "sur" else _SI_RAW, CALIBRATION: _SI_CALIBRATION}
    else:
        stages = {RAMPS: _GE_RAMPS, CALIBRATION: _GE_CALIBRATION}
    stages[CALIBRATION] += (calibrated.keep_calibrated,)
    if observation.mode == "sed":
        return stages | {SPECTRUM: _SED}
    if observation.mode != "total_power":
        return stages | {MOSAIC: _for_mosaic(observation)}
    # Nothing may take a level or a pattern out of an absolute brightness.
    return stages | {TOTAL_POWER: _TOTAL_POWER, MOSAIC: _without(_MOSAIC, *rows_of(_FILTERS))}


def stages_of(observation: Observation) -> dict[str, StepRows]:
    """The rows of the list of steps, under the title of their stage."""
    return {title: rows for title, steps in sequence_of(observation).items() if (rows := rows_of(steps))}
