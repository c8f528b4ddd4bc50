"""The outcome of reducing the ramps of another instrument."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mipscore.pipeline.export import export
from mipscore.pipeline.export_slopes import usable
from mipscore.pipeline.outcome import Outcome
from mipscore.ramps.slopes import RampFitter, Slopes


@dataclass(frozen=True, eq=False, repr=False)
class SlopeResult(Outcome):
    """What `mipscore.reduce` returns for the ramps of JWST or WFC3/IR. Only the members below and `write` are public.

    Attributes
    ----------
    sci, err : numpy.ndarray
        The slopes (integration, y, x) and their 1σ uncertainties, in DN/s, with no dark, linearity or flat applied.
        NaN where there is no slope, or where it was dropped by hand.
    warnings : list of str
        Sentences on whatever may make the result wrong.
    recipe : Recipe
        Every setting and hand edit, which together reproduce the result.
    """

    slopes: Slopes
    fitter: RampFitter

    @cached_property
    def sci(self) -> np.ndarray:
        return usable(self.slopes.slope, self.slopes.mask)

    @cached_property
    def err(self) -> np.ndarray:
        return usable(self.slopes.error, self.slopes.mask)

    def write(self, folder: Path | str, overwrite: bool = False) -> list[Path]:
        """Write the slopes file and the recipe, both or neither.

        Parameters
        ----------
        folder
            It is made if need be.
        overwrite
            Whether to replace files that exist. Otherwise they raise `InputError`.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        return export([self], Path(folder), overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<SlopeResult {self.observation.name}: {len(self.observation)} integrations>"
