"""The steps of the SED and Total Power modes."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.chopped.chopping import (
    ChopSettings,
    DarkPositionSettings,
    Differences,
    FlashErrors,
    TotalPower,
    TotalPowerSettings,
    flash_errors,
    measure_total_power,
    measured,
    subtract_references,
    unchopped,
)
from mipscore.calibration.chopped.slit import ExtractionSettings, SlitPosition, find_positions, position_images
from mipscore.calibration.chopped.spectrum import (
    NOISY_ABOVE,
    ResponseSettings,
    ResponseTable,
    Spectrum,
    WavelengthSettings,
    make_spectrum,
    wavelengths,
)
from mipscore.calibration.combine import Combined
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.calibration.germanium.stims import Stims
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.io.tables.spectra import read_response_table
from mipscore.step import Notify, State, step

_FEW_DEGREES = 4
"""With fewer degrees of freedom, the lamp's scatter is uncertain by over a third."""


def _lamp_warning(flashes: FlashErrors | None) -> str:
    if flashes is None or flashes.freedom >= _FEW_DEGREES:
        return ""
    if not flashes.freedom:
        return "The errors are too small: they leave out the stim lamp's scatter, which takes three flashes to measure"
    return "The errors are rough: fewer than six stim flashes measure the lamp's scatter, and it may be far off"


def _subtract_reference(
    observation: Observation,
    frames: Frames,
    settings: ChopSettings | DarkPositionSettings,
    edits: tuple[Edit, ...],
    note: Notify,
) -> Differences:
    roles = frame_roles(observation, edits)
    reference = ROLES_BY_MODE[observation.mode][1]
    usable = measured(frames) & ~observation.dces["stim"]
    on = np.flatnonzero(usable & (roles == "on"))
    references = np.flatnonzero(usable & (roles == reference))
    found = subtract_references(frames, observation.dces, on=on, references=references, pairing=settings.pairing)
    if not len(found.dces):
        cause = "the headers give no mirror position" if (roles == "").all() else f"no on and {reference} pair"
        note(f"{cause}; set the roles of the DCEs by hand", "skipped")
    elif settings.enabled:
        unused = usable.sum() - len(found.dces) - len(references)
        text = f"{len(found.dces)} DCEs on, {found.references} {reference}"
        note(text + (f", {unused} with no role or no partner" if unused else ""))
        return found
    return unchopped(frames, on)


@step(None, "flash_scatter")
def share_flash_errors(
    observation: Observation, stims: Stims | None = None, settings: StimSettings | None = None
) -> FlashErrors | None:
    """The fractional errors of the stim flashes, which the DCEs between them share."""
    return flash_errors(observation, stims, settings) if stims and settings else None


@step(ChopSettings, "differences", even_if_off=True)
def subtract_off_position(
    observation: Observation,
    frames: Frames,
    settings: ChopSettings,
    role_edits: tuple[Edit, ...],
    flash_scatter: FlashErrors | None,
    note: Notify,
) -> Differences:
    """Interpolate the adjacent off-source frames, and subtract them from each on-source frame.

    Returns
    -------
    Differences
        (on-source DCE, y, x), MJy/sr.
    """
    return replace(_subtract_reference(observation, frames, settings, role_edits, note), flashes=flash_scatter)


@step(DarkPositionSettings, "differences", even_if_off=True)
def subtract_dark_position(
    observation: Observation,
    frames: Frames,
    settings: DarkPositionSettings,
    role_edits: tuple[Edit, ...],
    flash_scatter: FlashErrors | None,
    note: Notify,
) -> Differences:
    """Interpolate the adjacent frames of the dark position, and subtract them from each frame on the sky.

    Returns
    -------
    Differences
        (sky DCE, y, x), MJy/sr.
    """
    return replace(_subtract_reference(observation, frames, settings, role_edits, note), flashes=flash_scatter)


@step(None, "response", uses=("SEDRESP",))
def read_response(observation: Observation, settings: ResponseSettings) -> ResponseTable | None:
    """The response table, which may hold the wavelengths too; None if there is none or the step is off."""
    if not settings.enabled:
        return None
    file = read_response_table(settings.file) if settings.file else observation.calibration.get("SEDRESP")
    return None if file is None else ResponseTable.from_file(file)


@step(ExtractionSettings, "slit_images")
def stack_slit_images(observation: Observation, differences: Differences) -> list[Combined]:
    """Average the differences at each position of the slit, to images (y, x) in MJy/sr."""
    return position_images(observation, differences) if len(differences.dces) else []


@step(ExtractionSettings, "positions")
def find_slit_positions(
    observation: Observation, differences: Differences, slit_images: list[Combined], settings: ExtractionSettings
) -> list[SlitPosition]:
    """Find the column of the source, counted from 1, in each of the slit's images."""
    return find_positions(observation, differences, slit_images, settings) if len(differences.dces) else []


@step(WavelengthSettings, "wavelength")
def assign_wavelengths(settings: WavelengthSettings, response: ResponseTable | None, note: Notify) -> np.ndarray:
    """The wavelength of each row of the spectrum, in µm."""
    wavelength = wavelengths(settings, response)
    note(f"{wavelength[0]:.1f} to {wavelength[-1]:.1f} µm in {len(wavelength)} rows")
    return wavelength


def _describe_extraction(spectrum: Spectrum, settings: ExtractionSettings) -> tuple[str, State]:
    positions = spectrum.positions
    aimed = [each for each in positions if each.on_target]
    text = f"{settings.width:g} columns about x = {', '.join(f'{each.column:g}' for each in aimed)}"
    if len(aimed) < len(positions):
        text += f"; {len(positions) - len(aimed)} positions beside the first slit are kept out of the mean"
    if np.isnan(spectrum.signal.value).all():
        return f"the aperture holds too few working pixels; {text}", "skipped"
    if any(each.negative for each in aimed):
        return f"the source is negative, so on and off may be swapped; {text}", "estimated"
    if not any(each.detected for each in aimed) and not settings.column:
        return f"no source stands out, so set the column by hand; {text}", "estimated"
    if noisy := np.count_nonzero(spectrum.noisy):
        text += f"; {noisy} rows have errors above {NOISY_ABOVE:.0%}"
    return text, "done"


def _describe_response(table: ResponseTable | None, settings: ResponseSettings, width: float) -> tuple[str, State]:
    if table is None:
        return "no SEDRESP table, so the spectrum is uncalibrated", "skipped"
    if not settings.aperture_correction:
        return f"{table.name}, with no aperture correction", "done"
    if np.isnan(table.correction).all():
        return f"{table.name} has no APCORR; that of a Gaussian beam stands in", "estimated"
    if width != table.width:
        return (
            f"{table.name}; its APCORR for {table.width:g} columns is scaled to {width:g} by a Gaussian beam",
            "estimated",
        )
    return table.name, "done"


@step(ResponseSettings, "spectrum", even_if_off=True)
def calibrate_spectrum(
    observation: Observation,
    frames: Frames,
    positions: list[SlitPosition],
    wavelength: np.ndarray,
    response: ResponseTable | None,
    extraction: ExtractionSettings,
    settings: ResponseSettings,
    flash_scatter: FlashErrors | None,
    note: Notify,
    flux_factor: float = 0.0,
) -> Spectrum | None:
    """Sum the source's columns in each row, and divide by the response.

    Parameters
    ----------
    wavelength
        (row,), µm.
    flux_factor
        The MJy/sr per stim unit that went into the frames; for BCDs, the flight value.

    Returns
    -------
    Spectrum or None
        In Jy if there is a response table; None if no DCE is on the source.
    """
    if not positions:
        for row in (ExtractionSettings, WavelengthSettings, ResponseSettings):
            note("no DCE is on the source", "skipped", about=row)
        return None
    factor = flux_factor or observation.array.flux_factor
    spectrum = make_spectrum(
        observation,
        frames,
        positions,
        extraction=extraction,
        wavelength=wavelength,
        table=response,
        settings=settings,
        flux_factor=factor,
    )
    note(*_describe_extraction(spectrum, extraction), _lamp_warning(flash_scatter), about=ExtractionSettings)
    note(*_describe_response(response, settings, extraction.width))
    return spectrum


@step(TotalPowerSettings, "total_power")
def measure_brightness(
    observation: Observation, frames: Frames, differences: Differences, settings: TotalPowerSettings, note: Notify
) -> TotalPower | None:
    """Average the differences over the array and the DCEs.

    Returns
    -------
    TotalPower or None
        One surface brightness with its errors, in MJy/sr; None if no DCE is on the sky.
    """
    if not len(differences.dces):
        note("no DCE is known to be on the sky", "skipped")
        return None
    found = measure_total_power(frames, observation.dces, differences, settings)
    warning = _lamp_warning(differences.flashes)
    if not found.absolute:
        note(f"with the instrument's own signal still in it: {found}", "estimated", warning)
    elif found.brightness < -3 * found.error:
        note(f"sky and dark may be swapped: {found}", "estimated", warning)
    else:
        note(str(found), warning=warning)
    return found


@step(None, "frames")
def keep_sky_frames(frames: Frames, differences: Differences) -> Frames:
    """Put the differences in place of the sky frames, and leave all others out of the mosaic."""
    if not len(on := differences.dces):
        return frames
    sci = np.array(frames.sci)
    err = np.array(frames.err)
    mask = frames.mask | np.uint16(Flag.LEFT_OUT)
    sci[on] = differences.sci
    err[on] = differences.err
    mask[on] = frames.mask[on]
    return Frames(sci, err, mask)
