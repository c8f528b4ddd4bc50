"""Two known faults of the Ge arrays that no step removes by default: the 160 µm blue leak and flux nonlinearity."""

import math
from typing import NamedTuple

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.robust import robust_std

LEAK = "blue_leak"
NONLINEAR = "nonlinear"
LINEAR_FLUX = {70: 1.0, 160: 2.0}
"""Jy of a point source. The Handbook gives the 160 µm figure; at 70 µm the loss is gradual, so it is a choice."""
LINEAR_BRIGHTNESS = {70: 70.0, 160: 30.0}
"""MJy/sr above the sky: about the peak of such a source."""
_LOSS = {70: "aperture fluxes fall by about 40% from 22 mJy to 17 Jy", 160: "a 4 Jy source reads 10–20% low"}
_LEAK = "the 160 µm blue leak makes a star, or anything hotter than 2000 K, about 15 times too bright"
_FAINTEST_PEAK = 0.7
"""MJy/sr: that of a 160 µm source at five times the confusion noise of 9.4 mJy (Frayer et al. 2009)."""
_LEAST_SIGMA = 8.0


class Caution(NamedTuple):
    flag: str
    """`LEAK` or `NONLINEAR`."""
    text: str


def _nonlinear(band: int, what: str) -> Caution:
    return Caution(NONLINEAR, f"{what}, where uncorrected flux nonlinearity matters: {_LOSS[band]}")


def source_cautions(
    band: int, flux: float, linearised: bool = False, compact: bool = True, peak: float = math.nan
) -> list[Caution]:
    """The cautions that apply to one measured source.

    Parameters
    ----------
    band
        24, 70 or 160; 0 for another instrument.
    flux
        Its total flux in Jy.
    linearised
        Whether a FLUXNL table was applied, as the header card FLUXNL says.
    compact
        False for an aperture many beams wide. Its flux then says nothing of the light on one pixel.
    peak
        Its brightest pixel, in MJy/sr above the sky, if that is known.
    """
    found = []
    if band == 160 and compact and flux > 0:
        found.append(Caution(LEAK, f"If this source is a star, its flux is wrong: {_LEAK}"))
    if band in LINEAR_FLUX and not linearised:
        if compact and flux > LINEAR_FLUX[band]:
            found.append(_nonlinear(band, f"This source is above {LINEAR_FLUX[band]:g} Jy"))
        elif peak > LINEAR_BRIGHTNESS[band]:
            found.append(_nonlinear(band, f"This source peaks {peak:.0f} MJy/sr above the sky"))
    return found


def _has_compact_source(excess: np.ndarray, beam: float) -> bool:
    """Whether any peak about one `beam` of pixels wide stands out from the noise and from its surroundings."""
    from scipy.ndimage import gaussian_filter, minimum_filter

    seen = np.isfinite(excess)
    filled = np.where(seen, excess, 0)
    share = seen.astype(np.float32)
    narrow, wide = (
        gaussian_filter(filled, width) / np.maximum(gaussian_filter(share, width), 1e-6) for width in (beam / 5, beam)
    )
    compact = (narrow - wide)[minimum_filter(seen, 3)]
    if not compact.size:
        return False
    scatter = float(robust_std(compact))
    # The two filters leave about two thirds of a point source's peak.
    return bool(compact.max() > max(_LEAST_SIGMA * scatter, _FAINTEST_PEAK * 2 / 3))


def mosaic_cautions(array: Array, sci: np.ndarray, pixel_size: float, linearised: bool = False) -> list[Caution]:
    """The cautions that apply to a mosaic (y, x) in MJy/sr, with pixels of `pixel_size` arcsec."""
    band = array.band
    found = []
    if band not in LINEAR_FLUX or not (values := sci[np.isfinite(sci)]).size:
        return []
    sky = float(np.median(values[:: values.size // 100000 + 1]))
    if band == 160 and _has_compact_source(sci - sky, array.fwhm / pixel_size):
        found.append(Caution(LEAK, f"The map has compact sources. Check that yours is not a star: {_LEAK}"))
    if not linearised and values.max() - sky > LINEAR_BRIGHTNESS[band]:
        found.append(_nonlinear(band, f"The map rises more than {LINEAR_BRIGHTNESS[band]:g} MJy/sr above the sky"))
    return found
