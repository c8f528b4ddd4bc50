"""Sizes beyond which input is refused before memory is set aside for it. All are well above real use."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mipscore.errors import InputError
from mipscore.spill import machine_memory, temporary_space

MAX_HEADER_BYTES = 2**20
MAX_ALL_HEADER_BYTES = 16 * 2**20
"""Of all the HDUs in one file."""
MAX_LAYERS = 8
"""A compressed file may unpack to this many times the limit on one of its images."""
MAX_FOLDER_DEPTH = 100
MAX_PLANES = 256
MAX_FILE_BYTES = 256 * 2**20
"""One DCE, calibrated frame or calibration file, unpacked."""
MAX_IMAGE_BYTES = 2 * 2**30
"""An image opened for comparison."""
MAX_STACK_BYTES = 16 * 2**30
MAX_ZIP_BYTES = 256 * 2**30

_PROGRAM_BYTES = 400e6
_BYTES_PER_DCE = 10e3
_WORK_BYTES = {24: 9, 70: 120, 160: 120}
"""Measured: what a default reduction holds at its peak for each pixel of each DCE, besides the input."""
_SPILLED_BYTES = 38
"""The same for the temporary files of a 24 µm reduction."""
_WAYS_OUT = (
    "reduce the AORs one by one with --each, or choose some of them with --set import.aorkeys=... or --band. "
    "To try anyway, set MIPSVIEW_MEMORY_GB"
)


class StackSize(NamedTuple):
    """The size of one observation, as its headers give it. Calibrated frames have no `planes`."""

    band: int
    dces: int
    planes: int
    pixels: int

    @property
    def input_bytes(self) -> float:
        return self.dces * (_BYTES_PER_DCE + self.pixels * (2 * self.planes or 10))

    @property
    def work_bytes(self) -> float:
        work = self.dces * self.pixels * _WORK_BYTES.get(self.band, 5)
        spilled = self.dces * self.pixels * _SPILLED_BYTES
        return work + (max(spilled - temporary_space(), 0) if self.band == 24 else 0)


def memory_needed(stacks: Sequence[StackSize]) -> float:
    """Bytes, roughly, to hold all the observations and to reduce the largest with the default settings."""
    held = sum(each.input_bytes for each in stacks)
    return _PROGRAM_BYTES + held + max((each.work_bytes for each in stacks), default=0)


def check_memory(stacks: Sequence[StackSize], name: str) -> None:
    """Refuse observations that this machine could not reduce, before their pixels are read."""
    needed = memory_needed(stacks)
    present = machine_memory()
    if needed > present:
        dces = sum(each.dces for each in stacks)
        fitting = int(dces * max(present - _PROGRAM_BYTES, 0) / (needed - _PROGRAM_BYTES or 1))
        raise InputError(
            f"{name}: its {dces:,} DCEs need about {needed / 1e9:.2f} GB of memory, and this machine has "
            f"{present / 1e9:.2f} GB, enough for about {fitting:,}; {_WAYS_OUT}"
        )


def too_large(size: float, limit: int) -> str:
    return f"needs {size / 2**20:,.0f} MiB, beyond the limit of {limit / 2**20:,.0f} MiB"


def allocate_stack(shape: tuple[int, ...], dtype: DTypeLike, name: str) -> np.ndarray:
    """Zeros for all the frames of the observation that starts with the file `name`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    cause = too_large(size, MAX_STACK_BYTES)
    if size <= MAX_STACK_BYTES:
        with contextlib.suppress(MemoryError):
            return np.zeros(shape, dtype)
        cause = "does not fit in memory"
    raise InputError(f"{name}: this observation of {shape[0]} frames {cause}; open fewer AORs at a time")
