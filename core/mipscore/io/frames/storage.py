"""Turn the numbers in a raw file into the unsigned 16-bit values that an observation keeps."""

from dataclasses import dataclass, replace

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.observation import MISSING
from mipscore.io.fits.header import Header, number
from mipscore.io.import_settings import ImportSettings

_HALF = 32768
_RANGE = 65536
# Dead readouts, bias-boost frames, placeholders and ADC limits, under either storage.
_UNINFORMATIVE = (0, _HALF - 1, _HALF, _RANGE - 1)


@dataclass(frozen=True)
class Storage:
    """How a set of files holds its numbers. `offset` is added to the value that the header gives."""

    scale: float
    zero: float
    blank: float | None
    offset: int
    is_sur: bool
    missing_value: str

    def decode(self, stored: np.ndarray) -> tuple[np.ndarray, int]:
        """(plane, ..., y, x) as uint16, and the number of reads that were marked as missing."""
        if stored.dtype.itemsize == 2 and self.scale == 1 and self.zero.is_integer():
            # Sums wrap at 65536, so signed and unsigned numbers with the same bits come out the same.
            values = stored.view(">u2").astype(np.uint16)
            values += np.uint16((int(self.zero) + self.offset) % _RANGE)
            missing = self._marked(stored, values)
        else:
            with np.errstate(all="ignore"):
                exact = np.round(stored.astype(float) * self.scale + self.zero)
            valid = (exact >= -_HALF) & (exact < _RANGE)
            values = ((np.where(valid, exact, 0) + self.offset) % _RANGE).astype(np.uint16)
            marked = self._marked(stored, values)
            missing = ~valid if marked is None else ~valid | marked
        if missing is None:
            return values, 0
        values[missing] = MISSING
        return values, int(np.count_nonzero(missing))

    def _marked(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        marked = None
        if self.missing_value == "auto":
            marked = self._placeholder_rows(stored, values)
        elif self.missing_value != "none":
            marked = values == (int(self.missing_value) + self.offset) % _RANGE
        if self.blank is not None and stored.dtype.kind != "f":
            # Writers of unsigned data often give BLANK as it is after BZERO.
            unsigned = stored.dtype.itemsize == 2 and self.blank >= _HALF
            blank = stored == (self.blank - (self.zero or _RANGE) if unsigned else self.blank)
            marked = blank if marked is None else marked | blank
        return marked

    def _placeholder_rows(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Whole rows of −1. A lone −1 is a legal value."""
        if not (stored[..., 0] == -1).any():
            return None
        rows = (stored == -1).all(axis=-1)
        if self.is_sur:
            # A dark row can have slopes of −1, but not differences of −1 too.
            rows[:] = rows.all(axis=0)
        elif (int(self.zero) + self.offset) % _RANGE == 0:
            # Here −1 is also the top of the range, where a row stays once it has climbed there.
            for plane in range(1, len(rows)):
                rows[plane] &= rows[plane - 1] | (np.median(values[plane - 1], axis=-1) < _HALF)
        return np.broadcast_to(rows[..., None], stored.shape)


def storage_cards(header: Header) -> tuple[float, float, float | None]:
    """BSCALE, BZERO and BLANK."""
    blank = number(header, "BLANK", np.inf)
    return number(header, "BSCALE", 1.0), number(header, "BZERO", 0.0), None if blank == np.inf else blank


def detect_storage(
    header: Header, cubes: list[np.ndarray], array: Array, *, is_sur: bool, settings: ImportSettings
) -> Storage:
    """From a few DCEs as stored. Ramps start low in the range, and on-board slopes lie near zero."""
    storage = Storage(*storage_cards(header), array.zero, is_sur, settings.missing_value)
    shifted = settings.storage == "shifted"
    if settings.storage == "auto" and not (array.is_ge and storage.zero):
        early = np.concatenate([storage.decode(cube[:3])[0].ravel() for cube in cubes])
        early = early[~np.isin(early, _UNINFORMATIVE)]
        if early.size and is_sur:
            shifted = np.median(np.abs(early.astype(int) - _HALF)) > 0.75 * _HALF
        elif early.size:
            shifted = np.percentile(early, 25) > _HALF
    return replace(storage, offset=(array.zero + _HALF) % _RANGE) if shifted else storage
