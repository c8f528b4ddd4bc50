"""The dark, the nonlinearity and the flats at 24 µm, from r − c r² + DARK = u with r = FLAT × b.

Here u is our slope and b is the BCD over its flux factor, both in DN/s. The curvature c is q times the time from the
reset to the first fitted read plus that to the last. The flat changes with the position of the scan mirror.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.calibration.recovery.sources import source_signal
from mipscore.robust import divide, nanmedian, robust_std

TYPICAL_DARK = 1.5
"""DN/s, as measured in the telescope's checkout."""
_LARGEST_Q = 3e-6
"""Per DN: the width of the prior, a loss of 20% at the top of the ADC's range."""
_ROW_KNOTS = 5
_LATENT_SOURCE = 0.15
"""A source this much of the present signal leaves 0.2% of that signal as a latent."""
_CONTRASTS = np.geomspace(0.25, 64, 9)
"""Edges of the bins of a source's signal over the sky's."""
_SHARED_ERROR = 0.002
"""The fraction of the signal by which all the measurements in one bin may be off together."""
_FEWEST_IN_BIN = 4
_SPOT_SIGMA = 3.5


@dataclass(frozen=True, eq=False)
class Exposures:
    """Some DCEs of one AOR at one mirror position. Cubes are (DCE, y, x) in DN/s, NaN where there is no value."""

    ours: np.ndarray
    error: np.ndarray
    theirs: np.ndarray
    earlier: np.ndarray
    """The brightest BCD value that each pixel saw just before. The BCDs may or may not hold its latent."""
    span: float
    """s: c over q."""

    def classify(self) -> tuple[np.ndarray, np.ndarray]:
        """(DCE, y, x): the signal of a source over the sky, in units of the sky; and true on blank sky.

        A measurement that may hold much of a latent counts as neither.
        """
        sky = nanmedian(self.theirs.reshape(len(self.theirs), -1), axis=1)[:, None, None]
        signal = source_signal(self.theirs - sky)
        before = np.nan_to_num(self.earlier - sky)
        contrast = divide(np.where(before < _LATENT_SOURCE * signal, signal, 0), sky, fill=0)
        return contrast, (signal == 0) & (before < _LATENT_SOURCE * sky)


@dataclass(frozen=True, eq=False)
class Response:
    """What the sources show of the detector, over and above the calibration files at hand."""

    dark: np.ndarray
    """(y, x), DN/s. It varies by row only, and holds what the offset of read 2 adds to a slope."""
    dark_error: float
    q: float
    """Per DN, for the whole array."""
    q_error: float


def _source_samples(group: Exposures) -> np.ndarray:
    """(7, sample): u, b, their means in the same pixel on blank sky, the row, the span and the source's contrast."""
    known = np.isfinite(group.ours + group.theirs)
    (contrast, blank) = group.classify()
    blank &= known
    blank &= np.abs(group.ours - nanmedian(np.where(blank, group.ours, np.nan), axis=0)) < 5 * group.error
    means = [divide(np.where(blank, each, 0).sum(axis=0), blank.sum(axis=0)) for each in (group.ours, group.theirs)]
    dce, y, x = np.nonzero((contrast > _CONTRASTS[0]) & known & (means[0] > 0) & (means[1] > 0))
    values = group.ours[dce, y, x], group.theirs[dce, y, x], means[0][y, x], means[1][y, x]
    return np.array([*values, y, np.full(len(y), group.span), contrast[dce, y, x]], float)


def fit_response(groups: list[Exposures], dark_width: float, *, fit_q: bool) -> Response:
    """Fit the dark and the nonlinearity to the ratio of each source to the blank sky in the same pixel.

    The flat cancels in that ratio. The dark is held to `dark_width` DN/s of its usual value; 0 leaves it out.
    """
    from scipy.optimize import least_squares

    u, b, u0, b0, row, span, contrast = np.hstack([_source_samples(group) for group in groups])
    shape = groups[0].ours.shape[1:]
    label = np.digitize(contrast, _CONTRASTS) * _ROW_KNOTS + (row * _ROW_KNOTS // shape[0]).astype(int)
    bins = [np.flatnonzero(label == each) for each in np.flatnonzero(np.bincount(label) >= _FEWEST_IN_BIN)]
    q_width = _LARGEST_Q if fit_q else 0.0
    knots = np.linspace(0, shape[0] - 1, _ROW_KNOTS)
    by_row = np.array([np.interp(np.arange(shape[0]), knots, unit) for unit in np.eye(_ROW_KNOTS)]).T

    def unpack(values: np.ndarray) -> tuple[np.ndarray, float]:
        dark = TYPICAL_DARK + dark_width * by_row @ values[1:] if dark_width else np.zeros(shape[0])
        return dark, values[0] * q_width

    def misfit(values: np.ndarray) -> np.ndarray:
        dark, q = unpack(values)
        dark = dark[row.astype(int)]
        c = q * span
        r = 2 * (u0 - dark) / (1 + np.sqrt(np.maximum(1 - 4 * c * (u0 - dark), 0))) * b / b0
        return 1 - (r - c * r * r + dark) / u

    def by_bin(values: np.ndarray) -> np.ndarray:
        """The mean misfit of the middle half of each bin, in σ; and the priors."""
        fraction = misfit(values)
        return np.append([fraction[each].mean() for each in middles] / allowed, values)

    values = np.zeros(1 + _ROW_KNOTS)
    sigma = np.ones(1 + _ROW_KNOTS)
    for _ in range(2 if bins else 0):
        fraction = misfit(values)
        sizes = np.array([len(each) for each in bins])
        middles = [each[np.argsort(fraction[each])][len(each) // 4 : len(each) - len(each) // 4] for each in bins]
        scatter = np.array([robust_std(fraction[each]) for each in bins])
        allowed = np.hypot(1.3 * scatter / np.sqrt(sizes), _SHARED_ERROR)
        best = least_squares(by_bin, values, loss="soft_l1", f_scale=2.0)
        values = best.x
        sigma = np.sqrt(np.diag(np.linalg.pinv(best.jac.T @ best.jac))).clip(0, 1)
    dark, q = unpack(values)
    dark_image = np.repeat(dark[:, None], shape[1], axis=1).astype(np.float32)
    return Response(dark_image, float(np.median(sigma[1:])) * dark_width, float(q), sigma[0] * q_width)


def mean_ratio(group: Exposures) -> tuple[np.ndarray, np.ndarray]:
    """The flat (y, x) of one group, from slopes with no dark or nonlinearity left, and its error if that shows."""
    ratio = divide(group.ours, group.theirs)
    blank = np.isfinite(ratio) & group.classify()[1]
    ratio[~blank & blank.any(axis=0)] = np.nan
    deviation = ratio - nanmedian(ratio, axis=0)
    scatter = float(robust_std((ratio[1:] - ratio[:-1]).ravel()[::7])) / 2**0.5 if len(ratio) > 1 else np.nan
    kept = np.isfinite(ratio) & ~(np.abs(deviation) > np.fmax(5 * scatter, 0.003))
    mean = divide(np.where(kept, ratio, 0).sum(axis=0), kept.sum(axis=0))
    return np.where(kept.any(axis=0), mean, nanmedian(ratio, axis=0)), scatter / np.sqrt(kept.sum(axis=0).clip(1))


def combine_flats(planes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Flats (plane, y, x) that share their common part, and differ only by what stands out from their noise.

    Without this, noise that the BCDs have and our frames lack would enter our frames through the flats.
    """
    from scipy.ndimage import uniform_filter

    errors = np.where(np.isfinite(errors), errors, np.nan_to_num(nanmedian(errors))) + 1e-6
    common = nanmedian(planes, axis=0)
    for _ in range(2):
        sigma = np.nan_to_num((planes - common) / errors)
        spot = (np.abs(sigma) > _SPOT_SIGMA) | (np.abs(uniform_filter(sigma, (1, 3, 3))) > _SPOT_SIGMA / 3)
        weight = np.where(np.isfinite(planes) & ~spot, errors**-2, 0)
        common = np.where(weight.any(axis=0), divide(np.nansum(weight * planes, axis=0), weight.sum(axis=0)), common)
    faint = uniform_filter(np.where(spot, 0, np.nan_to_num(planes - common)), (1, 9, 9))
    return np.where(spot, planes, common + faint).astype(np.float32)
