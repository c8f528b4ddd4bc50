"""The mosaic itself: one layer of it, alone or compared with A."""

from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np
from PyQt6.QtCore import QTimer, pyqtSignal
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from mipscore.frontend.analysis import COADDED_LAYERS, MJY_PER_SR, Layer, SkyMap
from mipscore.frontend.observations import nanmedian
from mipsview.document.document import Document
from mipsview.views.mosaic.pane import SkyPane
from mipsview.widgets.plotting.scaling import find_limits, quantise

LAYERS: dict[Layer, str] = {
    "image": "Surface brightness (MJy/sr)",
    "uncertainty": "Uncertainty (MJy/sr)",
    "coverage": "Coverage (frames)",
    "removed": "Removed (MJy/sr)",
    "before": "Before removal (MJy/sr)",
    "halves": "Earlier − later half, over 2 (MJy/sr)",
}
AROUND_ZERO = ("removed", "halves")
_SCALED_AS: dict[Layer, Layer] = {"before": "image"}
"""Before and after share their limits, so that they can be compared by eye."""
BLINK_MS = 600

_A_TITLE = "A      "
"""About as wide as "Now", so that the two legends wrap alike."""
_LIMITS = {"image": "99.5%", "coverage": "min-max", "uncertainty": "95%"}
_SKY_GREY = 70
"""Of 255: bright enough for stripes and noise to show."""


class CompareMode(Enum):
    """How the current mosaic is compared with A, the pinned result or opened image."""

    NOW = "Now"
    ONLY_A = "A"
    BLINK = "Blink"
    SIDE_BY_SIDE = "Side by side"
    DIFFERENCE = "Difference"


def _sky_stretch(image: np.ndarray) -> str:
    """The stretch that brings the sky nearest to a dark grey, however bright the sources are."""
    sky = nanmedian(image.ravel()[:: image.size // 50_000 + 1]).reshape(1)
    limits = find_limits(image, _LIMITS["image"])
    return min(("linear", "asinh", "log"), key=lambda each: abs(int(quantise(sky, limits, each)[0]) - _SKY_GREY))


@dataclass(frozen=True, eq=False)
class MosaicLayers:
    """One layer of the current map and of A, both on the current grid."""

    current: SkyMap
    reference: SkyMap | None
    layer: Layer
    now: np.ndarray
    then: np.ndarray | None = None
    difference: np.ndarray | None = None
    problem: str = ""
    """Why A shows nothing."""

    @property
    def difference_label(self) -> str:
        return "Now − A (" + LAYERS[self.layer].partition("(")[2]

    @property
    def comparable(self) -> bool:
        return self.reference is not None and self.reference.unit == MJY_PER_SR


def _prepare(current: SkyMap, reference: SkyMap | None, layer: Layer, last: MosaicLayers | None) -> MosaicLayers:
    now = current.layer(layer)
    if reference is None:
        return MosaicLayers(current, None, layer, now)
    same = last is not None and (last.reference, last.layer, last.current.grid) == (reference, layer, current.grid)
    then = last.then if same and last and last.then is not None else reference.layer_on(layer, current.grid)
    problem = ""
    if not np.isfinite(then).any():
        has_layer = np.isfinite(reference.layer(layer)).any()
        problem = "A shows another part of the sky." if has_layer else f"A has no {layer} layer."
    return MosaicLayers(current, reference, layer, now, then, now - then, problem)


class MosaicDisplay(QWidget):
    """`main` shows the current mosaic, or whatever takes its place; `beside` shows A next to it."""

    changed = pyqtSignal()
    """`shown` is new."""
    opened = pyqtSignal()
    """Other files are open, rather than another band of the same ones."""
    restyled = pyqtSignal()
    """The user chose other limits or another stretch: call `refresh`."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document = document
        self.layer: Layer = "image"
        self.mode = CompareMode.NOW
        self.shown: MosaicLayers | None = None
        self.picked: tuple[float, float] | None = None
        """RA and Dec of the sky pixel last clicked."""
        self.references: dict[str, SkyMap] = {}
        """A, by the name of the observation."""
        self.main, self.beside = self.panes = SkyPane(), SkyPane()
        self._current: SkyMap | None = None
        self._scales: dict[tuple[str, str], tuple[str, str]] = {}
        self._inputs = document.observation.inputs if document.is_open else None
        self._drawn: object = None
        self._limits = (0.0, 1.0)
        self._blinked = False
        self._blinker = QTimer(self)
        self._blinker.setInterval(BLINK_MS)
        self._blinker.timeout.connect(self._blink)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.beside, 1)
        layout.addWidget(self.main, 1)
        self.beside.hide()
        self._link()
        document.observation_changed.connect(self._forget)

    @property
    def reference(self) -> SkyMap | None:
        return self.references.get(self.document.observation.name) if self.document.is_open else None

    def refresh(self) -> None:
        document, result = self.document, self.document.result
        for pane in self.panes:
            pane.set_stale(document.stale)
        if result is None:
            waiting = "The mosaic appears here when the reduction has finished."
            self._show_nothing(f"There is no mosaic: {document.error}" if document.error else waiting)
            return
        if self._current is None or self._current.result is not result:
            self._current = SkyMap.of(result)
        wanted, shown = (self._current, self.reference, self.layer), self.shown
        if shown and wanted == (shown.current, shown.reference, shown.layer):
            self._draw()
        elif self.reference is None and self.layer not in COADDED_LAYERS:
            self._take(_prepare(*wanted, shown))
        else:
            document.submit("mosaic pictures", partial(_prepare, *wanted, shown), self._take)

    def _link(self) -> None:
        main, beside = self.main.canvas, self.beside.canvas
        for signal in (main.view_box.sigRangeChanged, main.view_box.sigResized, beside.view_box.sigResized):
            signal.connect(self._follow_main)
        beside.view_box.sigRangeChangedManually.connect(self._follow_beside)
        beside.menu.actions()[0].triggered.connect(self.zoom_to_fit)
        self.main.recoloured.connect(lambda: self.beside.take_colours(self.main))
        self.beside.recoloured.connect(lambda: self.main.take_colours(self.beside))
        self.main.scale_changed.connect(self._remember_scale)

    def zoom_to_fit(self) -> None:
        self.main.canvas.zoom_to_fit()
        self._follow_main()

    def _follow_main(self) -> None:
        self.beside.follow(self.main)

    def _follow_beside(self) -> None:
        self.main.follow(self.beside)

    def _forget(self) -> None:
        self._current = self.shown = None
        if self.document.is_open and self.document.observation.inputs != self._inputs:
            self._inputs, self.picked = self.document.observation.inputs, None
            self._scales.clear()
            self.zoom_to_fit()
            self.opened.emit()

    def _show_nothing(self, why: str) -> None:
        self._blinker.stop()
        self.beside.hide()
        self._drawn = None
        self.main.canvas.set_placeholder(why)

    def _take(self, pictures: MosaicLayers) -> None:
        if (pictures.current, pictures.reference, pictures.layer) == (self._current, self.reference, self.layer):
            self.shown = pictures
            self._draw()
            self.changed.emit()

    def _scale_key(self) -> tuple[str, str]:
        return (
            self.document.observation.name,
            "difference"
            if self.mode == CompareMode.DIFFERENCE and self.reference
            else _SCALED_AS.get(self.layer, self.layer),
        )

    def _remember_scale(self) -> None:
        self._scales[self._scale_key()] = self.main.limits_box.currentData(), self.main.stretch_box.currentData()
        self.restyled.emit()

    def _draw(self) -> None:
        shown = self.shown
        assert shown is not None
        key = _, kind = self._scale_key()
        if key not in self._scales:
            self._scales[key] = _LIMITS.get(kind, "99%"), _sky_stretch(shown.now) if kind == "image" else "linear"
        mode, scale = self.mode if shown.reference else CompareMode.NOW, self._scales[key]
        if self._drawn == (shown, mode, scale):
            return
        self._drawn, self._blinked = (shown, mode, scale), False
        self._limits = find_limits(
            shown.current.layer(_SCALED_AS[shown.layer]) if shown.layer in _SCALED_AS else shown.now, scale[0]
        )
        for pane in self.panes:
            pane.choose_scale(*scale)
        self.beside.setVisible(mode == CompareMode.SIDE_BY_SIDE)
        if mode == CompareMode.DIFFERENCE:
            self._draw_difference(shown, scale[0])
        else:
            self._draw_one(self.main, shown, mode == CompareMode.ONLY_A)
        if mode == CompareMode.SIDE_BY_SIDE:
            self._draw_one(self.beside, shown, True)
            self._follow_main()
        if mode == CompareMode.BLINK:
            self._blinker.start()
        else:
            self._blinker.stop()

    def _draw_one(self, pane: SkyPane, shown: MosaicLayers, is_a: bool) -> None:
        """Both have the limits of the current mosaic, so that equal values look alike."""
        image, unit, limits = shown.now, LAYERS[shown.layer], self._limits
        if is_a and shown.reference and shown.then is not None:
            image = shown.then
            if not shown.comparable:
                unit, limits = f"A ({shown.reference.unit})", find_limits(image, pane.limits_box.currentData())
        pane.show_sky(image, shown.current.grid, unit, limits, shown.layer in AROUND_ZERO)
        pane.canvas.set_title("" if shown.reference is None else _A_TITLE if is_a else "Now")
        pane.canvas.set_placeholder(shown.problem if is_a else "")

    def _draw_difference(self, shown: MosaicLayers, method: str) -> None:
        assert shown.difference is not None and shown.reference is not None
        unit = shown.difference_label
        self.main.show_sky(shown.difference, shown.current.grid, unit, find_limits(shown.difference, method), True)
        self.main.canvas.set_title("Now − A")
        unlike = "" if shown.comparable else f"A is in {shown.reference.unit}, which cannot be converted to MJy/sr."
        self.main.canvas.set_placeholder(shown.problem or unlike)

    def _blink(self) -> None:
        if self.shown and self.isVisible():
            self._blinked = not self._blinked
            self._draw_one(self.main, self.shown, self._blinked)
