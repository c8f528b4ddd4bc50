"""Calibrated frames to a spectrum in SED mode, and to an absolute surface brightness in Total Power."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.chopped.chopping import (
    ChopSettings,
    DarkPositionSettings,
    Differences,
    TotalPower,
    TotalPowerSettings,
    flash_errors,
    measure_total_power,
    measured,
    subtract_references,
    unchopped,
)
from mipscore.calibration.chopped.slit import ExtractionSettings, find_positions, position_images
from mipscore.calibration.chopped.spectrum import (
    ResponseSettings,
    ResponseTable,
    Spectrum,
    WavelengthSettings,
    make_spectrum,
    wavelengths,
)
from mipscore.calibration.flux import FluxSettings, flux_factor
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.io.tables import read_table
from mipscore.parallel import Progress
from mipscore.pipeline.mosaicking import MosaicProducts, make_mosaic
from mipscore.pipeline.runner import Run
from mipscore.pipeline.stages import Calibrated
from mipscore.pipeline.steps import idle_steps
from mipscore.settings import Switchable


def _difference_stage(run: Run, calibrated: Calibrated, step: type[ChopSettings | DarkPositionSettings]) -> Differences:
    frames, stims = calibrated.frames, calibrated.stims
    observation, roles = run.observation, frame_roles(run.observation, run.plan.edits)
    settings = run.plan[ChopSettings] if step is ChopSettings else run.plan[DarkPositionSettings]
    reference = ROLES_BY_MODE[observation.mode][1]

    def subtract() -> Differences:
        usable = measured(frames) & ~observation.dces["stim"]
        on, references = np.flatnonzero(usable & (roles == "on")), np.flatnonzero(usable & (roles == reference))
        found = subtract_references(frames, observation.dces, on, references, settings.pairing)
        if not len(found.dces):
            cause = "the headers give no mirror position" if (roles == "").all() else f"no on and {reference} pair"
            run.note(step, f"{cause}; set the roles of the DCEs by hand", "skipped")
        elif settings.enabled:
            unused = usable.sum() - len(found.dces) - len(references)
            text = f"{len(found.dces)} DCEs on, {found.references} {reference}"
            run.note(step, text + (f", {unused} with no role or no partner" if unused else ""))
            return found
        return unchopped(frames, on)

    def compute(_: Progress) -> Differences:
        flashes = None if stims is None else flash_errors(observation, stims, run.plan[StimSettings])
        return replace(subtract(), flashes=flashes)

    return run.stage("differences", step, (frames, settings, roles.tobytes()), compute)


def _unfiltered_mosaic(run: Run, calibrated: Calibrated) -> MosaicProducts:
    """Whatever the recipe asks of imaging, nothing takes a level or a pattern out of chopped frames."""
    plan, idle = run.plan, idle_steps(run.observation)
    for step in idle:
        if issubclass(step, Switchable):
            plan = plan.changed(step.key, enabled=False)
    sky = make_mosaic(replace(run, plan=plan), calibrated)
    for step in idle:
        run.note(step, "", "skipped")
    return sky


def _response_table(run: Run) -> ResponseTable | None:
    settings = run.plan[ResponseSettings]
    if not settings.enabled:
        return None
    file = read_table(settings.file) if settings.file else run.observation.calibration.get("SEDRESP")
    return None if file is None else ResponseTable.from_file(file)


def _note_extraction(run: Run, spectrum: Spectrum) -> None:
    positions = spectrum.positions
    aimed = [each for each in positions if each.on_target]
    columns = ", ".join(f"{each.column:g}" for each in aimed)
    text = f"{run.plan[ExtractionSettings].width:g} columns about x = {columns}"
    if len(aimed) < len(positions):
        text += f"; {len(positions) - len(aimed)} positions beside the first slit are kept out of the mean"
    if np.isnan(spectrum.signal.value).all():
        run.note(ExtractionSettings, f"the aperture holds too few working pixels; {text}", "skipped")
    elif any(each.negative for each in aimed):
        run.note(ExtractionSettings, f"the source is negative, so on and off may be swapped; {text}", "estimated")
    elif not any(each.detected for each in aimed) and not run.plan[ExtractionSettings].column:
        run.note(ExtractionSettings, f"no source stands out, so set the column by hand; {text}", "estimated")
    else:
        run.note(ExtractionSettings, text)


def _note_response(run: Run, table: ResponseTable | None) -> None:
    width = run.plan[ExtractionSettings].width
    if table is None:
        run.note(ResponseSettings, "no MIPS70_SEDRESP table, so the spectrum is uncalibrated", "skipped")
    elif not run.plan[ResponseSettings].aperture_correction:
        run.note(ResponseSettings, f"{table.name}, with no aperture correction")
    elif np.isnan(table.correction).all():
        run.note(ResponseSettings, f"{table.name} has no APCORR; that of a Gaussian beam stands in", "estimated")
    elif width != table.width:
        text = f"{table.name}; its APCORR for {table.width:g} columns is scaled to {width:g} by a Gaussian beam"
        run.note(ResponseSettings, text, "estimated")
    else:
        run.note(ResponseSettings, table.name)


def _spectrum(run: Run, frames: Frames, differences: Differences) -> Spectrum | None:
    observation, plan = run.observation, run.plan
    extraction, scale, response = plan[ExtractionSettings], plan[WavelengthSettings], plan[ResponseSettings]
    if not len(differences.dces):
        for step in (ExtractionSettings, WavelengthSettings, ResponseSettings):
            run.note(step, "no DCE is on the source", "skipped")
        return None
    images = run.stage("slit", ChopSettings, (differences,), lambda _: position_images(observation, differences))

    def compute(_: Progress) -> Spectrum:
        positions, table = find_positions(observation, differences, images, extraction), _response_table(run)
        wavelength, factor = wavelengths(scale, table), observation.array.flux_factor
        if FluxSettings.key in plan.steps:
            factor = flux_factor(observation, plan[FluxSettings])[0]
        spectrum = make_spectrum(observation, frames, positions, extraction, wavelength, table, response, factor)
        _note_extraction(run, spectrum)
        _note_response(run, table)
        run.note(WavelengthSettings, f"{wavelength[0]:.1f} to {wavelength[-1]:.1f} µm in {len(wavelength)} rows")
        return spectrum

    return run.stage("spectrum", ExtractionSettings, (differences, extraction, scale, response), compute)


def reduce_sed(run: Run, calibrated: Calibrated) -> tuple[MosaicProducts, Spectrum | None]:
    """The `MosaicProducts` only carries the frames: light that is dispersed along y makes no map."""
    spectrum = _spectrum(run, calibrated.frames, _difference_stage(run, calibrated, ChopSettings))
    return _unfiltered_mosaic(run, calibrated), spectrum


def _on_sky_only(frames: Frames, differences: Differences) -> Frames:
    """With the differences in place of the sky frames, and all others left out of the mosaic."""
    sci, err, mask = np.array(frames.sci), np.array(frames.err), frames.mask | np.uint16(Flag.LEFT_OUT)
    on = differences.dces
    sci[on], err[on], mask[on] = differences.sci, differences.err, frames.mask[on]
    return Frames(sci, err, mask)


def reduce_total_power(run: Run, calibrated: Calibrated) -> tuple[MosaicProducts, TotalPower | None]:
    frames, settings = calibrated.frames, run.plan[TotalPowerSettings]
    differences = _difference_stage(run, calibrated, DarkPositionSettings)
    if not len(differences.dces):
        run.note(TotalPowerSettings, "no DCE is known to be on the sky", "skipped")
        return _unfiltered_mosaic(run, calibrated), None

    def compute(_: Progress) -> TotalPower:
        found = measure_total_power(frames, run.observation.dces, differences, settings)
        if not found.absolute:
            run.note(TotalPowerSettings, f"with the instrument's own signal still in it: {found}", "estimated")
        elif found.brightness < -3 * found.error:
            run.note(TotalPowerSettings, f"sky and dark may be swapped: {found}", "estimated")
        else:
            run.note(TotalPowerSettings, str(found))
        return found

    power = run.stage("total power", TotalPowerSettings, (differences, settings), compute)
    on_sky = run.stage("on sky", DarkPositionSettings, (differences,), lambda _: _on_sky_only(frames, differences))
    return _unfiltered_mosaic(run, replace(calibrated, frames=on_sky)), power
