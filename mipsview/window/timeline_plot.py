"""The timeline's plot. x is the DCE's place in time order, from 1, so that gaps between AORs take no room."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent

from mipscore.instrument.observation import Observation
from mipsview.widgets.dces import DcePlot
from mipsview.widgets.plotting.plot import span
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import theme

_KINDS = {
    "": ("", "accent", "o"),
    "on": ("on", "green", "t1"),
    "off": ("off", "purple", "s"),
    "dark": ("dark", "text", "d"),
}


class TimelinePlot(DcePlot):
    """A click or a drag chooses a DCE, and a drag with Shift a range. The signals count DCEs from 0."""

    chosen = pyqtSignal(int)
    range_chosen = pyqtSignal(int, int)
    """Where the drag began, and where it is."""

    def __init__(self) -> None:
        super().__init__("")
        self.setAccessibleName("Timeline")
        self.view_box.reports = True
        self.view_box.setMouseEnabled(y=False)
        self.plot_item.getAxis("left").setWidth(60)
        self.plot_item.layout.setContentsMargins(2, 0, 8, 0)
        self.points = {role: self.add_points(*style, size=4) for role, style in _KINDS.items()}
        self.stims = self.add_points("stim flash (off scale)", "orange", "t", 7)
        self.blank = self.add_points("no value", "muted", "+", 5)
        self.dropped = self.add_points("dropped by hand", "hand", "x", 7)
        self.by_hand = self.add_points("role set by hand", "hand", "o", 10, filled=False)
        legs = self.legs = pg.BarGraphItem(x0=[0], x1=[0], y0=0, height=0, pen=pg.mkPen(None))
        band = self.band = pg.LinearRegionItem(movable=False, pen=pg.mkPen(None))
        self.add_item(legs, "", lambda: legs.setOpts(brush=theme().colour("faint", 55))).setZValue(-30)
        self.add_item(band, "", lambda: band.setBrush(theme().colour("accent", 60))).setZValue(-20)
        self.aors = self.add_curve("new AOR", "text", 1, dashed=True)
        self.cursor_line = self.add_line("", "red", vertical=True)
        self._table: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None
        self._with_shift = False
        self.clicked.connect(self._on_pick)
        self.view_box.dragged.connect(self._on_drag)

    def show_dces(
        self,
        observation: Observation,
        values: np.ndarray | None,
        unit: str,
        dropped: np.ndarray,
        roles: np.ndarray,
        by_hand: np.ndarray,
    ) -> None:
        """Before there are `values`, the DCEs lie along the bottom."""
        dces = observation.dces
        number = np.arange(len(observation)) + 1.0
        stim = dces["stim"]
        waiting = values is None
        values = np.full(len(dces), np.nan) if values is None else values
        low, high = span(values[~stim], below=0.15, above=0.3 if stim.any() else 0.15)
        known = np.isfinite(values)
        y = np.where(stim, high - 0.1 * (high - low), np.where(known, values, low + 0.07 * (high - low)))
        for role, points in self.points.items():
            wanted = ~stim & (roles == role) & (known | waiting | (role != ""))
            points.setData(number[wanted], y[wanted], size=4 if len(dces) > 200 else 6)
        blank = ~stim & ~known & ~dropped & (roles == "") & (not waiting)
        for points, wanted in (
            (self.stims, stim),
            (self.blank, blank),
            (self.dropped, dropped),
            (self.by_hand, by_hand),
        ):
            points.setData(number[wanted], y[wanted])
        new_aor = np.diff(dces["aorkey"]) != 0
        edges = np.concatenate([[0], np.flatnonzero(new_aor | (np.diff(dces["expid"]) != 0)) + 1, [len(dces)]]) + 0.5
        self.legs.setVisible(len(edges) > 2)
        if len(edges) > 2:
            self.legs.setOpts(x0=edges[1:-1:2], x1=edges[2::2], y0=low, height=high - low)
        self.legend.names[self.legs] = "every other " + ("leg" if observation.mode == "scan" else "exposure")
        starts = np.flatnonzero(new_aor) + 1.5
        self.aors.setData(np.repeat(starts, 2), np.tile([low, high], len(starts)), connect="pairs")
        self.plot_item.getAxis("left").setStyle(showValues=not waiting)
        self.set_labels(y=unit)
        self.set_dces(dces, integrations=observation.exposure is not None)
        margin = 0.5 + 0.004 * len(dces)
        self.frame((1 - margin, len(dces) + margin), (low, high))
        self._table = dces, values, dropped, roles

    def show_selection(self, dce: int, chosen: tuple[int, int] | None) -> None:
        self.cursor_line.setValue(dce + 1)
        self.band.setVisible(chosen is not None)
        if chosen:
            self.band.setRegion((chosen[0] + 0.5, chosen[1] + 1.5))

    def rows(self) -> Rows:
        if self._integrations and self._table:
            dces, values, dropped, _ = self._table
            yield "integration", "time (s)", self.labels["left"], "dropped"
            yield from zip(range(1, len(dces) + 1), dces["time"], values, dropped, strict=True)
            return
        keys = ["aorkey", "expid", "dcenum", "time", "stim"]
        yield "AORKEY", "EXPID", "DCENUM", "time (s)", "stim", self.labels["left"], "dropped", "role"
        for row, *rest in zip(*self._table or (), strict=True):
            yield *(row[key] for key in keys), *rest

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._with_shift = bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
        super().mousePressEvent(event)

    def _on_pick(self, x: float, _: float) -> None:
        if self._with_shift:
            self.range_chosen.emit(round(self.cursor_line.value() - 1), round(x - 1))
        else:
            self.chosen.emit(round(x - 1))

    def _on_drag(self, start: QPointF, now: QPointF, _: bool) -> None:
        if self._with_shift:
            self.range_chosen.emit(round(start.x() - 1), round(now.x() - 1))
        else:
            self.chosen.emit(round(now.x() - 1))
