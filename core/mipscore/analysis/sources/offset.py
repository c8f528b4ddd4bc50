"""The offset of a mosaic's sources from their places in a catalogue."""

import math
from typing import NamedTuple

import numpy as np

from mipscore.instrument.pointing import tangent_axes, unit_vectors

_LEAST_SEARCH = 15.0
"""Arcsec: ten times the pointing error at 24 µm. A wider beam is searched to its FWHM."""
_FEWEST = 3
_BY_CHANCE = 0.01
"""The accepted probability that unrelated lists agree so well."""


class Offset(NamedTuple):
    """Catalogue minus mosaic, in arcsec on the sky."""

    east: float
    north: float
    error: float
    """Of each."""
    matches: int


def search_radius(fwhm: float) -> float:
    return max(_LEAST_SEARCH, fwhm)


def measure_offset(found: np.ndarray, catalogue: np.ndarray, fwhm: float) -> Offset | None:
    """The offset that most pairs share, between (source, 2) lists of RA and Dec; None if too few do."""
    from scipy.spatial import KDTree
    from scipy.stats import poisson

    search = search_radius(fwhm)
    tolerance = fwhm / 4
    listed = unit_vectors(*catalogue.T)
    near = KDTree(listed).query_ball_point(unit_vectors(*found.T), math.radians(search / 3600))
    source, entry = np.array([(n, each) for n, some in enumerate(near) for each in some], int).reshape(-1, 2).T
    if len(source) < _FEWEST:
        return None
    steps = np.degrees(np.einsum("pij,pj->pi", tangent_axes(found[source])[:, :2], listed[entry])) * 3600
    centre = steps[KDTree(steps).query_ball_point(steps, tolerance, return_length=True).argmax()]
    for _ in range(3):
        distance = np.linalg.norm(steps - centre, axis=1)
        order = np.argsort(distance)[: np.count_nonzero(distance <= tolerance)]
        matched = steps[order[np.unique(source[order], return_index=True)[1]]]
        centre = matched.mean(axis=0)
    trials = (search / tolerance) ** 2
    if (
        len(matched) < _FEWEST
        or trials * poisson.sf(len(matched) - 1, (len(steps) - len(order)) / (trials - 1)) > _BY_CHANCE
    ):
        return None
    error = math.sqrt(matched.var(axis=0, ddof=1).mean() / len(matched))
    return Offset(float(centre[0]), float(centre[1]), error, len(matched))
