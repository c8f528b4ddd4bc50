"""What a file of ramps from another instrument says of them."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Amplifiers:
    """How the reference pixels track the drifts of the readout electronics."""

    channel: np.ndarray
    """(y, x) uint8 in C order: pixels with the same number drift together."""
    level_pixels: np.ndarray
    """(y, x): true for the reference pixels that measure the level of their channel."""
    side_pixels: tuple[slice, ...] = ()
    """The reference pixels at each end of a line, which measure the drift from line to line."""
    lines_are_rows: bool = True
    """Whether a line, which is read in one go, is a row or a column."""


@dataclass(frozen=True, eq=False)
class Exposure:
    """Each of its integrations is one DCE of the `Observation`, and each of its groups is one read."""

    instrument: str
    """Such as "JWST MIRI"."""
    times: np.ndarray
    """(read,), s: rising. For a group of several frames, the mean of their times."""
    gain: float
    """The instrument's usual value, in electrons per DN."""
    read_noise: float
    """The instrument's usual value for one frame, in DN."""
    frames_per_group: int = 1
    """The consecutive frames that are averaged into each read."""
    frame_time: float = 0.0
    """s between those frames."""
    scale: float = 1.0
    """DN per stored number."""
    saturation: float = np.inf
    """The usual level of saturation, in DN. Infinite if the file flags saturated reads itself."""
    quality: np.ndarray | None = None
    """(integration, read, y, x) uint8: the `ReadFlag` that the file gives each read."""
    reference: np.ndarray | None = None
    """(y, x): true for the reference pixels, which see no light."""
    amplifiers: Amplifiers | None = None
    no_reference_because: str = "there are no reference pixels"
    """Why `amplifiers` is None."""
    applied: tuple[str, ...] = ()
    """The corrections that the file has had, such as "dark"."""
    cards: dict[str, float | int | str | bool] = field(default_factory=dict)
    """Those of its header that the slopes file repeats."""
    stem: str = ""
    """The start of the names of its products."""
