"""One point for each DCE, by its role."""

import numpy as np

from mipscore.calibration.combine import Combined
from mipscore.instrument.edits import only
from mipscore.instrument.roles import frame_roles
from mipsview.document.document import Document
from mipsview.widgets.plotting.plot import Plot

ROLE_NAMES = {"sed": {"on": "on source", "off": "off source"}, "total_power": {"on": "sky", "dark": "dark position"}}
_LOOKS = {"on": ("green", "t1"), "off": ("purple", "s"), "dark": ("text", "d"), "": ("muted", "x")}
"""As on the timeline."""


class LevelPlot(Plot):
    """A click selects the DCE."""

    def __init__(self, document: Document, y_label: str) -> None:
        super().__init__("Time (s)", y_label)
        self._document = document
        self._values = np.empty(0)
        self._bars = self.add_error_bars()
        self.points = {role: self.add_points("no role", *look, size=7) for role, look in _LOOKS.items()}
        self._by_hand = self.add_points("role set by hand", "hand", "s", 13, filled=False)
        self._selected = self.add_points("selected", "text", "o", 16, filled=False)
        self.clicked.connect(self._select)

    def show_levels(self, levels: Combined | None) -> None:
        document = self._document
        observation = document.observation
        edits = only(document.plan.edits, ("set_role",))
        time = observation.dces["time"]
        roles = frame_roles(observation, edits)
        self._values, errors = np.full((2, len(time)), np.nan) if levels is None else levels
        known = np.isfinite(self._values)
        self._bars.setData(x=time[known], y=self._values[known], height=2 * errors[known])
        for role, points in self.points.items():
            points.setData(time[known & (roles == role)], self._values[known & (roles == role)])
            self.rename(points, ROLE_NAMES[observation.mode].get(role, role or "no role"))
        edited = known & (roles != frame_roles(observation)) if edits else np.zeros(len(time), bool)
        self._by_hand.setData(time[edited], self._values[edited])
        selected = known & (np.arange(len(time)) == document.dce)
        self._selected.setData(time[selected], self._values[selected])

    def _select(self, x: float, y: float) -> None:
        time = self._document.observation.dces["time"]
        if len(self._values) == len(time) and (dce := self.nearest(x, y, time, self._values)) is not None:
            self._document.select(dce=dce)
