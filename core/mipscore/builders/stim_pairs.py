"""Flux-nonlinearity curves from flashes of several levels, and from stars of known flux."""

from dataclasses import dataclass

import numpy as np

from mipscore.calibration.combine import clipped_mean
from mipscore.calibration.germanium.flashes import FlashState
from mipscore.calibration.germanium.flux_nonlinearity import Curves
from mipscore.calibration.germanium.stims import Stims
from mipscore.robust import divide, nanmedian

_SAME_FRACTION = 0.2
"""Backgrounds share a curve if they differ by less than this fraction, plus `_SAME_FLOOR`."""
_SAME_FLOOR = 0.002
"""Stim units."""
_NODES = 9


@dataclass(frozen=True, eq=False)
class Ratios:
    """Ratios of second flashes to the standard flash, on one background. Images are (level, y, x)."""

    level: np.ndarray
    """(level,): as commanded."""
    ratio: np.ndarray
    error: np.ndarray
    background: np.ndarray
    """(y, x), stim units."""


def alike(backgrounds: np.ndarray) -> list[np.ndarray]:
    """Indices in groups of similar background."""
    order = np.argsort(backgrounds)
    rising = backgrounds[order]
    return np.split(order, np.flatnonzero(np.diff(rising) > _SAME_FRACTION * np.abs(rising[:-1]) + _SAME_FLOOR) + 1)


def stim_ratios(stims: Stims, sci: np.ndarray) -> list[Ratios]:
    """One set for each background on which second flashes were taken. `sci` is in stim units, less the dark."""
    flashes = stims.flashes
    second = np.flatnonzero(flashes.state == FlashState.OTHER_LEVEL)
    dce = flashes.dce[second]
    ratio = divide(flashes.signal[second], stims.signal[dce])
    error = divide(flashes.error[second], stims.signal[dce])
    skies = nanmedian(sci[dce - 1].reshape(len(dce), sci[0].size), axis=1)
    known = np.flatnonzero(np.isfinite(skies))
    if not len(known):
        return []
    found = []
    for group in alike(skies[known]):
        own = known[group]
        commanded = flashes.level[second[own]].round(3)
        levels = np.unique(commanded)
        means = [clipped_mean(ratio[own[commanded == each]], error[own[commanded == each]]) for each in levels]
        stacks = np.array([mean.value for mean in means]), np.array([mean.error for mean in means])
        found.append(Ratios(levels, *stacks, nanmedian(sci[dce[own] - 1], axis=0)))
    return found


def _through_standard(
    signal: np.ndarray, response: np.ndarray, error: np.ndarray, *, degree: int, nodes: np.ndarray
) -> np.ndarray:
    """(node, ...): polynomials fitted along the first axis. Each is 1 at the standard flash, as it is by definition."""
    usable = np.isfinite(signal + response) & (error > 0)
    inverse_error = np.where(usable, divide(np.ones(1), error), 0)
    powers = np.arange(1, degree + 1)
    # A curve has no more terms than it has points.
    allowed = powers <= usable.sum(axis=0)[..., None]
    terms = np.where(allowed, np.nan_to_num(signal - 1)[..., None] ** powers, 0)
    design = np.moveaxis(terms * inverse_error[..., None], 0, -2)
    target = np.moveaxis(np.nan_to_num(response - 1) * inverse_error, 0, -1)
    coefficients = (np.linalg.pinv(design) @ target[..., None])[..., 0]
    curves = 1 + np.moveaxis(coefficients @ ((nodes - 1)[:, None] ** powers).T, -1, 0)
    return np.where(usable.any(axis=0), curves, np.nan)


def _typical(images: np.ndarray) -> np.ndarray:
    return nanmedian(images.reshape(len(images), -1), axis=1)


def _nodes(ratios: Ratios) -> np.ndarray:
    """From no light at all to the brightest flash."""
    top = max(float(np.nanmax(_typical(ratios.ratio))), 1.0)
    return np.unique([-max(float(np.nanmax(ratios.background)), 0.01), *np.linspace(0, top, _NODES)])


def _join(parts: list[tuple[float, np.ndarray, np.ndarray]]) -> Curves:
    rows = [(np.full(len(nodes), background), nodes, response) for background, nodes, response in parts]
    return Curves(*map(np.concatenate, zip(*rows, strict=True)))


def pixel_curves(sets: list[Ratios], degree: int) -> Curves:
    """Each pixel's ratio over the array's median one."""
    parts = []
    for each in sets:
        typical = _typical(each.ratio)[:, None, None]
        nodes = _nodes(each)
        curves = _through_standard(each.ratio, each.ratio / typical, each.error / typical, degree=degree, nodes=nodes)
        parts.append((float(nanmedian(each.background)), nodes, curves))
    return _join(parts)


def commanded_curves(sets: list[Ratios], degree: int) -> Curves:
    """The array's median ratio over the commanded one."""
    parts = []
    for each in sets:
        typical = _typical(each.ratio)
        nodes = _nodes(each)
        curve = _through_standard(
            typical, typical / each.level, _typical(each.error) / each.level, degree=degree, nodes=nodes
        )
        parts.append((float(nanmedian(each.background)), nodes, curve))
    return _join(parts)


def star_curves(stars: np.ndarray, earlier: Curves | None) -> Curves:
    """`earlier` times a line through the stars on each background, held constant above the brightest star's peak.

    `stars` has a row for each: background, source, measured over known flux with `earlier` applied, and its error.
    """
    parts = []
    for group in alike(stars[:, 0]):
        backgrounds, source, response, error = stars[group].T
        # A star's light arrives, on average, at half the signal of its peak.
        background = float(np.median(backgrounds))
        top = 2 * source.max()
        # Stars of nearly one brightness give a level but no slope.
        line = np.polyfit(source, response, int(source.max() > 1.5 * source.min()), w=1 / error)
        nodes = np.unique([*np.linspace(0, top, _NODES), *(earlier.source if earlier else ())])
        before = earlier.at(nodes, background) if earlier else np.ones(len(nodes))
        parts.append((background, nodes, before * np.polyval(line, np.minimum(nodes / before, top))))
    return _join(parts)
