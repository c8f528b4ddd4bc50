"""Markers on the pixels of the array that have a flag."""

import numpy as np

from mipscore.instrument.flags import Flag
from mipsview.widgets.plotting.image_canvas import ImageCanvas

_STYLES = {
    Flag.JUMP: ("jump", "red", "t1"),
    Flag.SPIKE: ("spike", "orange", "star"),
    Flag.READOUT_JUMP: ("readout jump", "purple", "t2"),
    Flag.SATURATED: ("saturated", "cyan", "s"),
    Flag.MISSING: ("missing reads", "blue", "+"),
    Flag.NO_SLOPE: ("no slope", "blue", "h"),
    Flag.POOR_FIT: ("no line fits", "purple", "p"),
    Flag.OUTLIER: ("outlier", "green", "o"),
    Flag.HAND_EDITED: ("edited by hand", "hand", "d"),
    Flag.HAND_DROPPED: ("dropped by hand", "hand", "x"),
}
_BY_HAND = Flag.HAND_EDITED | Flag.HAND_DROPPED
MOST_MARKS = 20_000
"""Of one flag. More would hide the picture, and take long to draw."""


class FlagMarks:
    """Where a flag has too many pixels, only those in view are marked, once the user has zoomed in far enough."""

    def __init__(self, canvas: ImageCanvas) -> None:
        self._canvas = canvas
        self.points = {
            flag: canvas.add_points(name, role, symbol, 7, bounds=False)
            for flag, (name, role, symbol) in _STYLES.items()
        }
        self._crowded: dict[Flag, np.ndarray] = {}
        """(y, x): true where the flag is set."""
        canvas.view_box.sigRangeChanged.connect(self._mark_in_view)

    def show(self, mask: np.ndarray, dead: np.ndarray, *, every_flag: bool) -> None:
        """Hand edits are always marked."""
        present = int(np.bitwise_or.reduce(mask, axis=None)) & (-1 if every_flag else _BY_HAND.value)
        self._crowded = {}
        for flag, points in self.points.items():
            flagged = (mask & flag.value > 0) & ~dead if present & flag.value else np.zeros((0, 0), bool)
            if np.count_nonzero(flagged) > MOST_MARKS:
                self._crowded[flag] = flagged
            else:
                y, x = np.nonzero(flagged)
                points.setData(x + 1, y + 1)
        self._mark_in_view()

    def _mark_in_view(self) -> None:
        (left, right), (bottom, top) = np.maximum(self._canvas.view_box.viewRange(), 1).astype(int)
        unmarked = []
        for flag, flagged in self._crowded.items():
            in_view = flagged[bottom - 1 : top + 1, left - 1 : right + 1]
            if np.count_nonzero(in_view) > MOST_MARKS:
                unmarked.append(f"“{_STYLES[flag][0]}”")
                self.points[flag].setData()
            else:
                y, x = np.nonzero(in_view)
                self.points[flag].setData(x + left, y + bottom)
        self._canvas.set_title(f"Zoom in to mark {', '.join(unmarked)}" if unmarked else "")
