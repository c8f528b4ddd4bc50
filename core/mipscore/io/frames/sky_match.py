"""Tell from the sky in raw frames whether they are the mirror image of their WCS, or of their BCDs."""

import numpy as np

from mipscore.instrument.observation import MISSING, ArchiveFrames
from mipscore.instrument.pointing import Pointing
from mipscore.robust import image_noise, nanmedian

_FRAMES = 32
_READS = 8
_STARS = 20
_NEARBY = 330.0
"""Arcsec from the middle frame within which another shares enough sky with it."""
_SIGMA = 5.0
_MATCH = 4.0
"""Arcsec."""
_FEWEST_VOTES = 8
_MAJORITY = 4
_SAMPLED_PIXELS = 300_000
_MOST_SAMPLED_DCES = 400
_DECISIVE_SIGMA = 6


def _rough_rates(reads: np.ndarray) -> np.ndarray:
    """(DCE, y, x), in DN per read with any offset: SUR slopes, or the mean of each ramp's middle differences."""
    values = np.where(reads == MISSING, np.nan, reads.astype(np.float32))
    if reads.shape[1] == 2:
        return values[:, 0]
    steps = np.sort(np.diff(values[:, 1:], axis=1), axis=1)
    trim = steps.shape[1] // 5
    return steps[:, trim : steps.shape[1] - trim].mean(axis=1)


def _overlapping(pointing: Pointing) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(pointing.crval[:, 0]))
    if not len(known):
        return known
    near = known[pointing.separation(known, np.full(len(known), known[len(known) // 2])) < _NEARBY]
    return near[np.unique(np.linspace(0, len(near) - 1, _FRAMES).astype(int))]


def _rough_images(reads: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the signal, less the detector's fixed pattern."""
    signal = _rough_rates(reads)
    signal = signal - nanmedian(signal.reshape(len(signal), -1), axis=1)[:, None, None]
    return signal - nanmedian(signal, axis=0)


def _stars(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y of the brightest peaks that fill 2×2 pixels, as a cosmic ray seldom does."""
    pairs = np.minimum(image[1:], image[:-1])
    broad = np.nan_to_num(np.minimum(pairs[:, 1:], pairs[:, :-1]))
    y, x = np.nonzero(broad > _SIGMA * image_noise(image))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(broad, 3), (7, 7))[y, x]
    peaks = np.flatnonzero(broad[y, x] == around.max(axis=(1, 2)))
    peaks = peaks[np.argsort(-broad[y, x][peaks])[:_STARS]]
    return x[peaks] + 0.5, y[peaks] + 0.5


def _coincide(places: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(star, star): whether two lie at one place on the sky."""
    ra, dec = np.radians(np.concatenate(places, axis=1))
    directions = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)
    return np.linalg.norm(directions[:, None] - directions, axis=-1) < np.radians(_MATCH / 3600)


def wcs_fits_pixels(reads: np.ndarray, pointing: Pointing) -> bool | None:
    """Whether stars from different frames coincide as stored, or only with x reversed; None if undecided.

    It needs a few stars, in frames that are offset along their rows.
    """
    frames = _overlapping(pointing)
    if len(frames) < 3:
        return None
    stars = list(zip(frames, map(_stars, _rough_images(reads[frames, :_READS])), strict=True))
    as_stored = _coincide([pointing.to_sky(frame, x, y) for frame, (x, y) in stars])
    mirrored = _coincide([pointing.to_sky(frame, reads.shape[-1] - 1 - x, y) for frame, (x, y) in stars])
    # A star votes if it has a match in one orientation that it lacks in the other.
    for_it = int((as_stored & ~mirrored).any(axis=1).sum())
    against = int((mirrored & ~as_stored).any(axis=1).sum())
    decisive = max(for_it, against) >= max(_FEWEST_VOTES, _MAJORITY * min(for_it, against))
    return for_it > against if decisive else None


def _fluctuation_signs(cube: np.ndarray) -> np.ndarray:
    """Whether each pixel rose or fell since the DCE before, by more than its frame did; 0 where unknown."""
    change = np.diff(cube, axis=0)
    change[change == 0] = np.nan
    return np.nan_to_num(np.sign(change - nanmedian(change.reshape(len(change), -1), axis=1)[:, None, None]))


def mirrored_against(reads: np.ndarray, archive: ArchiveFrames) -> bool | None:
    """Whether the raw frames are the mirror image of their BCDs; None if neither way fits better.

    A DCE and its BCD share their noise as well as their sources, so this works on blank sky.
    """
    rows = np.flatnonzero(archive.present)
    rows = rows[:: len(rows) // min(_SAMPLED_PIXELS // archive.dead.size, _MOST_SAMPLED_DCES) + 1]
    ours = _fluctuation_signs(_rough_rates(reads[rows]))
    theirs = _fluctuation_signs(archive.sci[rows])
    votes = (ours[..., ::-1] - ours) * theirs
    sigma = votes.sum() / max(np.sqrt(np.square(votes).sum()), 1)
    return None if abs(sigma) < _DECISIVE_SIGMA else bool(sigma > 0)
