"""The true sky, as the telescope blurs it, on a fine grid over the field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter

from mipscore.errors import InputError
from mipscore.instrument.optics import FWHM_PER_SIGMA, psf_profile
from mipscore.simulate.geometry import ARCSEC, Field, half_size, live_centre
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.sky import patterns
from mipscore.simulate.sky.file import read_sky_file

JY_PER_ARCSEC2 = 1e6 * ARCSEC**2
"""In one MJy/sr."""
_CELLS_PER_BEAM = 7
_MOST_CELLS = 2.5e8
_BLOCK_ROWS = 256


@dataclass(frozen=True, eq=False)
class TrueSky:
    field: Field
    cell: float
    """Arcsec."""
    image: np.ndarray
    """(v, u) in MJy/sr, centred on the field."""
    starlight: np.ndarray
    """The part of `image` that is stars."""
    stars: np.ndarray
    """Rows of u, v and Jy."""
    background: float
    radius: float
    """Arcsec that hold the extended source; 0 if there is none."""
    extended_flux: float
    """Jy above the background within `radius`, without the stars."""


def make_sky(simulation: Simulation, dces: np.ndarray) -> TrueSky:
    sky = simulation.sky
    fwhm = simulation.array.fwhm
    field = Field(sky.centre, simulation.plan.angle)
    cell = fwhm / _CELLS_PER_BEAM
    reach = np.array([np.abs(dces["u"]).max(), np.abs(dces["v"]).max()]) + 1.15 * half_size(simulation) + 2 * fwhm
    if 4 * reach.prod() / cell**2 > _MOST_CELLS:
        raise InputError("cannot simulate this: the map is too large; use fewer or shorter legs")
    u, v = (np.arange(-half, half + 1) * cell for half in np.ceil(reach / cell))
    if sky.file is None:
        image = _made_up(simulation, field, u, v)
        level = 0.0
    else:
        source = read_sky_file(sky.file)
        image = source.at(*field.to_sky(u, v[:, None]), cell)
        level = source.level
        if sky.convolve:
            image = gaussian_filter(image, _CELLS_PER_BEAM / FWHM_PER_SIGMA, mode="nearest")
    radius = 0.0 if sky.kind == "blank" and sky.file is None else sky.radius + fwhm
    if sky.galaxy:
        pattern = patterns.galaxy(simulation.random("sky", "galaxy"), sky.galaxy, fwhm)
        image += _sampled(pattern, sky.galaxy.radius + 3 * fwhm, field, u, v) / JY_PER_ARCSEC2
        radius = max(radius if sky.kind == "nebula" else 0.0, sky.galaxy.radius + 2 * fwhm)
    inside = u**2 < radius**2 - v[:, None] ** 2
    extended_flux = float((image[inside] - level).sum(dtype=float) * cell**2 * JY_PER_ARCSEC2)
    if sky.confusion:
        image += _sampled(_diffuse(patterns.confusion, simulation.seed, sky.confusion, fwhm), np.inf, field, u, v)
    stars = _place_stars(simulation, field, dces)
    starlight = _draw_stars(stars, u, v, simulation)
    image += starlight
    image += sky.background
    if sky.gradient:
        image += sky.gradient / 60 * (field.turn[1, 0] * u + field.turn[1, 1] * v[:, None])
    return TrueSky(field, cell, image, starlight, stars, sky.background + level, radius, extended_flux)


def _made_up(simulation: Simulation, field: Field, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    sky = simulation.sky
    fwhm = simulation.array.fwhm
    if sky.kind == "blank":
        return np.zeros((len(v), len(u)), np.float32)
    if sky.kind == "nebula":
        nebula = _diffuse(patterns.nebula, simulation.seed, sky.radius, sky.peak, fwhm)
        return _sampled(nebula, sky.radius + 3 * fwhm, field, u, v)
    cirrus = _diffuse(patterns.cirrus, simulation.seed, sky.cirrus_rms, sky.cirrus_index, fwhm)
    return _sampled(cirrus, np.inf, field, u, v)


@lru_cache(maxsize=12)
def _diffuse(draw: Callable[..., patterns.Pattern], seed: int, *shape: float) -> patterns.Pattern:
    """The AORs of one field share their sky, which takes longer to draw than a short AOR does to observe."""
    return draw(Simulation(seed=seed).random("sky", "diffuse"), *shape)


def _sampled(pattern: patterns.Pattern, reach: float, field: Field, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(v, u): the pattern out to `reach` arcsec along each axis, and zero beyond."""
    image = np.zeros((len(v), len(u)), np.float32)
    columns = np.flatnonzero(np.abs(u) <= reach)
    rows = np.flatnonzero(np.abs(v) <= reach)
    for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1):
        east, north = np.tensordot(field.turn, np.meshgrid(u[columns], v[block]), 1)
        image[np.ix_(block, columns)] = pattern.at(east, north)
    return image


def _place_stars(simulation: Simulation, field: Field, dces: np.ndarray) -> np.ndarray:
    """Rows of u, v and Jy. Stars keep clear of the nebula, the map's edge and each other while there is room."""
    sky = simulation.sky
    rng = simulation.random("sky", "stars")
    placed = [(*field.turn @ (east, north), flux) for east, north, flux in sky.sources]
    shift = live_centre(simulation)
    covered = np.array([np.abs(dces["u"] + shift).max() + shift, np.abs(dces["v"]).max()]) + half_size(simulation)
    box = np.maximum(0.9 * covered - 2.5 * simulation.array.fwhm, 0.3 * covered)
    clear = sky.radius + 0.7 * sky.star_spacing if sky.kind == "nebula" and sky.file is None else 0.0
    for flux in np.geomspace(sky.star_flux[1], sky.star_flux[0], sky.stars):
        tries = rng.uniform(-1, 1, (60, 2))
        if sky.star_field is None:
            tries *= box
        else:
            tries = tries[np.hypot(*tries.T) < 1] @ field.turn * sky.star_field
        room = 1 + (np.hypot(*tries.T) - clear) / sky.star_spacing if clear else np.ones(len(tries))
        if placed:
            nearest = np.linalg.norm(tries[:, None] - np.array(placed)[:, :2], axis=2).min(axis=1)
            room = np.minimum(room, nearest / sky.star_spacing)
        placed.append((*tries[np.argmax(np.minimum(room, 1))], flux))
    return np.array(placed).reshape(-1, 3)


def _draw_stars(stars: np.ndarray, u: np.ndarray, v: np.ndarray, simulation: Simulation) -> np.ndarray:
    fwhm = simulation.array.fwhm
    has_rings = simulation.sky.psf == "telescope"
    image = np.zeros((len(v), len(u)), np.float32)
    reach = fwhm * (30 if has_rings else 3)
    for star_u, star_v, flux in stars:
        columns = slice(*np.searchsorted(u, [star_u - reach, star_u + reach]))
        rows = slice(*np.searchsorted(v, [star_v - reach, star_v + reach]))
        r = np.hypot(u[columns] - star_u, v[rows, None] - star_v)
        if has_rings:
            profile = np.interp(r, *psf_profile(simulation.array))
        else:
            sigma = fwhm / FWHM_PER_SIGMA
            profile = np.exp(-0.5 * (r / sigma) ** 2) / (2 * np.pi * sigma**2)
        image[rows, columns] += profile * flux / JY_PER_ARCSEC2
    return image
