"""What a file of ramps from another instrument says of them."""

from dataclasses import dataclass

import numpy as np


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
