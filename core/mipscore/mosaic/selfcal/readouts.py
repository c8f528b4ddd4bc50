"""Jailbars: the offsets between the four interleaved readouts of each frame."""

import numpy as np

from mipscore.mosaic.selfcal.model import READOUTS
from mipscore.robust import divide, robust_std

_CLEAR = 30.0
"""The χ², for three degrees of freedom, at which a frame with no saturated source shows jailbars of its own."""
_FEWEST_ROWS = 4
_STEP_ROWS = 12
"""On each side of a saturated source, from which the step there is measured."""
_COLUMNS_PER_BEAM = 3.0


def fit_readouts(
    rows: np.ndarray, offsets: np.ndarray, split_row: np.ndarray, saturated: np.ndarray, *, significance: float
) -> np.ndarray:
    """New offsets (DCE, y, readout) in MJy/sr, of which the median readout has none over the frame.

    Parameters
    ----------
    rows
        `Residuals.rows`, as the present `offsets` left them.
    split_row
        (DCE,): the rows before and after this one have offsets of their own. The height of the frame for none.
    saturated
        (DCE,): true for frames with a saturated source, whose offsets are free. The others must show theirs.
    """
    count, height = offsets.shape[:2]
    weight = rows[:, :, 1]
    total = rows[:, :, 0] + weight * offsets
    split_row = np.where((split_row < _FEWEST_ROWS) | (split_row > height - _FEWEST_ROWS), height, split_row)
    is_above = np.arange(height) >= split_row[:, None]
    in_part = np.stack([~is_above, is_above], axis=1).astype(np.float32)
    total = in_part @ total
    weight = in_part @ weight
    mean = divide(total.sum(axis=(1, 2)), weight.sum(axis=(1, 2)), fill=0)
    total -= weight * mean[:, None, None]
    chi2 = divide(total**2, weight, fill=0).sum(axis=(1, 2))
    signal = np.where(saturated | (chi2 > _CLEAR), np.maximum(chi2 / (READOUTS - 1) - 1, 0), 0)
    usual = ~saturated & weight.any(axis=(1, 2))
    if usual.any():
        # The median of χ² for three degrees of freedom is 2.37, and has a relative variance of 1.8 / N.
        excess = np.median(chi2[usual]) / 2.37 - 1
        if excess > significance * np.sqrt(1.8 / np.count_nonzero(usual)):
            signal = np.maximum(signal, excess)
    levels = divide(total, weight, fill=0) * (signal / (1 + signal))[:, None, None]
    offsets = levels[np.arange(count)[:, None], is_above.astype(int)]
    # A bar in one readout must not leave a quarter of itself in the level.
    return (offsets - np.median(offsets.mean(axis=1), axis=1)[:, None, None]).astype(np.float32)


def level_across_split(image: np.ndarray, offsets: np.ndarray, row: int) -> np.ndarray:
    """One frame's `offsets` (y, readout), with the step that all its readouts share at `row` set from the `image`.

    That step lies at the star in every frame of a leg, so the overlaps take it for sky. But no sky has so sharp an
    edge across the whole array. Where the image cannot tell, the median readout is taken to have no step.
    """
    reach = min(_STEP_ROWS, row - 1, len(image) - row - 2)
    if reach < _FEWEST_ROWS - 1:
        return offsets
    # The star's row is known only to a pixel.
    distance = np.concatenate([np.arange(-reach - 1, -1), np.arange(2, reach + 2)])
    shapes = np.column_stack([distance > 0, np.ones(len(distance)), distance])
    left = image[row + distance] - offsets[row + distance][:, np.arange(image.shape[1]) % READOUTS]
    by_column = np.linalg.pinv(shapes)[0] @ left
    by_column = by_column[np.isfinite(by_column)]
    if len(by_column) < image.shape[1] / 4:
        return offsets
    # Neighbouring columns see the same sky.
    variance = robust_std(by_column) ** 2 * _COLUMNS_PER_BEAM / len(by_column)
    steps = offsets[-1] - offsets[0]
    expected = -np.median(steps)
    trust = divide(steps.var(), steps.var() + variance, fill=0)
    step = expected + trust * (np.median(by_column) - expected)
    return offsets + np.float32(step) * (np.arange(len(offsets)) >= row)[:, None]
