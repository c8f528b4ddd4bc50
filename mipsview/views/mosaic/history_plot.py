"""One detector pixel's differences from the mosaic, with the signatures that were fitted to them."""

from typing import Any

import numpy as np

from mipscore.analysis.sky.trace import History
from mipsview.widgets.plotting.plot import Plot

_ROLES = "orange", "purple", "cyan", "green"


class PixelHistoryPlot(Plot):
    def __init__(self) -> None:
        super().__init__("Time (s)", "Pixel − mosaic (MJy/sr)")
        self.times = self.differences = np.empty(0)
        self.add_line()
        self._now = self.add_line("on screen", "red", vertical=True)
        self.points = self.add_points("measured", "faint", "o", 3)
        self._outliers = self.add_points("outlier", "red", "x", 7)
        self.removed = self.add_curve("all removed", "accent", 1)
        self.signatures: dict[str, Any] = {}
        self._range = (-1.0, 1.0)

    def show_history(self, history: History, times: np.ndarray) -> None:
        self.times = times
        self.differences = history.difference
        known = np.isfinite(history.difference)
        for points, which in ((self.points, known & ~history.outlier), (self._outliers, known & history.outlier)):
            points.setData(times[which], history.difference[which])
        self.points.setSize(3 if known.sum() > 100 else 6)
        for name in history.signatures:
            if name not in self.signatures:
                place = len(self.signatures)
                role = _ROLES[place % len(_ROLES)]
                self.signatures[name] = self.add_curve(
                    name, role, 1.5 if place == 0 else 1, dashed=place >= len(_ROLES)
                )
        fitted = {name: values for name, values in history.signatures.items() if values[known].any()}
        for name, curve in self.signatures.items():
            curve.setData(*((times[known], fitted[name][known]) if name in fitted else ([], [])))
        # The sum is drawn only if it says more than its parts.
        adds = not any(np.allclose(history.removed[known], each[known], atol=1e-3) for each in fitted.values())
        self.removed.setData(
            *((times[known], history.removed[known]) if adds and history.removed[known].any() else ([], []))
        )
        if known.any():
            low, high = np.percentile(history.difference[known], [2, 98])
            self._range = low - (high - low) * 0.3 - 1e-6, high + (high - low) * 0.3 + 1e-6

    def mark(self, time: float) -> None:
        self._now.setValue(time)

    def zoom_to_fit(self) -> None:
        """To the bulk of the differences, which a few hits would flatten."""
        self.view_box.enableAutoRange(x=True)
        self.view_box.setYRange(*self._range, padding=0)
