"""The error that the self-calibration leaves on large scales."""

import numpy as np

from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.redundancy.findings import LARGE_SCALE, Uncertainty
from mipscore.mosaic.selfcal.model import Schedule
from mipscore.mosaic.selfcal.nodes import Nodes
from mipscore.mosaic.selfcal.sky import BINNING, Sky
from mipscore.mosaic.selfcal.wide import DRAWS, WideFit
from mipscore.robust import divide, nanmedian, robust_std

_ROWS = 8
_ROUND_TRIPS = 8
"""From the array to the sky and back. What survives them is what the overlaps cannot place."""
_WELL_SEEN = 0.1
"""Of the typical weight: a node with less is at the very edge."""


def _less_trend(profiles: np.ndarray) -> np.ndarray:
    """Along the last axis, less a straight line."""
    x = np.linspace(-1, 1, profiles.shape[-1])
    return profiles - profiles.mean(axis=-1, keepdims=True) - (profiles @ x)[..., None] * x / max(x @ x, 1)


def _stripe_error(
    cells: Cells, schedule: Schedule, sky: Sky, flat: np.ndarray, nodes: Nodes
) -> tuple[float, np.ndarray]:
    """The rms of the stripes that may be either sky or `flat` (AOR, y, x), and one such pattern on the nodes; MJy/sr.

    Parallel legs see a pattern of the columns that repeats with their spacing just as they would see stripes in the
    sky. The true pattern is no larger than the one that was taken for the flat, or the one that was left in the sky.
    """
    height, width = cells.live.shape
    columns = max(width // BINNING, 1)
    y = (np.arange(_ROWS) * 2 + 1) * height // (2 * _ROWS)
    x = (np.arange(columns) * 2 + 1) * width // (2 * columns)
    row, column = np.divmod(cells.take_pixels(np.add.outer(y * width, x).ravel())[schedule.frames], cells.grid.shape[1])
    places = (row // BINNING * sky.binned.shape[1] + column // BINNING).reshape(-1, columns)
    aor = np.repeat(schedule.aor[schedule.frames], _ROWS)
    owners = (aor[:, None] * columns + np.arange(columns)).ravel()
    _, on_sky = np.unique(places, return_inverse=True)
    on_sky = on_sky.ravel()

    def means(values: np.ndarray, index: np.ndarray, size: int = 0) -> np.ndarray:
        return divide(np.bincount(index, values, size), np.bincount(index, minlength=size), fill=0)

    def by_column(values: np.ndarray) -> np.ndarray:
        return _less_trend(means(values, owners, schedule.aors * columns).reshape(-1, columns)).ravel()

    def shared_part(profiles: np.ndarray) -> np.ndarray:
        """At each sample: what the profiles (AOR × column) and a sky have in common."""
        seen = profiles[owners]
        for _ in range(_ROUND_TRIPS):
            seen = by_column(means(seen, on_sky)[on_sky])[owners]
        return seen

    profiles = flat[..., : columns * (width // columns)].mean(axis=1).reshape(schedule.aors, columns, -1).mean(axis=2)
    removed = shared_part(_less_trend(profiles).ravel())
    background = _less_trend(sky.binned.take(places))
    # A bright star is no stripe.
    limit = 3 * float(robust_std(background)) + 1e-30
    left = shared_part(by_column((background - nanmedian(background)).clip(-limit, limit).ravel()))
    share = left.std() / max(np.hypot(left.std(), removed.std()), 1e-30)
    node = np.rint(row / nodes.spacing).astype(int) * nodes.shape[1] + np.rint(column / nodes.spacing).astype(int)
    pattern = means(removed, node.ravel(), nodes.shape[0] * nodes.shape[1]).reshape(nodes.shape)
    return float(share * removed.std()), share * pattern


def describe_errors(
    cells: Cells,
    schedule: Schedule,
    sky: Sky,
    wide: WideFit,
    *,
    flat: np.ndarray,
    unsettled: float,
    cell_weight: float,
    offsets_rms: float,
) -> Uncertainty:
    """Add the draws of the wide faults' errors, the stripes that may be sky, and the noise.

    Parameters
    ----------
    flat
        (AOR, y, x): what the errors of the flat have added to the typical sky, MJy/sr.
    unsettled
        The rms by which more turns would still change the faults, MJy/sr.
    cell_weight
        One over the variance of a typical cell of the map.
    offsets_rms
        Of the frames' offsets, MJy/sr.
    """
    errors, weight = wide.errors()
    y, x = np.nonzero(weight > _WELL_SEEN * np.median(weight[weight > 0]))
    rows, columns = np.indices(weight.shape)
    plane = np.stack([np.ones(rows.shape), (rows - y.mean()) / max(y.std(), 1), (columns - x.mean()) / max(x.std(), 1)])
    planes = np.linalg.lstsq(plane[:, y, x].T, errors[:, y, x].T, rcond=None)[0].T
    errors -= np.tensordot(planes, plane, 1)
    # A slow drift of the offsets, as large as their scatter, would be one with a tilt of the flat and of the sky.
    tilt = float(np.hypot(np.sqrt(2 * np.mean(planes[:, 1:] ** 2)), offsets_rms))
    angles = np.pi * np.arange(DRAWS) / DRAWS
    tilts = tilt * np.tensordot(np.column_stack([np.cos(angles), np.sin(angles)]), plane[1:], 1)
    stripes_rms, stripes = _stripe_error(cells, schedule, sky, flat, wide.nodes)
    sigma = LARGE_SCALE * cells.beam / FWHM_PER_SIGMA
    noise = 1 / (4 * np.pi * sigma**2 * cell_weight)
    return Uncertainty(
        sky_rms=float(robust_std(sky.binned[sky.binned_weight > 0])),
        drift_rms=offsets_rms,
        large_scale=float(np.sqrt(np.mean(errors[:, y, x] ** 2) + stripes_rms**2 + unsettled**2 + noise)),
        stripes=(errors + tilts + np.multiply.outer((-1) ** np.arange(DRAWS), stripes)).astype(np.float32),
        grid=wide.nodes.grid,
        tilt=tilt,
    )
