"""The mosaic before and after, what was removed, and what the last change did, all on the same sky."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from PyQt6.QtWidgets import QComboBox, QGridLayout, QHBoxLayout, QVBoxLayout, QWidget

from mipscore.analysis.self_calibration import is_on
from mipscore.analysis.sky.maps import SkyMap, plan_changes
from mipscore.mosaic.redundancy.findings import LARGE_SCALE
from mipscore.mosaic.selfcal.findings import TITLES
from mipscore.pipeline.result import Result
from mipsview.document.document import Document
from mipsview.views.mosaic.pane import SkyPane
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label
from mipsview.widgets.plotting import scaling

_PANES = {
    "before": "Before (MJy/sr)",
    "after": "After (MJy/sr)",
    "removed": "Removed: before − after (MJy/sr)",
    "change": "Last change: now − earlier (MJy/sr)",
}
_DIFFERENCES = "removed", "change"
_NO_CHANGE = "Switch a term off or on to see here what that does to the mosaic."


@dataclass(frozen=True, eq=False)
class _Pictures:
    result: Result
    images: dict[str, np.ndarray]
    """By the keys of `_PANES`, in MJy/sr. There may be no "change"."""
    changes: list[str]
    errors: str


def _describe_errors(result: Result) -> str:
    known = result.sky.uncertainty
    if known is None:
        return "Nothing was fitted, so the stated errors leave out the faults of the array."
    width = LARGE_SCALE * result.observation.array.fwhm
    text = (
        f"In the finished mosaic, structure wider than {width:.0f}″ is uncertain by {known.large_scale:.2g} MJy/sr "
        f"rms, and a tilt across the whole field by {known.tilt:.2g} MJy/sr rms"
    )
    if all(is_on(result.plan, fault) for fault in TITLES):
        return f"{text}."
    return f"{text}, not counting the terms that are switched off."


def _prepare(result: Result, previous: Result | None) -> _Pictures:
    sky = result.sky
    images = {"before": sky.before_image, "after": sky.mosaic.sci, "removed": sky.removed_image}
    changes = []
    if previous and previous.sky.mosaic.grid == sky.mosaic.grid:
        changes = plan_changes(previous.plan, result.plan)
        if changes:
            images["change"] = sky.mosaic.sci - previous.sky.mosaic.sci
    return _Pictures(result, images, changes, _describe_errors(result))


class Mosaics(QWidget):
    """The panes zoom and pan together. Before and after have one scale."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self._asked: object = None
        self._pictures: _Pictures | None = None
        self._scaled_for: object = None
        self._limits = (0.0, 1.0)
        self.panes = {name: SkyPane() for name in _PANES}
        self.errors = Label(wrap=True)
        self.readout = Label(role="muted", elide=True)
        self.limits_box = QComboBox(toolTip="Limits of Before and After", accessibleName="Limits of Before and After")
        self.limits_box.addItems(scaling.LIMITS)
        self.limits_box.currentIndexChanged.connect(self._draw)
        self._lay_out()
        self._link()
        document.observation_changed.connect(self._forget)

    def refresh(self) -> None:
        document = self._document
        result = document.result
        for pane in self.panes.values():
            pane.set_stale(document.stale)
        self.errors.set_role("faint" if document.stale else "text")
        if result is None:
            self._forget()
        elif result is not self._asked:
            self._asked = result
            work = partial(_prepare, result, document.previous_result)
            document.background.submit("self-calibration mosaics", work, self._take)

    def zoom_to_fit(self) -> None:
        for pane in self.panes.values():
            pane.canvas.zoom_to_fit()

    def _lay_out(self) -> None:
        grid = QGridLayout()
        grid.setSpacing(2)
        for place, (name, pane) in enumerate(self.panes.items()):
            pane.canvas.set_title(_PANES[name])
            pane.canvas.legend.names.clear()
            pane.choose_stretch("linear")
            pane.marks.setVisible(place == 0)  # one compass and scale bar serve all
            row, column = divmod(place, 2)
            grid.addWidget(pane, row, column)
            grid.setRowStretch(row, 1)
            grid.setColumnStretch(column, 1)
        below = QHBoxLayout()
        below.addWidget(self.readout, 1)
        below.addWidget(self.limits_box)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(self.errors)
        layout.addLayout(grid, 1)
        layout.addLayout(below)

    def _link(self) -> None:
        for pane in self.panes.values():
            pane.canvas.view_box.sigRangeChangedManually.connect(partial(self._follow, pane))
            pane.canvas.menu.actions()[0].triggered.connect(self.zoom_to_fit)
            pane.canvas.moved.connect(self._show_readout)
        before = self.panes["before"]
        after = self.panes["after"]
        before.recoloured.connect(partial(after.take_colours, before))
        after.recoloured.connect(partial(before.take_colours, after))

    def _follow(self, leader: SkyPane, *_: object) -> None:
        for pane in self.panes.values():
            if pane is not leader:
                pane.follow(leader)

    def _forget(self) -> None:
        self._asked = self._pictures = self._scaled_for = None
        self.errors.clear()
        self.zoom_to_fit()
        for pane in self.panes.values():
            pane.canvas.set_placeholder("The mosaic appears here when the reduction has finished.")

    def _take(self, pictures: _Pictures) -> None:
        if pictures.result is self._asked:
            self._pictures = pictures
            self.errors.setText(pictures.errors)
            self._draw()
            self._show_readout()

    def _draw(self) -> None:
        if (pictures := self._pictures) is None:
            return
        images = pictures.images
        # This scale stays while terms are switched, so that equal values go on looking alike.
        wanted = pictures.result.calibrated, self.limits_box.currentText()
        if wanted != self._scaled_for:
            self._scaled_for = wanted
            self._limits = scaling.find_limits(images["after"], self.limits_box.currentText())
        sky_map = SkyMap.of(pictures.result)
        blank = np.broadcast_to(np.float32(np.nan), sky_map.grid.shape)
        for name, pane in self.panes.items():
            symmetric = name in _DIFFERENCES
            image = images.get(name, blank)
            limits = scaling.find_limits(image, "99%") if symmetric else self._limits
            pane.show_sky(image, sky_map, "", limits, symmetric)
            pane.canvas.set_placeholder("" if name in images else _NO_CHANGE)

    def _show_readout(self, x: float = np.nan, y: float = np.nan) -> None:
        """The values under the pointer, or else what the last change was."""
        if (pictures := self._pictures) is None:
            self.readout.clear()
            return
        row = np.rint(y - 1)
        column = np.rint(x - 1)
        rows, columns = pictures.images["after"].shape
        if 0 <= row < rows and 0 <= column < columns:
            values = (f"{name} {with_error(each[int(row), int(column)], 0)}" for name, each in pictures.images.items())
            self.readout.setText(" · ".join(values) + " MJy/sr")
        else:
            self.readout.setText(f"Last change: {'; '.join(pictures.changes)}" if pictures.changes else "")
