"""The outcome of a reduction."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipscore.errors import InputError
from mipscore.pipeline.export import choose_products, export, provenance
from mipscore.pipeline.reduced import Reduced

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from astropy.wcs import WCS


class Result(Reduced):
    """What `mipscore.reduce` returns. Only the members below, `to_ccddata` and `write` are public.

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

    def to_ccddata(self) -> "CCDData":
        """A copy of the mosaic, for photutils, reproject and ccdproc.

        Returns
        -------
        astropy.nddata.CCDData
            In MJy/sr, with `err` as a `StdDevUncertainty`, a mask that is true where nothing was measured, the WCS,
            and the exported header as `meta`.

        Raises
        ------
        InputError
            In SED mode, which makes no mosaic.
        """
        from astropy.nddata import CCDData, StdDevUncertainty

        if self.observation.mode == "sed":
            raise InputError(f"{self.observation.origin}: SED data make no mosaic; use the result's spectrum")
        return CCDData(
            self.sci.copy(),
            unit="MJy/sr",
            uncertainty=StdDevUncertainty(self.err, copy=True),
            mask=np.isnan(self.sci),
            wcs=self.wcs.deepcopy(),
            meta=provenance(self, "mosaic"),
        )

    def write(
        self,
        folder: Path | str,
        overwrite: bool = False,
        per_dce: bool = False,
        *,
        split: bool = False,
        report: bool = False,
    ) -> list[Path]:
        """Write the products, all or none.

        Parameters
        ----------
        folder
            It is made if need be.
        overwrite
            Whether to replace files that exist. Otherwise they raise `InputError`.
        per_dce
            Whether to add an image, an uncertainty and a mask for each DCE, as MOPEX takes them.
        split
            Whether to add the mosaic's image, uncertainty and coverage as three files, as Montage and SWarp take them.
        report
            Whether to add an HTML page with the checks, the warnings and what to cite.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        chosen = choose_products(per_dce=per_dce, split=split, report=report)
        return export([self], Path(folder), overwrite=overwrite, chosen=chosen)

    def __repr__(self) -> str:
        return f"<Result {self.observation.name}: {len(self.observation)} DCEs>"
