"""Compare our calibrated frames with the archive's BCDs, by pixel and by DCE.

There is a warning in any of these cases, not counting DCEs within 30 s of a flash:

- Sources or the background differ by over 5%.
- Over 5% of the pixels, or of the DCEs, differ by over 10% and by more than their noise.
- Over a quarter of the measurements of sources do not match.
- Single measurements differ by over three times their uncertainty.
"""

from collections.abc import Iterable

import numpy as np

from mipscore.calibration.recovery.sources import source_signal
from mipscore.instrument.observation import Agreement, Frames
from mipscore.robust import divide, nanmedian, robust_std

_TOLERANCE = 0.05
"""Two sound reductions of one observation agree to this fraction, and to 1% or 2% as a rule."""
_CLIP = 5.0
_FEWEST_ON_SOURCES = 30
_MOST_MISSED = 0.25
_MOST_STRAY = 0.05
_LARGEST_SCATTER = 3.0
"""Of the differences, in units of our uncertainties. Unrelated noise would give 1.4."""


class _Sums:
    """Totals over blocks of DCEs, so that no second copy of a long observation is made."""

    def __init__(self, shape: tuple[int, int], settled: np.ndarray) -> None:
        self._settled = settled
        self.by_pixel = np.zeros((4, *shape))
        self.by_dce = np.zeros((4, len(settled)))
        """Ours, theirs, our variance and their number."""
        self.on_sources = np.zeros(4)
        """Our excess, theirs, their number, and the number that differ."""
        self.scatter: list[float] = []

    def add(self, rows: np.ndarray, ours: Frames, theirs: np.ndarray) -> None:
        known = np.isfinite(ours.sci + theirs) & (ours.err > 0)
        sci = np.where(known, ours.sci, np.nan)
        err = np.where(known, ours.err, np.nan)
        theirs = np.where(known, theirs, np.nan)
        difference = sci - theirs
        difference -= nanmedian(difference, axis=0)
        scatter = float(np.nan_to_num(robust_std((difference / err).ravel()[::3])))
        allowed = _CLIP * max(scatter, 1) * err
        levels = [nanmedian(each.reshape(len(rows), -1), axis=1)[:, None, None] for each in (sci, theirs)]
        # A cosmic ray that one reduction missed says nothing of the calibration. A whole frame that differs does.
        kept = np.abs(difference - (levels[0] - levels[1]) + nanmedian(levels[0] - levels[1])) < allowed
        terms = np.where(kept, [sci, theirs, err**2, np.ones_like(sci)], 0)
        self.by_pixel += terms[:, self._settled[rows]].sum(axis=1)
        self.by_dce[:, rows] = terms.sum(axis=(2, 3))
        excess = [each - nanmedian(each, axis=0) for each in (sci, theirs)]
        source = (source_signal(excess[1]) > 0) & (np.fmax(*excess) > _CLIP * err) & self._settled[rows, None, None]
        differ = np.abs(difference) > _CLIP * err + 0.3 * np.abs(excess[1])
        self.on_sources += [each[source].sum() for each in (*excess, source, differ)]
        self.scatter.append(scatter)


def _ratio_and_offset(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """And the noise of the offset, if the two reductions' noise is unrelated."""
    return divide(sums[0], sums[1]), divide(sums[0] - sums[1], sums[3]), divide(np.sqrt(2 * sums[2]), sums[3])


def compare_with_bcds(
    blocks: Iterable[tuple[np.ndarray, Frames, np.ndarray]], shape: tuple[int, int], settled: np.ndarray
) -> Agreement:
    """Compare two reductions of the same DCEs.

    Parameters
    ----------
    blocks
        For each run of DCEs: their indices, our frames and the BCDs. Both are (DCE, y, x) in MJy/sr.
    shape
        (y, x).
    settled
        (DCE,): true for those that count toward the verdict, as they are free of latents.
    """
    sums = _Sums(shape, settled)
    for block in blocks:
        sums.add(*block)
    pixel_ratio, pixel_offset, pixel_noise = _ratio_and_offset(sums.by_pixel)
    dce_ratio, dce_offset, dce_noise = _ratio_and_offset(sums.by_dce)
    ours, theirs, on_sources, differing = sums.on_sources
    has_sources = on_sources >= _FEWEST_ON_SOURCES and theirs > 0
    source_ratio = float(ours / theirs) if has_sources else np.nan
    level = float(nanmedian(divide(sums.by_pixel[1], sums.by_pixel[3])))
    offset = float(nanmedian(pixel_offset))
    scatter = float(np.median(sums.scatter))
    allowed = _TOLERANCE * abs(level)
    summary = [
        f"{np.isfinite(dce_offset).sum()} DCEs are compared, before latents or drifts are removed from ours",
        f"Sources: ours over theirs is {source_ratio:.3f}" if has_sources else "Sources: too few to compare",
        f"Background: ours minus theirs is {offset:+.2f} MJy/sr, on {level:.2f} MJy/sr",
        *(
            f"By {what}: ratio {nanmedian(ratios):.3f} ± {robust_std(ratios):.3f}, "
            f"offset {nanmedian(offsets):+.2f} ± {robust_std(offsets):.2f} MJy/sr (median and scatter)"
            for what, ratios, offsets in (("pixel", pixel_ratio, pixel_offset), ("DCE", dce_ratio, dce_offset))
        ),
        f"Single measurements differ by {scatter:.2f} times their uncertainty",
    ]

    def stray_share(offsets: np.ndarray, noise: np.ndarray) -> float:
        stray = np.abs(offsets - offset) > 2 * allowed + _CLIP * noise
        return float(divide(stray.sum(), np.isfinite(offsets).sum(), fill=0))

    stray_dces = stray_share(dce_offset[settled], dce_noise[settled])
    stray_pixels = stray_share(pixel_offset, pixel_noise)
    missed = differing / on_sources if has_sources else 0.0
    checks = {
        "no measurement has a value in both": np.isnan(offset),
        f"{missed:.0%} of the measurements of sources do not match": missed > _MOST_MISSED,
        f"sources are {source_ratio:.2f} times as bright in our frames": abs(source_ratio - 1) > _TOLERANCE,
        f"the background differs by {offset:+.2f} MJy/sr": abs(offset) > allowed + nanmedian(pixel_noise),
        f"{stray_pixels:.0%} of the pixels differ by over {2 * _TOLERANCE:.0%}": stray_pixels > _MOST_STRAY,
        f"{stray_dces:.0%} of the DCEs differ by over {2 * _TOLERANCE:.0%}": stray_dces > _MOST_STRAY,
        f"single measurements differ by {scatter:.1f} times their uncertainty": scatter > _LARGEST_SCATTER,
    }
    problems = tuple(text for text, failed in checks.items() if failed)
    return Agreement(
        pixel_ratio=pixel_ratio,
        pixel_offset=pixel_offset,
        dce_ratio=dce_ratio,
        dce_offset=dce_offset,
        background=level,
        source_ratio=source_ratio,
        summary=tuple(summary),
        problems=problems,
    )
