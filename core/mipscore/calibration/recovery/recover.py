"""Complete an observation's calibration from its BCDs, and compare the two reductions.

This is part of loading. It uses the default settings and no hand edit, so no later choice changes a calibration.

- Orientation: It is the one in which our changes from DCE to DCE correlate with those of the BCDs, pixel by pixel.
- Pointing and distortion: They are taken from the BCDs. A DCE with no BCD gets the same pointing correction as its
  neighbour.
- `PMASK`: The pixels that have no value in any BCD.
- Ge `DARK` and `IC`: A straight line is fitted in each pixel: our slope / stim signal = DARK + IC × BCD / flux
  factor.
- 24 µm `LIN` and `DARK`: From the ratio of each source to blank sky in the same pixel, in which the flat cancels.
  There is one q for the array. The dark varies by row only, and absorbs the offset of read 2.
- 24 µm `FLAT`: Our slope is divided by the BCD, for each AOR and mirror position. The resulting planes differ only
  where a dust spot is significant.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mipscore.calibration.flux import FluxSettings, flux_factor, to_surface_brightness
from mipscore.calibration.germanium.flashes import StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import divide_by_stims, interpolate_stims
from mipscore.calibration.recovery.agreement import compare_with_bcds
from mipscore.calibration.recovery.germanium import recover_germanium
from mipscore.calibration.recovery.silicon import Exposures, combine_flats, fit_response, mean_ratio
from mipscore.calibration.silicon.flats import FlatSettings, choose_flats, mirror_positions
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import RECOVERED, ArchiveFrames, CalibrationFile, Frames, Observation
from mipscore.parallel import Progress, no_progress, part_of, serial_blas
from mipscore.ramps.germanium import GeCorrector
from mipscore.ramps.noise import measure_noise
from mipscore.ramps.settings import JumpSettings, LineariseSettings, NoiseSettings, RejectSettings, SlopeSettings
from mipscore.ramps.silicon.corrections import DroopSettings
from mipscore.ramps.silicon.reads import SiCorrections, SiCorrector, filled
from mipscore.ramps.silicon.sur import OnBoardSettings, SaturationSettings, SurFitter
from mipscore.ramps.slopes import RampFitter, Slopes
from mipscore.robust import nanmedian
from mipscore.spill import release

RECOVERABLE = {24: ("DARK", "LIN", "FLAT"), 70: ("DARK", "IC"), 160: ("DARK", "IC")}
_WELL_KNOWN = 0.02
"""A recovered calibration that leaves fluxes less certain than this fraction gets a warning."""
_BLOCK = 64
_MOST_GE_DCES = 3000
_MOST_PER_FLAT = 16
_MOST_FOR_RESPONSE = 200
_LATENT_MEMORY = 30.0
"""s for which a flash or a bright source leaves a latent that matters."""
_READ2_OFFSET = 60.0
"""DN: the size of the offset in read 2 that a recovered dark may have to absorb."""
_SATURATED = (Flag.SATURATED | Flag.FIRST_DIFFERENCE).value

FramesOf = Callable[[np.ndarray], Frames]
"""From the indices of some DCEs to their frames in MJy/sr."""


def _with_recovered(
    observation: Observation, kind: str, data: np.ndarray, text: str, **tables: np.ndarray
) -> Observation:
    report = observation.report
    report.withdraw("missing", subject=kind)
    report.add("found", f"{kind}: {RECOVERED}; {text}", subject=kind)
    data.flags.writeable = False
    file = CalibrationFile(RECOVERED, data, tables, {"SUMMARY": text}, recovered=True)
    return replace(observation, calibration=observation.calibration | {kind: file})


def _data(observation: Observation, kind: str) -> np.ndarray | None:
    return observation.calibration[kind].data if kind in observation.calibration else None


def _fit_ramps(observation: Observation, corrector: GeCorrector | SiCorrector, progress: Progress) -> Slopes:
    noise = measure_noise(observation, corrector, NoiseSettings.for_band(observation.band))
    fitter = RampFitter(observation, corrector, noise, JumpSettings.for_band(observation.band), SlopeSettings())
    return fitter.fit_all(progress)


def _germanium(observation: Observation, archive: ArchiveFrames, progress: Progress) -> tuple[Observation, FramesOf]:
    band = observation.band
    factor = observation.array.flux_factor
    corrector = GeCorrector(observation, RejectSettings.for_band(band), LineariseSettings(), None)
    slopes = _fit_ramps(observation, corrector, progress)
    flashes = measure_flashes(observation, slopes, StimSettings())
    ours = divide_by_stims.function(slopes, interpolate_stims(observation, flashes, StimSettings()))
    dark = _data(observation, "DARK")
    illumination = _data(observation, "IC")
    if (dark is None or illumination is None) and observation.mode != "dark":
        rows = np.flatnonzero(archive.present)
        rows = rows[np.arange(len(rows)) // _BLOCK % (len(rows) // _MOST_GE_DCES + 1) == 0]
        since = observation.since_flash
        x = np.where(ours.mask[rows] & _SATURATED, np.nan, ours.sci[rows])
        if found := recover_germanium(
            x, archive.sci[rows] / factor, since[rows], band, dark=dark, illumination=illumination
        ):
            if dark is None:
                dark = found.dark
                text = f"median {nanmedian(found.dark):.4f} stim units"
                observation = _with_recovered(observation, "DARK", dark, text)
            if illumination is None:
                illumination = found.illumination
                text = f"median {nanmedian(illumination):.3f} ± {max(found.scale_error, 0.005):.1%}"
                observation = _with_recovered(observation, "IC", illumination, text)
            if found.scale_error > _WELL_KNOWN:
                observation.report.add(
                    "warning",
                    "The sky is too uniform to separate the dark from the illumination well. The background is that "
                    f"of the BCDs, but fluxes are uncertain by {found.scale_error:.0%}; `mipsview calibrate from-bcds` "
                    "on an AOR with bright sources gives better files for --cal",
                )

    def frames_of(rows: np.ndarray) -> Frames:
        less_dark = Frames(ours.sci[rows] - (0 if dark is None else dark), ours.err[rows], ours.mask[rows])
        return to_surface_brightness(less_dark, illumination, _factor(observation))

    return observation, frames_of


def _factor(observation: Observation) -> float:
    return flux_factor(observation, FluxSettings())[0]


def _silicon_slopes(observation: Observation, progress: Progress) -> Slopes:
    dark = _data(observation, "DARK")
    read2 = _data(observation, "READ2")
    q = _data(observation, "LIN")
    corrections = SiCorrections(dark, read2, 0.0, DroopSettings().coupling, True, q)
    if observation.readout == "raw":
        return _fit_ramps(observation, SiCorrector(observation, RejectSettings.for_band(24), corrections), progress)
    settings = OnBoardSettings(), SaturationSettings(), NoiseSettings.for_band(24)
    return SurFitter(observation, corrections, *settings).fit_all(progress)


def _flat_groups(observation: Observation, archive: ArchiveFrames) -> list[np.ndarray]:
    """The DCEs of each AOR and mirror position. Those that open an exposure count only where there are no others."""
    dces = observation.dces
    groups = []
    for aorkey in np.unique(dces["aorkey"][archive.present]):
        own = np.flatnonzero(archive.present & (dces["aorkey"] == aorkey))
        for some in mirror_positions(dces["csm_pred"][own], FlatSettings().tolerance) or [np.arange(len(own))]:
            rows = np.sort(own[some])
            rows = rows[dces["dcenum"][rows] > 0] if dces["dcenum"][rows].any() else rows
            groups.append(rows[:: (len(rows) - 1) // _MOST_PER_FLAT + 1])
    return groups


def _exposures(observation: Observation, archive: ArchiveFrames, slopes: Slopes, rows: np.ndarray) -> Exposures:
    ours = np.where(slopes.mask[rows] & _SATURATED, np.nan, slopes.slope[rows])
    span = np.median((observation.dces["exptime"] + observation.dces["read_time"])[rows])
    times = observation.dces["time"]
    earlier = np.full(ours.shape, np.nan, np.float32)
    for image, row in zip(earlier, rows, strict=True):
        for before in range(np.searchsorted(times, times[row] - _LATENT_MEMORY), row):
            np.fmax(image, archive.sci[before], out=image)
    factor = observation.array.flux_factor
    found = Exposures(ours, slopes.error[rows], archive.sci[rows] / factor, earlier / factor, float(span))
    release(slopes.slope, slopes.error, slopes.mask, archive.sci)
    return found


def _dark_file(observation: Observation, slope: np.ndarray) -> np.ndarray:
    """The DARK that takes `slope` DN/s from every slope. The droop correction has taken a share of its mean already."""
    dark = (slope + DroopSettings().coupling * np.nanmean(slope)).astype(np.float32)
    if observation.readout == "sur":
        return dark
    later = np.flatnonzero(observation.dces["dcenum"] > 0)[:_MOST_PER_FLAT]
    pedestal = nanmedian(observation.reads[later, 0].astype(np.float32) - observation.array.zero, axis=0)
    seconds = np.arange(observation.reads.shape[1], dtype=np.float32) * float(observation.dces["read_time"][0])
    return filled(pedestal, observation.shape) + seconds[:, None, None] * dark


def _dark_and_linearity(observation: Observation, archive: ArchiveFrames, progress: Progress) -> Observation:
    has_dark = "DARK" in observation.calibration
    has_q = "LIN" in observation.calibration
    slopes = _silicon_slopes(observation, progress)
    groups = _flat_groups(observation, archive)
    groups = groups[:: sum(map(len, groups)) // _MOST_FOR_RESPONSE + 1]
    exposures = [_exposures(observation, archive, slopes, rows) for rows in groups]
    reads = float(np.median(observation.dces["exptime"] / observation.dces["read_time"]))
    by_read2 = 6 * _READ2_OFFSET / (reads * (reads + 1) * observation.array.read_time)
    if has_dark:
        width = 0.0
    elif "READ2" in observation.calibration:
        width = 1.0
    else:
        width = 1.0 + by_read2
    found = fit_response(exposures, width, fit_q=not has_q)
    dark = None
    sky = float(nanmedian(exposures[0].theirs))
    if not has_q and found.q_error < abs(found.q) / 2:
        text = f"q = ({found.q * 1e6:.2f} ± {found.q_error * 1e6:.2f}) × 10⁻⁶ per DN, for the whole array"
        observation = _with_recovered(observation, "LIN", np.full(observation.shape, found.q, np.float32), text)
    elif not has_q:
        observation.report.add("assumed", "No source is bright enough to show the nonlinearity in the BCDs")
        found = fit_response(exposures, width, fit_q=False)
    if not has_dark and "FLAT" in observation.calibration:
        flats = choose_flats(observation, observation.calibration["FLAT"], FlatSettings())
        left = []
        for rows, each in zip(groups, exposures, strict=True):
            light = flats[rows[0]] * each.theirs
            left.append(each.ours - light + found.q * each.span * light**2)
        dark = filled(nanmedian(np.concatenate(left), axis=0), observation.shape)
        text = "for each pixel"
    elif not has_dark:
        dark = found.dark
        text = f"± {found.dark_error:.2g}, by row"
        if found.dark_error > _WELL_KNOWN * sky:
            observation.report.add(
                "warning",
                "The sky is too uniform to separate the dark from the flat well. The background is that of the BCDs, "
                f"but fluxes are uncertain by {found.dark_error / max(sky, found.dark_error):.0%}",
            )
    if dark is None:
        return observation
    return _with_recovered(observation, "DARK", _dark_file(observation, dark), f"{nanmedian(dark):.2f} DN/s {text}")


def _silicon(observation: Observation, archive: ArchiveFrames, progress: Progress) -> tuple[Observation, FramesOf]:
    is_sky = observation.mode != "dark"
    if is_sky and not {"DARK", "LIN"} <= observation.calibration.keys():
        observation = _dark_and_linearity(observation, archive, part_of(progress, 0, 0.5))
    slopes = _silicon_slopes(observation, part_of(progress, 0.5, 0.5))
    if is_sky and "FLAT" not in observation.calibration:
        groups = _flat_groups(observation, archive)
        dces = observation.dces
        planes, errors = zip(
            *(mean_ratio(_exposures(observation, archive, slopes, rows)) for rows in groups), strict=True
        )
        flat = combine_flats(np.array(planes), np.array(errors))
        mirror = [np.median(dces["csm_pred"][rows]) for rows in groups]
        if np.isfinite(mirror).all():
            tables = {"CSM_PRED": np.array(mirror), "AORKEY": np.array([dces["aorkey"][rows[0]] for rows in groups])}
            text = f"a plane for each AOR and mirror position, {len(groups)} in all"
            observation = _with_recovered(observation, "FLAT", flat, text, **tables)
        else:
            observation = _with_recovered(
                observation, "FLAT", nanmedian(flat, axis=0), "one plane, for want of CSM_PRED"
            )
    flats = choose_flats(observation, observation.calibration.get("FLAT"), FlatSettings())

    def frames_of(rows: np.ndarray) -> Frames:
        frames = Frames(slopes.slope[rows], slopes.error[rows], slopes.mask[rows])
        release(slopes.slope, slopes.error, slopes.mask)
        return to_surface_brightness(frames, flats.planes[flats.plane_of[rows]], _factor(observation))

    return observation, frames_of


def _blocks(archive: ArchiveFrames, frames_of: FramesOf) -> Iterator[tuple[np.ndarray, Frames, np.ndarray]]:
    present = np.flatnonzero(archive.present)
    for rows in np.array_split(present, max(len(present) // _BLOCK, 1)):
        yield rows, frames_of(rows), archive.sci[rows]
        release(archive.sci)


def calibrate_from_bcds(observation: Observation, progress: Progress = no_progress) -> Observation:
    """Recover the calibration files that are missing, and compare the calibrated frames with the BCDs.

    Parameters
    ----------
    observation
        Raw DCEs. Its report gains the origin of each calibration, and any warning.

    Returns
    -------
    Observation
        With `agreement` and the recovered calibrations; or unchanged, if it has no BCDs or no stim flashes.
    """
    archive = observation.archive
    if archive is None or observation.dead.all() or (observation.array.is_ge and not observation.dces["stim"].any()):
        return observation
    settled = observation.since_flash > _LATENT_MEMORY
    settled |= (settled & archive.present).sum() < archive.present.sum() / 4
    with serial_blas():
        observation, frames_of = (_germanium if observation.array.is_ge else _silicon)(observation, archive, progress)
        agreement = compare_with_bcds(_blocks(archive, frames_of), observation.shape, settled)
    if recovered := [kind for kind in RECOVERABLE[observation.band] if _is_recovered(observation, kind)]:
        note = f"{', '.join(recovered)}: from these BCDs, so the pixels agree by construction; the DCEs need not"
        agreement = replace(agreement, summary=(*agreement.summary, note))
    if agreement.problems:
        observation.report.add(
            "warning",
            f"Our frames disagree with the archive's BCDs: {'; '.join(agreement.problems)}. Do not trust the result "
            "before you know why; see `mipsview inspect` for what was assumed and which calibration files were used",
        )
    return replace(observation, agreement=agreement)


def _is_recovered(observation: Observation, kind: str) -> bool:
    return kind in observation.calibration and observation.calibration[kind].recovered
