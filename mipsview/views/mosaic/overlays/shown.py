"""The overlays that are open, kept drawn on whichever mosaic is on show."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from mipscore.mosaic.geometry.grid import Grid
from mipsview.views.mosaic.display import MosaicDisplay
from mipsview.views.mosaic.overlays.items import OverlayItems
from mipsview.views.mosaic.overlays.layers import Drawing, Overlay, RegionOverlay

_COLOURS = "#17c3e0", "#a970ff", "#ff4d4d", "#4d8dff", "#8cc800"
"""They show on black and on white, and are unlike those of the tools and the footprint."""


@dataclass(eq=False)
class Entry:
    overlay: Overlay
    colour: str
    visible: bool = True
    drawing: Drawing | None = None
    asked: tuple[Overlay, Grid] | None = None
    """What `drawing` is for, or will be."""
    items: list[OverlayItems] = field(default_factory=list)


def _draw(overlay: Overlay, grid: Grid) -> Drawing | Exception:
    """A failure is returned, so that it is not tried again at each redraw."""
    try:
        return overlay.draw(grid)
    except Exception as error:
        return error


class ShownOverlays:
    """They are fixed on the sky, so they stay through a rerun, a change of band and the opening of another image."""

    def __init__(self, display: MosaicDisplay) -> None:
        self.entries: list[Entry] = []
        self._display = display
        self._document = display.document

    @property
    def grid(self) -> Grid | None:
        """None while there is no image with a place on the sky."""
        shown = self._display.shown
        return shown.current.grid if shown and shown.current.on_sky else None

    def open(self, name: str, read: Callable[[], Overlay]) -> None:
        self._document.background.clear_error()
        self._document.background.submit(f"mosaic overlay {name}", read, self._add)

    def change(self, entry: Entry, overlay: Overlay) -> None:
        entry.overlay = overlay
        entry.visible = True
        self._document.background.clear_error()
        self.refresh()

    def set_visible(self, entries: list[Entry], visible: bool) -> None:
        for entry in entries:
            entry.visible = visible
        self.refresh()

    def remove(self, entry: Entry) -> None:
        self.entries.remove(entry)
        self._erase(entry)

    def refresh(self) -> None:
        grid = self.grid
        for entry in self.entries:
            key = f"mosaic overlay {id(entry)}"
            if grid is None or not entry.visible:
                self._erase(entry)
            elif entry.asked != (entry.overlay, grid) or not (
                entry.drawing or self._document.background.is_working(key)
            ):
                is_new = entry.asked is None or entry.asked[0] is not entry.overlay
                self._erase(entry)
                entry.asked = (entry.overlay, grid)
                entry.drawing = None
                self._document.background.submit(key, partial(_draw, *entry.asked), partial(self._take, entry, is_new))
            elif entry.drawing and not entry.items:
                name = entry.overlay.name
                panes = self._display.panes
                name = name if len(name) <= 26 else f"{name[:14]}…{name[-11:]}"
                entry.items = [OverlayItems(pane.canvas, entry.drawing, name, entry.colour) for pane in panes]

    def _add(self, overlay: Overlay) -> None:
        used = [entry.colour for entry in self.entries if not isinstance(entry.overlay, RegionOverlay)]
        self.entries.append(Entry(overlay, min(_COLOURS, key=used.count)))
        self.refresh()

    def _take(self, entry: Entry, is_new: bool, drawing: Drawing | Exception) -> None:
        if isinstance(drawing, Exception):
            self._document.background.report_error(drawing)
            drawing = Drawing("could not be drawn")
        elif is_new:
            self._document.message.emit(f"{entry.overlay.name}: {drawing.summary}")
        entry.drawing = drawing
        self.refresh()

    @staticmethod
    def _erase(entry: Entry) -> None:
        for items in entry.items:
            items.remove()
        entry.items = []
