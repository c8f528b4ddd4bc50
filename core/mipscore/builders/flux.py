"""Build the flux factor and the flux-nonlinearity table, from stars of known flux and from stim pairs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.analysis.sky.apertures import Aperture, find_correction, standard_apertures
from mipscore.analysis.sky.photometry import Photometry, mark_saturation, measure_aperture
from mipscore.builders.context import BuildContext, Built, typical
from mipscore.builders.stim_pairs import commanded_curves, pixel_curves, star_curves, stim_ratios
from mipscore.calibration.flux import FluxSettings, flux_factor
from mipscore.calibration.germanium.flashes import standard_level
from mipscore.calibration.germanium.flux_nonlinearity import (
    GLOBAL_COLUMNS,
    PIXEL_COLUMNS,
    Curves,
    FluxNonlinearitySettings,
    FluxTable,
)
from mipscore.errors import InputError
from mipscore.instrument.cautions import NONLINEAR, source_cautions
from mipscore.instrument.observation import CalibrationFile
from mipscore.io.products import table
from mipscore.io.tables.positions import parse_position, read_positions
from mipscore.pipeline.result import Result
from mipscore.robust import nanmedian, robust_std
from mipscore.settings import Settings, setting
from mipscore.wording import count

_LEAST_SIGNAL = 10.0
"""σ at which a star must be detected."""
_LEAST_COVERED = 0.98
_FLUX = ("JY", "FLUX", "Flux density")
_STAR_ERROR = 0.01
"""What no photometry beats, so that the brightest star does not decide a fit alone."""
_LEAK = "at 160 µm the blue leak makes a star about 15 times too bright, so calibrate on an asteroid or a cold source"
_LEAKY_EXCESS = 4.0
"""A 160 µm source this many times too bright shows the leak; no true factor is so far from the flight one."""


def _radius(label: str, help: str) -> float:
    return setting(0.0, label, help, unit="arcsec", low=0.0, high=1000.0, zero_means="standard")


class _Photometry(Settings):
    radius: float = _radius("Aperture", "The radius within which a star is measured.")
    sky_inner: float = _radius("Sky from", "The inner radius of the sky annulus.")
    sky_outer: float = _radius("Sky to", "The outer radius of the sky annulus.")
    correction: float = setting(
        0.0,
        "Aperture correction",
        "A star's whole flux over what these radii measure. It is tabulated for the standard radii only.",
        low=0.0,
        high=20.0,
        zero_means="tabulated",
    )


class _KnownStar(Settings):
    flux: float = setting(
        0.0, "Star's flux", "Its known flux in this band.", unit="Jy", low=0.0, high=10000.0, zero_means="not given"
    )
    position: str = setting("", "Position", "The star's RA and Dec. If empty, the brightest point source.")


class FluxParameters(_Photometry, _KnownStar):
    key = "flux"
    title = "Flux factor"


class FluxNonlinearityParameters(_Photometry):
    key = "flux_nonlinearity"
    title = "Flux nonlinearity"

    levels: bool = setting(
        True, "Trust commanded levels", "Take a flash's brightness to follow its commanded level, for the global stage."
    )
    stars: str = setting("", "Stars", "A table of known stars, with columns RA, DEC and JY.", is_file=True)
    pixel_degree: int = setting(1, "Pixel degree", "Of each pixel's curve against source.", low=1, high=4)
    global_degree: int = setting(2, "Global degree", "Of the array's curve from the commanded levels.", low=1, high=4)


@dataclass(frozen=True)
class _Star:
    """On the mosaic's grid."""

    x: float
    y: float
    found: Photometry

    @property
    def usable(self) -> bool:
        is_whole = self.found.covered >= _LEAST_COVERED and not self.found.core_missing
        return is_whole and self.found.flux > _LEAST_SIGNAL * self.found.error


def _aperture(context: BuildContext, parameters: _Photometry) -> tuple[Aperture, float]:
    array = context.observation.array
    radii = [parameters.radius, parameters.sky_inner, parameters.sky_outer]
    for usual in standard_apertures(array)[:1]:
        radii = [
            own or other
            for own, other in zip(
                radii, (usual.aperture.radius, usual.aperture.inner, usual.aperture.outer), strict=True
            )
        ]
    if not all(radii):
        raise InputError("the fine scale has no standard aperture: give the aperture, both sky radii and a correction")
    aperture = Aperture(*radii)
    if parameters.correction:
        return aperture, parameters.correction
    if (tabulated := find_correction(array, aperture)) is None:
        raise InputError(f"no aperture correction is tabulated for {aperture}: give one")
    return aperture, tabulated.factor


def _measure(result: Result, aperture: Aperture, position: tuple[float, float] | None) -> _Star:
    """At the brightest compact peak: within a beam of `position` (RA, Dec), or else anywhere well covered."""
    from scipy.ndimage import gaussian_filter, minimum_filter

    mosaic = result.sky.mosaic
    array = result.observation.array
    beam = array.fwhm / mosaic.grid.pixel_size
    seen = np.isfinite(mosaic.sci)
    filled = np.where(seen, mosaic.sci - typical(mosaic.sci), 0)
    compact = gaussian_filter(filled, beam / 3) - gaussian_filter(filled, beam)
    y, x = np.indices(seen.shape)
    if position is None:
        allowed = minimum_filter(seen, round(2 * beam), mode="constant")
    else:
        column, row = mosaic.grid.to_pixel(*map(np.array, position))
        allowed = seen & (np.hypot(x - column, y - row) <= beam)
    if not allowed.any():
        return _Star(math.nan, math.nan, Photometry())
    peak = np.argmax(np.where(allowed, compact, -np.inf))
    in_beam = np.hypot(x - x.flat[peak], y - y.flat[peak]) <= beam
    weight = np.where(in_beam, np.maximum(compact, 1e-30), 0)
    centre = float(np.average(x, weights=weight)), float(np.average(y, weights=weight))
    found = measure_aperture(mosaic, *centre, aperture, array)
    return _Star(*centre, mark_saturation(found, mosaic.grid, result.sky.saturated))


def _need_images(context: BuildContext) -> None:
    if context.observation.mode not in ("scan", "photometry"):
        context.refuse(f"is a {context.observation.mode.replace('_', ' ')} sequence, not images of a star")


def _warn_of_leak(context: BuildContext, excess: float) -> None:
    """`excess` is the measured flux over the known one."""
    if context.observation.band != 160:
        return
    if excess > _LEAKY_EXCESS:
        context.refuse(f"shows a source {excess:.0f} times brighter than its known flux: {_LEAK}")
    context.cautions.append(f"this file is wrong if it was made from a star: {_LEAK}")


def flux(context: BuildContext, parameters: FluxParameters) -> Built:
    _need_images(context)
    if not parameters.flux:
        raise InputError("the star's flux must be given, in Jy")
    position = parse_position(parameters.position) if parameters.position.strip() else None
    (aperture, correction) = _aperture(context, parameters)
    flight = context.observation.array.flux_factor
    result = context.mosaic(flux={"factor": flight})
    star = _measure(result, aperture, position)
    if not star.usable:
        where = f"at {parameters.position}" if position else "in its map"
        whole = "with its whole aperture covered and unsaturated"
        context.refuse(f"has no star {where} that is detected at {_LEAST_SIGNAL:g}σ {whole}")
    factor = flight * parameters.flux / (star.found.flux * correction)
    _warn_of_leak(context, flight / factor)
    cautions = source_cautions(context.observation.band, parameters.flux, result.linearised)
    context.cautions += [each.text for each in cautions if each.flag == NONLINEAR]
    error = factor * star.found.error / star.found.flux
    ra, dec = map(float, result.sky.mosaic.grid.to_sky(np.array(star.x), np.array(star.y)))
    unit = f"MJy/sr per {'stim unit' if context.observation.array.is_ge else 'DN/s'}"
    cards = {
        "FLUXCONV": (factor, unit),
        "FLUXERR": (error, "Its error from the photometry's noise alone"),
        "STAR_RA": (ra, "[deg] Where the star was found"),
        "STAR_DEC": (dec, "[deg]"),
        "APCORR": (correction, "Aperture correction applied"),
    }
    summary = f"{factor:.4g} ± {error:.2g} {unit} (flight {flight:g}), from the star at {ra:.4f}, {dec:+.4f}"
    reach = math.ceil(aperture.outer / result.sky.mosaic.grid.pixel_size)
    window = tuple(slice(max(round(at) - reach, 0), round(at) + reach + 1) for at in (star.y, star.x))
    preview = result.sci[window] * (factor / flight)
    return Built(summary, preview, "The star, with the new factor (MJy/sr)", cards=cards, suffix=context.scale_suffix)


def _read_stars(path: str) -> np.ndarray:
    """(star, 3): RA, Dec and Jy."""
    stars = read_positions(path, _FLUX)
    if np.isnan(stars.ra).any():
        raise InputError("; ".join(stars.notes))
    fluxes = []
    for listed in stars.tables:
        jansky = listed.numbers(_FLUX, "Jy")
        listed.require(_FLUX, np.isfinite(jansky) & (jansky > 0), "a positive flux")
        fluxes.append(jansky)
    return np.column_stack([stars.ra, stars.dec, np.concatenate(fluxes)])


def _signal_on_pixels(result: Result, star: _Star, radius: float) -> tuple[float, float]:
    """The background, and the signal at which the star's light typically arrives, in stim units.

    Over a straight stretch of the curve, the star's response is that at the flux-weighted mean of its pixels.
    """
    observation = result.observation
    grid = result.sky.mosaic.grid
    flat = observation.calibration["IC"].data if "IC" in observation.calibration else 1.0
    signal = result.calibrated.frames.sci * flat / flux_factor(observation, result.plan[FluxSettings])[0]
    background = nanmedian(signal, axis=0)
    y, x = np.indices(grid.shape)
    near = result.sky.overlaps.model((np.hypot(x - star.x, y - star.y) < radius / grid.pixel_size).astype(np.float32))
    source = (signal - background)[(near > 0.5) & result.sky.usable]
    return typical(background), float((source**2).sum() / source.sum())


def _star_responses(
    context: BuildContext, parameters: FluxNonlinearityParameters, known: np.ndarray
) -> list[list[float]]:
    """Rows for `star_curves`, from each AOR's own mosaic."""
    _need_images(context)
    (aperture, correction) = _aperture(context, parameters)
    aorkeys = context.observation.dces["aorkey"]
    rows = []
    for aorkey in np.unique(aorkeys):
        result = context.part(aorkeys == aorkey).mosaic(flux_nonlinearity={"file": "", "enabled": True})
        for ra, dec, jy in known:
            if (star := _measure(result, aperture, (ra, dec))).usable:
                response = star.found.flux * correction / jy
                error = star.found.error * correction / jy
                seen_at = _signal_on_pixels(result, star, 1.2 * context.observation.array.fwhm)
                rows.append([*seen_at, response, math.hypot(error, _STAR_ERROR)])
    if not rows:
        context.refuse(
            f"shows none of the stars of {parameters.stars} at {_LEAST_SIGNAL:g}σ, with the aperture covered"
        )
    _warn_of_leak(context, max(response for _, _, response, _ in rows))
    return rows


def _tables(found: FluxTable) -> dict[str, dict[str, np.ndarray]]:
    stages = {"PLANES": (found.by_pixel, PIXEL_COLUMNS), "GLOBAL": (found.overall, GLOBAL_COLUMNS)}
    return {
        name: dict(zip(columns, (curves.background, curves.source, curves.response), strict=False))
        for name, (curves, columns) in stages.items()
        if curves
    }


def _with_table(context: BuildContext, found: FluxTable) -> BuildContext:
    """As if the table so far were in cal/."""
    if not (found.by_pixel or found.overall):
        return context
    columns = {name: values for each in _tables(found).values() for name, values in each.items()}
    file = CalibrationFile("the stim pairs", found.by_pixel.response if found.by_pixel else np.empty(0), columns)
    calibration = context.observation.calibration | {"FLUXNL": file}
    return replace(context, observation=replace(context.observation, calibration=calibration))


def _from_pairs(context: BuildContext, parameters: FluxNonlinearityParameters) -> FluxTable:
    made = context.up_to(FluxNonlinearitySettings)
    sets = stim_ratios(made["stims"], made["frames"].sci)
    if not sets:
        context.refuse("has no second flash with a background DCE")
    overall = commanded_curves(sets, parameters.global_degree) if parameters.levels else None
    return FluxTable(pixel_curves(sets, parameters.pixel_degree), overall)


def _faint_response(curves: Curves, shape: tuple[int, int]) -> np.ndarray:
    return curves.at(np.zeros((1, *shape)), float(curves.background.min()))[0]


def flux_nonlinearity(context: BuildContext, parameters: FluxNonlinearityParameters) -> Built:
    observation = context.observation
    dces = context.observation.dces
    known = _read_stars(parameters.stars) if parameters.stars else None
    second = dces["stim"] & (np.abs(dces["stim_level"] / standard_level(observation) - 1) > 0.01)
    paired = np.isin(dces["aorkey"], dces["aorkey"][second])
    if not paired.any() and known is None:
        context.refuse("has flashes of only one level, and no list of stars was given")
    if paired.all() and known is not None:
        context.refuse("has only stim pairs: add the observations of the stars")
    found = _from_pairs(context.part(paired), parameters) if paired.any() else FluxTable(None, None)
    origin = [f"{second.sum()} second flashes"] if paired.any() else []
    if known is not None:
        stars = _star_responses(_with_table(context.part(~paired), found), parameters, known)
        found = replace(found, overall=star_curves(np.array(stars), found.overall))
        origin.append(count(len(stars), "star"))
    preview = np.where(observation.dead, np.nan, 1.0)
    parts = []
    if found.overall:
        preview *= _faint_response(found.overall, observation.shape)
        parts.append(f"the array's is {typical(preview):.3f}")
    if found.by_pixel:
        preview *= _faint_response(found.by_pixel, observation.shape)
        parts.append(f"pixels differ by {robust_std(preview) / typical(preview):.2%}")
    summary = f"response to faint sources: {' and '.join(parts)}, from {' and '.join(origin)}"
    tables = [table(name, columns) for name, columns in _tables(found).items()]
    data = found.by_pixel.response if found.by_pixel else None
    return Built(summary, preview, "Response to a faint source", data, extensions=tables)
