"""One ramp in three plots: its reads and fit, the residuals, and the significance of a jump before each read."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPointF, QRectF, pyqtSignal
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from mipscore.analysis.ramp_detail import RampDetail
from mipscore.instrument.flags import READ_FLAG_LABELS, JumpKind, ReadFlag
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.plotting.plot import FramedPlot, span
from mipsview.widgets.plotting.saving import Rows
from mipsview.widgets.theme import SERIES, theme

# Role, symbol and whether it is filled. Missing reads have no value, and are drawn along the bottom.
_READ_FLAG_STYLES = {
    ReadFlag.USED: ("accent", "o", True),
    ReadFlag.RESET: ("muted", "o", False),
    ReadFlag.STIM_WINDOW: ("muted", "s", False),
    ReadFlag.BIAS_BOOST: ("muted", "h", False),
    ReadFlag.OFF_THE_LINE: ("muted", "d", False),
    ReadFlag.FILE_FLAGGED: ("purple", "s", False),
    ReadFlag.AFTER_HIT: ("orange", "d", False),
    ReadFlag.SHORT_SEGMENT: ("purple", "p", False),
    ReadFlag.SPIKE: ("red", "star", False),
    ReadFlag.SATURATED: ("red", "t1", False),
    ReadFlag.LOW: ("red", "t", False),
    ReadFlag.MISSING: ("muted", "+", True),
    ReadFlag.HAND_MASKED: ("hand", "x", True),
}


class _Event(StrEnum):
    """The kinds of jump that are marked on a ramp."""

    JUMP = "jump"
    READOUT = "readout jump"
    IN_RESET = "hit, seen in the reset level"
    ADDED = "jump added by hand"
    VETOED = "jump vetoed"


_EVENTS = {
    _Event.JUMP: ("red", "t1", True),
    _Event.READOUT: ("purple", "t2", True),
    _Event.IN_RESET: ("red", "t3", True),
    _Event.ADDED: ("hand", "d", True),
    _Event.VETOED: ("hand", "t", False),
}
_AXIS_WIDTH = 58
_MOST_LABELS = 8
_ANCHORS = (1.03, 0.9), (-0.05, 0.1), (-0.05, 0.9), (1.03, 0.1)
"""Where a jump's label may stand, as fractions of its size. A rising ramp leaves the first two clear."""


@dataclass(frozen=True, eq=False)
class Overlay:
    """Another version of the ramp, or another pixel's."""

    name: str
    reads: np.ndarray | None = None
    model: np.ndarray | None = None
    residual: np.ndarray | None = None


def _join_pieces(pieces: Sequence[tuple[Any, Any]]) -> np.ndarray:
    """x and y for one curve that is drawn in pieces."""
    return np.hstack([np.empty((2, 0)), *(np.append([x, y], [[x[-1]], [np.nan]], axis=1) for x, y in pieces)])


def _read_axis_label(time: np.ndarray) -> str:
    steps = np.diff(time)
    if not len(steps):
        return "Read"
    if _is_even(time):
        return f"Read ({steps[0]:.3g} s apart)"
    return f"Read (unevenly spaced: {steps.min():.3g} to {steps.max():.3g} s apart)"


def _is_even(time: np.ndarray) -> bool:
    steps = np.diff(time)
    return bool(np.ptp(steps) <= 1e-3 * steps[0])


def _event_of(jump: Any, ramp: RampDetail) -> _Event:
    if jump["hand"]:
        return _Event.ADDED
    if jump["kind"] == JumpKind.READOUT:
        return _Event.READOUT
    return (
        _Event.IN_RESET
        if jump["kind"] == JumpKind.JUMP and ramp.read_flags[jump["read"] - 1] == ReadFlag.RESET
        else _Event.JUMP
    )


def _levels_before(ramp: RampDetail, shown: np.ndarray) -> np.ndarray:
    """Where a jump before each read rises from. A hit in the rejected reads has no step: the ramp starts too high."""
    before = np.append(shown[0], shown[:-1])
    for jump in ramp.jumps:
        if _event_of(jump, ramp) == _Event.IN_RESET:
            before[jump["read"]] = shown[jump["read"]] - jump["dn"]
    return before


class _ReadPlot(FramedPlot):
    """x is the read, from 1. Its CSV file holds the whole ramp."""

    pointed = pyqtSignal(float)
    """x under the pointer; NaN once it has left."""

    def __init__(self, y_label: str) -> None:
        super().__init__("", y_label)
        self.ramp: RampDetail | None = None
        self.view_box.reports = True
        self.view_box.setMouseEnabled(y=False)
        self.plot_item.getAxis("left").setWidth(_AXIS_WIDTH)
        self.plot_item.getAxis("bottom").setStyle(showValues=False)
        band = self.band = pg.LinearRegionItem(movable=False, pen=pg.mkPen(None))
        band.setZValue(-20)
        self.add_item(band, "", lambda: band.setBrush(theme().colour("accent", 45)), bounds=False).hide()
        self.scene().sigMouseMoved.connect(self._on_move)

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self.pointed.emit(np.nan)

    def rows(self) -> Rows:
        heads = "time (s)", "raw (DN)", "corrected (DN)", "fit (DN)", "residual (DN)", "jump before it (sigma)"
        yield "read", *heads, "fate"
        if ramp := self.ramp:
            columns = ramp.time, ramp.raw, ramp.corrected, ramp.model, ramp.residual, ramp.significance
            for read, read_flag in enumerate(ramp.read_flags):
                yield read + 1, *(column[read] for column in columns), READ_FLAG_LABELS[ReadFlag(read_flag)]

    def _on_move(self, position: QPointF) -> None:
        inside = self.view_box.sceneBoundingRect().contains(position)
        self.pointed.emit(self.view_box.mapSceneToView(position).x() if inside else np.nan)


class _OverlayItems:
    def __init__(self, plots: "RampPlots", role: str, symbol: str) -> None:
        self.reads = plots.reads.add_points("", role, symbol, 5, filled=False)
        self.model = plots.reads.add_curve("", role, 1.3, dashed=True)
        self.residual = plots.residuals.add_points("", role, symbol, 5, filled=False)
        self._plot = plots.reads
        for item in (self.reads, self.model, self.residual):
            item.setZValue(-8)

    def show(self, overlay: Overlay | None) -> None:
        overlay = overlay or Overlay("")
        series = (self.reads, overlay.reads), (self.model, overlay.model), (self.residual, overlay.residual)
        for item, values in series:
            item.setVisible(values is not None)
            if values is not None:
                known = np.isfinite(values) | (item is self.model)
                item.setData(np.flatnonzero(known) + 1.0, values[known])
        self._plot.legend.names[self.reads] = overlay.name
        self._plot.legend.names[self.model] = overlay.name if overlay.reads is None else ""


class RampPlots(QWidget):
    """Reads count from 0 in its signals and methods."""

    threshold_dragged = pyqtSignal(float, bool)
    """σ, and whether it is the upward threshold."""
    drag_finished = pyqtSignal()
    reads_chosen = pyqtSignal(int, int)
    pointed = pyqtSignal(object)
    """The read under the pointer, or None."""

    def __init__(self) -> None:
        super().__init__()
        self.reads = _ReadPlot("Signal (DN)")
        self.residuals = _ReadPlot("Resid. (DN)")
        self.significance = _ReadPlot("Jump (σ)")
        self.plots = self.reads, self.residuals, self.significance
        self.significance.plot_item.getAxis("bottom").setStyle(showValues=True)
        self._add_items()
        self._limits = (-8.0, 8.0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        for plot, share in zip(self.plots, (49, 19, 32), strict=True):
            layout.addWidget(plot, share)
            self._connect(plot)

    def _add_items(self) -> None:
        reads, residuals, significance = self.plots
        residuals.add_line()
        significance.add_line()
        self.read_flags = {
            read_flag: reads.add_points(
                READ_FLAG_LABELS[read_flag], role, symbol, 6 if read_flag == ReadFlag.USED else 8, filled=filled
            )
            for read_flag, (role, symbol, filled) in _READ_FLAG_STYLES.items()
        }
        self.kept = reads.add_points("unmasked by hand", "hand", "s", 11, filled=False)
        self.segments = reads.add_curve("segment", "green", 1.3)
        self.model = reads.add_curve("slope", "text", 1.3)
        for curve in (self.segments, self.model):
            curve.setZValue(-5)
        self.residual_points = residuals.add_points("", "accent", "o", 5)
        self.stems = significance.add_curve("", "faint", 2.5)
        self.candidates = {}
        self.events = {}
        self._rises = {}
        for name, (role, symbol, filled) in _EVENTS.items():
            self._rises[name] = reads.add_curve("", role, 1.2, dashed=True)
            self.events[name] = reads.add_points(name, role, symbol, 9, filled=filled)
            self.candidates[name] = significance.add_points("", role, symbol, 9, filled=filled)
        self.spikes = significance.add_points("", "red", "star", 9, filled=False)
        self.doubts = [
            plot.add_points("read in doubt" if plot is reads else "", "orange", "o", 16, filled=False)
            for plot in self.plots
        ]
        self.labels = [pg.TextItem(anchor=(1.0, 0.75)) for _ in range(_MOST_LABELS)]
        for label in self.labels:
            label.setFont(small_font())
            reads.add_item(label, bounds=False).hide()
        self._labelled: list[Any] = []
        self._heights = np.empty(0)
        for signal in (reads.view_box.sigRangeChanged, reads.view_box.sigResized):
            signal.connect(self._place_labels)
        self.upward_line = significance.add_line("", "orange", movable=True)
        self.downward_line = significance.add_line("", "orange", movable=True)
        self._line_labels = []
        for line, anchor in ((self.upward_line, (1, 0.85)), (self.downward_line, (1, 0.15))):
            line.setToolTip("Drag to change the threshold")
            line.sigDragged.connect(self._on_threshold)
            line.sigPositionChangeFinished.connect(self.drag_finished)
            label = pg.InfLineLabel(line, "", position=0.998, anchors=[anchor, anchor])
            label.setFont(small_font())
            self._line_labels.append(label)
        styles = {"raw": ("muted", "x"), "step": ("orange", "s"), "fitter": ("purple", "d")}
        self.overlays = {key: _OverlayItems(self, *style) for key, style in styles.items()}
        self.overlays |= {f"pin {index}": _OverlayItems(self, *style) for index, style in enumerate(SERIES)}

    def _connect(self, plot: _ReadPlot) -> None:
        shift = 0.5 if plot is self.significance else 1.0  # a significance lies half a read before its read

        def choose(first: float, last: float) -> None:
            self.reads_chosen.emit(*sorted((round(first - shift), round(last - shift))))

        plot.clicked.connect(lambda x, _: choose(x, x))
        plot.view_box.dragged.connect(lambda start, now, _: choose(start.x(), now.x()))
        plot.pointed.connect(lambda x: self.pointed.emit(round(x - shift) if np.isfinite(x) else None))
        plot.view_box.sigXRangeChanged.connect(lambda _, limits: self._share_range(plot, limits))

    def _share_range(self, source: _ReadPlot, limits: list[float]) -> None:
        for plot in self.plots:
            if plot is not source and plot.view_box.viewRange()[0] != list(limits):
                plot.view_box.setXRange(*limits, padding=0)

    def zoom_to_fit(self) -> None:
        for plot in self.plots:
            plot.zoom_to_fit()

    def show_reads_chosen(self, reads: tuple[int, int] | None) -> None:
        for plot in self.plots:
            plot.band.setVisible(reads is not None)
            if reads is not None:
                plot.band.setRegion((reads[0] + 0.5, reads[1] + 1.5))

    def show_unfitted(self, ramp: RampDetail) -> None:
        self.show_ramp(ramp, {}, dead=True)
        self.reads.set_title("")
        self._label_reads(True)

    def show_ramp(
        self, ramp: RampDetail, overlays: dict[str, Overlay], *, dead: bool = False, doubtful_read: int | None = None
    ) -> None:
        number = np.arange(len(ramp.time)) + 1.0
        values = ramp.raw if dead else ramp.corrected
        x_range = (0.3, len(number) + 0.7)
        others = [each.reads for each in overlays.values() if each.reads is not None]
        y_range = span(values, _levels_before(ramp, values), *others, above=0.12)
        read_flags = np.where(np.isfinite(values), ReadFlag.RESET, ramp.read_flags) if dead else ramp.read_flags
        shown = np.where(np.isfinite(values), values, y_range[0] + 0.04 * (y_range[1] - y_range[0]))
        for read_flag, points in self.read_flags.items():
            self._put(points, number, shown, read_flags == read_flag)
        self.reads.legend.names[self.read_flags[ReadFlag.USED]] = "implied read" if ramp.implied else "used"
        self.reads.legend.names[self.read_flags[ReadFlag.RESET]] = (
            "raw read" if dead else READ_FLAG_LABELS[ReadFlag.RESET]
        )
        self._put(self.kept, number, shown, ramp.kept & (read_flags != ReadFlag.HAND_MASKED))
        self._show_fit(ramp, number)
        self._show_events(ramp, shown)
        self._show_doubt(ramp, shown, doubtful_read)
        self._put(self.residual_points, number, ramp.residual, np.isfinite(ramp.residual))
        for key, items in self.overlays.items():
            items.show(overlays.get(key))
        residuals = [each.residual for each in overlays.values() if each.residual is not None]
        self.reads.frame(x_range, y_range)
        self.residuals.frame(x_range, span(ramp.residual, -ramp.residual, *residuals, below=0.12, above=0.12))
        self.significance.frame(x_range, self._limits)
        self.significance.set_labels(x=_read_axis_label(ramp.time))
        for plot in self.plots:
            plot.ramp = ramp
            plot.set_placeholder("")
        if ramp.implied != self.residuals.isHidden():  # implied reads have no residuals, and were not searched
            self.residuals.setHidden(ramp.implied)
            self.significance.setHidden(ramp.implied)
        self._label_reads(ramp.implied)
        self._place_labels()
        self.reads.legend.refresh()  # left until the paint, it would ask for another

    def _label_reads(self, alone: bool) -> None:
        """The top plot needs an axis of its own when the bottom one is not drawn."""
        if alone != (axis := self.reads.plot_item.getAxis("bottom")).style["showValues"]:
            axis.setStyle(showValues=alone)
        self.reads.set_labels(x=self.significance.labels["bottom"] if alone else "")

    def show_thresholds(self, upward: float, downward: float, ramp: RampDetail, *, movable: bool) -> None:
        """Call it before `show_ramp`. The scale holds still while a line is dragged."""
        if movable and not (self.upward_line.moving or self.downward_line.moving):
            highest = min(span(ramp.significance, below=0, above=0)[1] + 1.5, 12.0)
            self._limits = -float(np.ceil(downward * 1.25 + 2.5)), float(np.ceil(max(downward * 1.25 + 2.5, highest)))
        texts = f"threshold {upward:.1f}σ up", f"{downward:.1f}σ down"
        lines = zip((self.upward_line, self.downward_line), self._line_labels, (upward, -downward), texts, strict=True)
        for line, label, value, text in lines:
            line.setVisible(movable)
            if movable:
                if label.color != (colour := theme().colour("orange")):
                    label.setColor(colour)
                if label.format != text:
                    label.setFormat(text)
                if not line.moving:
                    line.setValue(value)

    @staticmethod
    def _put(points: Any, x: np.ndarray, y: np.ndarray, wanted: Any) -> None:
        points.setData(x[wanted], y[wanted])

    def _show_fit(self, ramp: RampDetail, number: np.ndarray) -> None:
        own = []
        final = []
        for segment in ramp.segments:
            # Against the read's number, a line in time bends wherever the spacing changes.
            reads = [segment.start, segment.stop - 1] if _is_even(ramp.time) else np.arange(segment.start, segment.stop)
            elapsed = ramp.time[reads] - ramp.time[segment.start]
            own.append((number[reads], segment.zero_point + segment.slope * elapsed))
            final.append((number[reads], ramp.model[reads]))
        self.segments.setData(*_join_pieces([] if ramp.implied else own))
        self.model.setData(*_join_pieces(final))

    def _clipped(self, significance: np.ndarray) -> np.ndarray:
        margin = 0.08 * (self._limits[1] - self._limits[0])
        return np.clip(significance, self._limits[0] + margin, self._limits[1] - margin)

    def _show_doubt(self, ramp: RampDetail, shown: np.ndarray, read: int | None) -> None:
        """Ring the read, its residual, and the significance of a jump before it."""
        number = np.arange(len(shown)) + 1.0
        places = (number, shown), (number, ramp.residual), (number - 0.5, self._clipped(ramp.significance))
        for rings, (x, y) in zip(self.doubts, places, strict=True):
            self._put(rings, x, y, (np.arange(len(shown)) == read) & np.isfinite(y))

    def _show_events(self, ramp: RampDetail, shown: np.ndarray) -> None:
        between = np.arange(len(shown)) + 0.5
        before = _levels_before(ramp, shown)
        clipped = self._clipped(ramp.significance)
        tested = np.flatnonzero(np.isfinite(clipped))
        self.stems.setData(np.repeat(between[tested], 2), np.outer(clipped[tested], [0, 1]).ravel(), connect="pairs")
        steps = ramp.jumps[ramp.jumps["kind"] != JumpKind.SPIKE]
        for name, points in self.events.items():
            reads = [int(each["read"]) for each in steps if _event_of(each, ramp) == name]
            reads = np.flatnonzero(ramp.vetoed).tolist() if name == _Event.VETOED else reads
            self._put(points, between, (before + shown) / 2, reads)
            self._put(self.candidates[name], between, np.nan_to_num(clipped), reads)
            self._rises[name].setData(*_join_pieces([([between[k]] * 2, [before[k], shown[k]]) for k in reads]))
        self._put(self.spikes, between, clipped, ramp.jumps["read"][ramp.jumps["kind"] == JumpKind.SPIKE])
        largest = ramp.jumps[np.argsort(-np.abs(ramp.jumps["sigma"]))][:_MOST_LABELS]
        self._labelled = self.labels[: len(largest)]
        self._heights = shown
        for label in self.labels[len(largest) :]:
            label.hide()
        for label, jump in zip(self.labels, largest, strict=False):
            read = jump["read"]
            height = shown[read] if jump["kind"] == JumpKind.SPIKE else (before[read] + shown[read]) / 2
            text = f"{jump['dn']:+.0f} DN, {abs(jump['sigma']):.1f}σ".replace("-", "−")
            name = _event_of(jump, ramp)
            text = f"starts {text.replace(' DN', ' DN high').lstrip('+')}" if name == _Event.IN_RESET else text
            if (text, colour := theme().colour(_EVENTS[name][0])) != (label.toPlainText(), label.color):
                label.setText(text, colour)
            label.setPos(between[read], height)

    def _place_labels(self) -> None:
        """The most significant jump chooses first. A label that would cover another, or reads, waits for a zoom."""
        if not self._labelled:
            return
        box = self.reads.view_box
        taken = list[QRectF]()
        origin = box.mapFromView(QPointF(0, 0))
        unit = box.mapFromView(QPointF(1, 1))
        x = origin.x() + (unit.x() - origin.x()) * np.arange(1, len(self._heights) + 1)
        y = origin.y() + (unit.y() - origin.y()) * self._heights
        for label in self._labelled:
            at = box.mapFromView(label.pos())
            size = label.textItem.boundingRect().size()
            free = []
            for anchor in _ANCHORS:
                place = QRectF(at - QPointF(anchor[0] * size.width(), anchor[1] * size.height()), size)
                place.adjust(2, 3, -2, -3)  # the text's own margin
                covered = np.sum((x > place.left()) & (x < place.right()) & (y > place.top()) & (y < place.bottom()))
                if box.rect().contains(place) and not any(map(place.intersects, taken)) and not (taken and covered > 1):
                    free.append((covered, anchor, place))
            label.setVisible(bool(free))
            if free:
                _, anchor, place = min(free, key=lambda each: each[0])
                taken.append(place)
                if anchor != tuple(label.anchor):
                    label.setAnchor(anchor)

    def _on_threshold(self, line: Any) -> None:
        upward = line is self.upward_line
        self.threshold_dragged.emit(line.value() if upward else -line.value(), upward)
