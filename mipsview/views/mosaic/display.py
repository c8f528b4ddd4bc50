"""The mosaic itself: one layer of it, alone or compared with A."""

from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np
from PyQt6.QtCore import QTimer, pyqtSignal
from PyQt6.QtGui import QHideEvent, QShowEvent
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from mipscore.analysis.sky.maps import COADDED_LAYERS, MJY_PER_SR, Layer, SkyMap
from mipscore.robust import nanmedian
from mipsview.document.document import Document
from mipsview.views.mosaic.pane import SkyPane
from mipsview.widgets.plotting.scaling import find_limits, quantise

LAYERS: dict[Layer, str] = {
    "image": "Surface brightness",
    "uncertainty": "Uncertainty",
    "coverage": "Coverage",
    "removed": "Removed",
    "before": "Before removal",
    "halves": "Earlier − later half, over 2",
}
AROUND_ZERO = ("removed", "halves")
_SCALED_AS: dict[Layer, Layer] = {"before": "image"}
"""Before and after share their limits, so that they can be compared by eye."""
BLINK_MS = 600

_A_TITLE = "A      "
"""About as wide as "Now", so that the two legends wrap alike."""
_PREVIEW = "preview: the figures are still those of the last mosaic"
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


@dataclass(frozen=True)
class Scale:
    """How values become colours."""

    limits: str | tuple[float, float]
    """A method of `find_limits`, or the limits that the user set."""
    stretch: str

    def limits_of(self, image: np.ndarray) -> tuple[float, float]:
        return find_limits(image, self.limits) if isinstance(self.limits, str) else self.limits


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit or 'no unit given'})"


def layer_label(sky_map: SkyMap, layer: Layer) -> str:
    unit = sky_map.unit_of(layer)
    return with_unit("Value" if layer == "image" and unit != MJY_PER_SR else LAYERS.get(layer, layer), unit)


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
        return with_unit("Now − A", self.current.unit_of(self.layer))

    @property
    def comparable(self) -> bool:
        """Whether A is in the same unit."""
        return self.reference is not None and self.reference.unit_of(self.layer) == self.current.unit_of(self.layer)


def _prepare(current: SkyMap, reference: SkyMap | None, layer: Layer, last: MosaicLayers | None) -> MosaicLayers:
    now = current.layer(layer)
    if reference is None:
        return MosaicLayers(current, None, layer, now)
    if not (current.on_sky and reference.on_sky) and (current.on_sky or reference.grid != current.grid):
        nothing = np.full(now.shape, np.nan, np.float32)
        problem = "Without a WCS, only two images of one shape that both lack it can be compared."
        return MosaicLayers(current, reference, layer, now, nothing, nothing, problem)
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
    drawn = pyqtSignal()
    """The picture or its scale is new."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document = document
        self.layer: Layer = "image"
        self.mode = CompareMode.NOW
        self.shown: MosaicLayers | None = None
        self.picked: tuple[float, float] | None = None
        """RA and Dec of the sky pixel last clicked."""
        self.references: dict[str, SkyMap] = {}
        """A, by `name`."""
        self.own_scale = False
        """Whether the user has given A limits of its own."""
        self.main, self.beside = self.panes = SkyPane(), SkyPane()
        self._current: SkyMap | None = None
        self._scales: dict[tuple[object, str, bool], Scale] = {}
        self._inputs = self._open_files()
        self._drawn: object = None
        self._preview: np.ndarray | None = None
        self._limits = {False: (0.0, 1.0), True: (0.0, 1.0)}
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
        document.images.changed.connect(self._forget)

    @property
    def name(self) -> str:
        """That of the observation. Viewed images share the empty name, so that one can be A to another."""
        return self.document.observation.name if self.document.is_open else ""

    @property
    def reference(self) -> SkyMap | None:
        return self.references.get(self.name)

    @property
    def current(self) -> SkyMap | None:
        """The image that is open, or else the mosaic of the latest result."""
        if (result := self.document.result) is None:
            self._current = self.document.images.shown
        elif self._current is None or self._current.result is not result:
            self._current = SkyMap.of(result)
        return self._current

    @property
    def scales_differ(self) -> bool:
        """Whether A is on screen with a scale of its own. If not, equal values look alike."""
        shown = self.shown
        has_a = shown and shown.reference and self.mode not in (CompareMode.NOW, CompareMode.DIFFERENCE)
        return bool(shown and has_a and (self.own_scale or not shown.comparable))

    def values(self, *, of_a: bool) -> np.ndarray:
        """The image from which the limits are found."""
        shown = self.shown
        assert shown is not None
        if self._kind == "difference" and shown.difference is not None:
            return shown.difference
        if of_a and shown.then is not None:
            return shown.then
        return shown.current.layer(_SCALED_AS[shown.layer]) if shown.layer in _SCALED_AS else shown.now

    def scale(self, *, of_a: bool = False) -> Scale:
        if (key := self._scale_key(of_a=of_a)) not in self._scales:
            stretch = _sky_stretch(self.values(of_a=of_a)) if self._kind == "image" else "linear"
            self._scales[key] = Scale(_LIMITS.get(self._kind, "99%"), stretch)
        return self._scales[key]

    def limits(self, *, of_a: bool = False) -> tuple[float, float]:
        """The values at the ends of the colour bar."""
        low, high = self._limits[of_a]
        return (-max(-low, high), max(-low, high)) if self.main.symmetric else (low, high)

    def set_scale(self, scale: Scale, *, of_a: bool = False) -> None:
        self._scales[self._scale_key(of_a=of_a)] = scale
        self.main.reset_contrast()
        self._draw()

    def refresh(self) -> None:
        document = self.document
        current = self.current
        for pane in self.panes:
            pane.set_stale(document.stale)
        if current is None:
            waiting = "The mosaic appears here when the reduction has finished."
            self._show_nothing(
                f"There is no mosaic: {document.background.error}" if document.background.error else waiting
            )
            return
        wanted = (current, self.reference, self.layer)
        shown = self.shown
        if shown and wanted == (shown.current, shown.reference, shown.layer):
            self._draw()
        elif self.reference is None and self.layer not in COADDED_LAYERS:
            self._take(_prepare(*wanted, shown))
        else:
            document.background.submit("mosaic pictures", partial(_prepare, *wanted, shown), self._take)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self.document.wants_preview = True

    def hideEvent(self, event: QHideEvent | None) -> None:
        super().hideEvent(event)
        self.document.wants_preview = False

    def _link(self) -> None:
        main = self.main.canvas
        beside = self.beside.canvas
        for signal in (main.view_box.sigRangeChanged, main.view_box.sigResized, beside.view_box.sigResized):
            signal.connect(self._follow_main)
        beside.view_box.sigRangeChangedManually.connect(self._follow_beside)
        beside.menu.actions()[0].triggered.connect(self.zoom_to_fit)
        self.main.recoloured.connect(lambda: self.beside.take_colours(self.main))
        self.beside.recoloured.connect(lambda: self.main.take_colours(self.beside))

    def zoom_to_fit(self) -> None:
        self.main.canvas.zoom_to_fit()
        self._follow_main()

    def _follow_main(self) -> None:
        self.beside.follow(self.main)

    def _follow_beside(self) -> None:
        self.main.follow(self.beside)

    def _open_files(self) -> object:
        document = self.document
        return document.observation.inputs if document.is_open else document.images.files

    def _forget(self) -> None:
        self._current = self.shown = None
        if self._open_files() != self._inputs:
            self._inputs = self._open_files()
            self.picked = None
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

    @property
    def _kind(self) -> str:
        """Each kind of picture keeps its own scale."""
        assert self.shown is not None
        subtracted = self.mode == CompareMode.DIFFERENCE and self.shown.reference
        return "difference" if subtracted else _SCALED_AS.get(self.shown.layer, self.shown.layer)

    def _scale_key(self, *, of_a: bool) -> tuple[object, str, bool]:
        """The planes of a cube share a scale."""
        files = self.document.images.files
        file = files[self.document.images.index] if files else None
        return (file.path, file.chip) if file else self.name, self._kind, of_a

    def forget_scales_of_a(self) -> None:
        self.own_scale = False
        self._scales = {key: scale for key, scale in self._scales.items() if not key[2]}

    def _draw(self) -> None:
        shown = self.shown
        assert shown is not None
        mode = self.mode if shown.reference else CompareMode.NOW
        scales = (self.scale(), self.scale(of_a=self.scales_differ))
        preview = self.document.preview if shown.layer == "image" and shown.current is self.current else None
        wanted = shown, mode, scales, self.scales_differ
        if self._drawn == wanted and preview is self._preview:
            return
        if self._drawn != wanted:  # a preview takes the limits of the mosaic before it
            self._limits[False] = scales[0].limits_of(self.values(of_a=False))
            self._limits[True] = (
                scales[1].limits_of(self.values(of_a=True)) if self.scales_differ else self._limits[False]
            )
        self._drawn = wanted
        self._preview = preview
        self._blinked = False
        self.beside.setVisible(mode == CompareMode.SIDE_BY_SIDE)
        if mode == CompareMode.DIFFERENCE:
            self._draw_difference(shown)
        else:
            self._draw_one(self.main, shown, mode == CompareMode.ONLY_A)
        if mode == CompareMode.SIDE_BY_SIDE:
            self._draw_one(self.beside, shown, True)
            self._follow_main()
        if mode == CompareMode.BLINK:
            self._blinker.start()
        else:
            self._blinker.stop()
        self.drawn.emit()

    def _draw_one(self, pane: SkyPane, shown: MosaicLayers, is_a: bool) -> None:
        image = shown.now
        source = shown.current
        if is_a and shown.reference and shown.then is not None:
            image = shown.then
            source = shown.reference
        pane.choose_stretch(self.scale(of_a=is_a and self.scales_differ).stretch)
        label = layer_label(source, shown.layer)
        if self._preview is not None and not is_a:
            image = self._preview
            label = with_unit("Preview", source.unit)
        pane.canvas.set_badge(_PREVIEW * (image is self._preview))
        pane.show_sky(image, shown.current, label, self._limits[is_a], shown.layer in AROUND_ZERO)
        pane.canvas.set_title("" if shown.reference is None else _A_TITLE if is_a else "Now")
        pane.canvas.set_placeholder(shown.problem if is_a else "")

    def _draw_difference(self, shown: MosaicLayers) -> None:
        assert shown.difference is not None
        self.main.show_sky(shown.difference, shown.current, shown.difference_label, self._limits[False], True)
        self.main.canvas.set_title("Now − A")
        self.main.canvas.set_badge("")
        unlike = "" if shown.comparable else "A is in another unit, so it cannot be subtracted."
        self.main.canvas.set_placeholder(shown.problem or unlike)

    def _blink(self) -> None:
        if self.shown and self.isVisible():
            self._blinked = not self._blinked
            self._draw_one(self.main, self.shown, self._blinked)
