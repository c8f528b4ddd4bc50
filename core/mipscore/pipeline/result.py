"""The outcome of a reduction."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipscore.pipeline.export import choose_products, export
from mipscore.pipeline.reduced import Reduced

if TYPE_CHECKING:
    from astropy.wcs import WCS


class Result(Reduced):
    """What `mipscore.reduce` returns. Only the members below and `write` are public.

    Attributes
    ----------
    sci, err : numpy.ndarray
        The mosaic (y, x) and its 1σ uncertainty, in MJy/sr. NaN where nothing was measured.
    cov : numpy.ndarray
        (y, x): the number of frames on each pixel, with fractions.
    wcs : astropy.wcs.WCS
        The mosaic's coordinates.
    warnings : list of str
        Sentences on whatever may make the result wrong.
    recipe : Recipe
        Every setting and hand edit, which together reproduce the result.
    spectrum
        In SED mode: `wavelength` (µm), `flux.value` and `flux.error` (Jy if `calibrated`). Otherwise None.
    total_power
        In Total Power mode: `brightness`, `error` and `calibration_error`, in MJy/sr. Otherwise None.
    """

    @property
    def sci(self) -> np.ndarray:
        return self.sky.mosaic.sci

    @property
    def err(self) -> np.ndarray:
        return self.sky.mosaic.err

    @property
    def cov(self) -> np.ndarray:
        return self.sky.mosaic.cov

    @property
    def wcs(self) -> "WCS":
        return self.sky.mosaic.grid.wcs

    def write(self, folder: Path | str, overwrite: bool = False, per_dce: bool = False) -> list[Path]:
        """Write the products, all or none.

        Parameters
        ----------
        folder
            It is made if need be.
        overwrite
            Whether to replace files that exist. Otherwise they raise `InputError`.
        per_dce
            Whether to add an image, an uncertainty and a mask for each DCE, as MOPEX takes them.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        return export([self], Path(folder), overwrite, choose_products(per_dce=per_dce))

    def __repr__(self) -> str:
        return f"<Result {self.observation.name}: {len(self.observation)} DCEs>"
