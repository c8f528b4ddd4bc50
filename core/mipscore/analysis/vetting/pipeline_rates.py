"""Compare our slopes with the rates that an instrument's own pipeline made from the same ramps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.io.exposures.load import read_rates
from mipscore.pipeline.slope_result import SlopeResult
from mipscore.robust import divide, nanmedian, robust_std

MOST_LISTED = 500
_SIGNIFICANT = 5.0
"""σ from zero that the pipeline's rate must lie for a ratio to it to mean anything."""
_FEWEST_FOR_A_RATIO = 10

DIFFERENCE_DTYPE = np.dtype(
    [
        ("ramp", "i8"),  # index into a flattened (DCE, y, x) cube
        ("dce", "i4"),  # for a mean over integrations, the one whose slope lies furthest from the pipeline's rate
        ("y", "i2"),
        ("x", "i2"),
        ("ours", "f4"),  # DN/s
        ("theirs", "f4"),
        ("sigma", "f4"),  # ours − theirs − the common offset, over our uncertainty
    ]
)


@dataclass(frozen=True, eq=False)
class PipelineComparison:
    """Cubes (integration, y, x), NaN where there is no value. A file of mean rates gives them one plane."""

    path: Path
    averaged: bool
    """Whether the file holds one mean of several integrations, so that our weighted mean is compared with it."""
    rates: np.ndarray
    """The pipeline's, DN/s."""
    difference: np.ndarray
    """Ours less theirs, DN/s."""
    sigma: np.ndarray
    """`difference` less its plane's offset, over our uncertainty. The two share their reads and so their noise."""
    offsets: np.ndarray
    """(integration,), DN/s: the median `difference`, such as a dark that only the pipeline took off."""
    ratio: float
    """The median of ours over theirs where their rate is significant; NaN if it hardly ever is."""
    scatter: float
    """DN/s: the robust standard deviation of `difference` about the offsets."""
    only_theirs: int
    """The number of their rates that we have no slope for."""
    rows: np.ndarray
    """`DIFFERENCE_DTYPE`: the pixels that differ most, by falling |σ|."""

    @property
    def offset(self) -> float:
        """DN/s: the median of `offsets`."""
        return float(nanmedian(self.offsets))

    def plane(self, dce: int) -> int:
        """Where a DCE is in the cubes."""
        return 0 if self.averaged else dce

    @property
    def summary(self) -> str:
        """One line."""
        parts = [f"median ratio {self.ratio:.3f}"] if np.isfinite(self.ratio) else []
        parts.append(f"offset {self.offset:+.3g} DN/s".replace("-", "−"))
        parts.append(f"scatter {self.scatter:.3g} DN/s")
        if self.only_theirs:
            parts.append(f"{self.only_theirs:,} rates only theirs")
        return f"{'Our mean' if self.averaged else 'Our slopes'} against {self.path.name}: {', '.join(parts)}"


def compare_with_pipeline(result: SlopeResult, path: Path | str) -> PipelineComparison:
    """Compare a result with the pipeline's file of rates for the same exposure.

    Parameters
    ----------
    result
        Ramps that were dropped by hand are left out.
    path
        A `_rateints` file is compared integration by integration, and a `_rate` file with our weighted mean.

    Raises
    ------
    InputError
        If the file does not hold rates of this exposure, or has none where we have a slope.
    """
    path = Path(path)
    rates = read_rates(path, result.observation)
    slopes = result.sci
    averaged = len(rates) < len(slopes)
    ours, error = _weighted_mean(slopes, result.err) if averaged else (slopes, result.err)
    difference = ours - rates
    if not np.isfinite(difference).any():
        raise InputError(f"{path}: it has no rate in any pixel that has a slope")
    offsets = np.array([nanmedian(plane) for plane in difference])
    remainder = difference - offsets[:, None, None]
    sigma = divide(remainder, error)
    significant = np.isfinite(difference) & (np.abs(rates) > _SIGNIFICANT * error)
    ratios = ours[significant] / rates[significant]

    listed = _largest(sigma)
    rows = np.zeros(len(listed), DIFFERENCE_DTYPE)
    dce, y, x = np.unravel_index(listed, sigma.shape)
    rows["ours"] = ours[dce, y, x]
    rows["theirs"] = rates[dce, y, x]
    rows["sigma"] = sigma[dce, y, x]
    if averaged:
        dce = np.nanargmax(np.abs(slopes[:, y, x] - offsets[0] - rows["theirs"]), axis=0)
    rows["dce"] = dce
    rows["y"] = y
    rows["x"] = x
    rows["ramp"] = np.ravel_multi_index((dce, y, x), slopes.shape)
    return PipelineComparison(
        path=path,
        averaged=averaged,
        rates=rates,
        difference=difference,
        sigma=sigma,
        offsets=offsets,
        ratio=float(nanmedian(ratios)) if len(ratios) >= _FEWEST_FOR_A_RATIO else np.nan,
        scatter=float(robust_std(remainder)),
        only_theirs=int(np.count_nonzero(np.isfinite(rates) & np.isnan(ours))),
        rows=rows,
    )


def _weighted_mean(slopes: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(1, y, x): the mean over integrations by inverse variance, and its uncertainty."""
    weights = np.where(np.isfinite(slopes), divide(np.float32(1), error**2, 0.0), 0)
    total = weights.sum(axis=0, keepdims=True)
    mean = divide(np.nansum(weights * slopes, axis=0, keepdims=True), total)
    return mean, divide(np.float32(1), np.sqrt(total))


def _largest(sigma: np.ndarray) -> np.ndarray:
    """Flat indices, by falling |σ|."""
    size = np.nan_to_num(np.abs(sigma.ravel()), nan=-1.0)
    count = min(MOST_LISTED, size.size)
    top = np.sort(np.argpartition(size, -count)[-count:])
    top = top[size[top] >= 0]
    return top[np.argsort(-size[top], kind="stable")]
