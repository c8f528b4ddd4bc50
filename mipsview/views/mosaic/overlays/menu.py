"""The Overlay menu: open regions, catalogues and contours, measure them, and save or send what is on show."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QFileDialog, QMenu

from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.region_fluxes import RegionFlux, aperture_regions, measure_regions, write_fluxes
from mipscore.analysis.sky.samp import send_fluxes, send_map
from mipscore.errors import InputError
from mipscore.io.regions.files import write_regions
from mipscore.io.regions.shapes import icrs, labelled, make_region
from mipscore.io.tables.writing import TABLE_FORMATS
from mipscore.parallel import Progress
from mipsview.views.base import View
from mipsview.views.mosaic.aperture_tool import ApertureTool
from mipsview.views.mosaic.cut_tool import CutTool
from mipsview.views.mosaic.overlays.dialogs import FluxDialog, LevelsDialog
from mipsview.views.mosaic.overlays.layers import CatalogueOverlay, ContourOverlay, Overlay, RegionOverlay
from mipsview.views.mosaic.overlays.shown import Entry, ShownOverlays
from mipsview.widgets.parts import menu_button

if TYPE_CHECKING:
    from regions import SkyRegion

_REGIONS = "Regions (*.reg *.ds9 *.crtf);;All files (*)"
_DS9_REGIONS = "DS9 regions (*.reg);;All files (*)"
_CATALOGUES = "Tables (*.csv *.ecsv *.tsv *.txt *.dat *.tbl *.cat *.fits *.vot *.xml);;All files (*)"
_IMAGES = "FITS images (*.fits *.fit *.fts *.fz *.gz);;All files (*)"
_TABLES = f"Tables ({' '.join('*' + suffix for suffix in TABLE_FORMATS)})"
_SENDING = "Sending by SAMP"


class OverlayMenu(QMenu):
    picked = pyqtSignal(tuple)
    """x and y of a measured region that the user wants to see."""

    def __init__(self, view: View, aperture_tool: ApertureTool, cut_tool: CutTool) -> None:
        super().__init__("Overlay", view)
        self._view = view
        self._document = view.document
        self._display = aperture_tool.display
        self._aperture_tool = aperture_tool
        self._cut_tool = cut_tool
        self._folder = ""
        self._tables: dict[FluxDialog, SkyMap] = {}
        self._submenus: list[QMenu] = []
        self.overlays = ShownOverlays(self._display)
        self._need_sky = [
            self.addAction("DS9 regions…", partial(self._ask, "Open DS9 regions", _REGIONS, self.open_regions)),
            self.addAction("Catalogue…", partial(self._ask, "Open a catalogue", _CATALOGUES, self.open_catalogue)),
            self.addAction(
                "Contours of another image…", partial(self._ask, "Draw the contours of", _IMAGES, self.open_contours)
            ),
            self.addAction("Contours of this image", self._contour_current),
        ]
        self.addSeparator()
        self._toggle = view.add_action("Hide or show the overlays", self._toggle_all, "Shift+V")
        self.addAction(self._toggle)
        self.addSeparator()
        outgoing = [
            view.add_action("Save the aperture and marks as DS9 regions…", self._save_marks, menu="File"),
            view.add_action("Send the image to DS9 by SAMP", self._send_map, menu="File"),
        ]
        self._need_sky += outgoing
        self.addActions(outgoing)
        if in_menu_bar := self.menuAction():
            in_menu_bar.setVisible(view.isVisible())
            view.menu_actions.append(("View", in_menu_bar))
        self.aboutToShow.connect(self._list_overlays)
        self.button = menu_button("Overlay")
        self.button.setToolTip("DS9 regions, catalogues and contours; save regions; send to DS9")
        self.button.setMenu(self)

    def refresh(self) -> None:
        """Catch up with the mosaic on show."""
        self.overlays.refresh()
        for action in self._need_sky:
            action.setEnabled(self.overlays.grid is not None)
        for dialog, measured in list(self._tables.items()):
            if self._display.shown and measured is not self._display.shown.current:
                dialog.mark_stale()
                del self._tables[dialog]

    def open_regions(self, path: Path) -> None:
        if sky := self._current:
            self.overlays.open(str(path), partial(RegionOverlay.read, path, sky))

    def open_catalogue(self, path: Path) -> None:
        self.overlays.open(str(path), partial(CatalogueOverlay.read, path))

    def open_contours(self, path: Path) -> None:
        self.overlays.open(str(path), partial(ContourOverlay.read, path))

    @property
    def _current(self) -> SkyMap | None:
        return self._display.shown.current if self._display.shown and self.overlays.grid else None

    def _name_of(self, sky: SkyMap) -> str:
        return sky.result.observation.name if sky.result else Path(sky.name.removesuffix(".gz")).stem

    def _ask(self, title: str, kinds: str, then: Callable[[Path], None]) -> None:
        if name := QFileDialog.getOpenFileName(self._view, title, self._folder, kinds)[0]:
            self._folder = str(Path(name).parent)
            then(Path(name))

    def _save(self, title: str, suggested: str, kinds: str, write: Callable[[Path], None]) -> None:
        """A file is replaced only if the dialog asked about that very name."""
        name = QFileDialog.getSaveFileName(self._view, title, str(Path(self._folder, suggested)), kinds)[0]
        if not name:
            return
        path = Path(name if Path(name).suffix else name + Path(suggested).suffix)
        self._folder = str(path.parent)
        self._document.background.clear_error()
        try:
            if path != Path(name) and path.exists():
                raise InputError(f"{path}: already exists; type its whole name to replace it")
            write(path)
        except InputError as error:
            self._document.background.report_error(error)
        else:
            self._document.message.emit(f"Saved {path}")

    def _contour_current(self) -> None:
        """They keep this version of the mosaic, to be seen over another band or after a rerun."""
        if sky := self._current:
            name = self._name_of(sky)
            image = SkyMap(sky.mosaic, name=name, unit=sky.unit)
            self.overlays.open(name, partial(ContourOverlay, f"{name} contours", image))

    def _toggle_all(self) -> None:
        entries = self.overlays.entries
        if not entries:
            self._document.message.emit("Open regions, a catalogue or contours from the Overlay menu first.")
        self.overlays.set_visible(entries, not any(each.visible for each in entries))

    def _list_overlays(self) -> None:
        for submenu in self._submenus:
            self.removeAction(submenu.menuAction())
            submenu.deleteLater()
        self._submenus = [self._submenu(entry) for entry in self.overlays.entries]
        for submenu in self._submenus:
            self.insertAction(self._toggle, submenu.menuAction())

    def _submenu(self, entry: Entry) -> QMenu:
        submenu = QMenu(entry.overlay.name.replace("&", "&&"), self)
        if entry.drawing:
            submenu.addAction(entry.drawing.summary.replace("&", "&&")).setEnabled(False)
        if isinstance(entry.overlay, ContourOverlay):
            submenu.addAction("Levels…", partial(self._ask_for_levels, entry, entry.overlay))
        else:
            submenu.addAction("Measure", partial(self._measure, entry.overlay)).setEnabled(self._current is not None)
        show = QAction("Show", submenu, checkable=True, checked=entry.visible)
        show.triggered.connect(partial(self.overlays.set_visible, [entry]))
        submenu.addAction(show)
        submenu.addAction("Remove", partial(self.overlays.remove, entry))
        return submenu

    def _ask_for_levels(self, entry: Entry, overlay: ContourOverlay) -> None:
        dialog = LevelsDialog(self._view, overlay, overlay.levels or (entry.drawing.levels if entry.drawing else ()))
        dialog.chosen.connect(
            lambda levels, fwhm: self.overlays.change(entry, replace(overlay, levels=levels, smoothing=fwhm))
        )
        dialog.show()

    def _measure(self, overlay: RegionOverlay | CatalogueOverlay) -> None:
        if sky := self._current:
            aperture = self._aperture_tool.aperture

            def work(progress: Progress) -> list[RegionFlux]:
                return measure_regions(sky, overlay.to_measure(sky.grid), aperture, sky.array, progress)

            self._document.background.clear_error()
            show = partial(self._show_fluxes, sky, overlay)
            self._document.background.submit_long("mosaic overlay fluxes", f"Measuring {overlay.name}", work, show)

    def _show_fluxes(self, sky: SkyMap, overlay: Overlay, rows: list[RegionFlux]) -> None:
        if not rows:
            self._document.message.emit(f"{overlay.name} has no point or closed shape to measure on this image.")
            return
        name = f"{self._name_of(sky)}_{Path(overlay.name).stem}_fluxes"
        dialog = FluxDialog(self._view, f"{overlay.name} on {self._name_of(sky)}", rows)
        dialog.picked.connect(self._look_at)
        dialog.save_button.clicked.connect(lambda: self._save_fluxes(rows, name))
        dialog.send_button.clicked.connect(lambda: self._send(partial(send_fluxes, rows, name)))
        dialog.finished.connect(lambda: self._tables.pop(dialog, None))
        self._tables[dialog] = sky
        dialog.show()
        if self._document.stale:
            dialog.mark_stale()
        self.refresh()

    def _look_at(self, row: RegionFlux) -> None:
        position = row.position
        if (sky := self._current) and sky.is_near(position):
            self.picked.emit(sky.pixel_of(position))

    def _save_fluxes(self, rows: list[RegionFlux], name: str) -> None:
        self._save("Save the fluxes", f"{name}.ecsv", _TABLES, partial(write_fluxes, fluxes=rows, overwrite=True))

    def _marks(self, sky: SkyMap) -> list["SkyRegion"]:
        """The aperture and the cut, if they lie in this field, and what was drawn on the mask."""
        position = self._aperture_tool.position
        ends = self._cut_tool.ends
        marks = []
        if position and sky.is_near(position):
            marks += aperture_regions(position, self._aperture_tool.aperture, "aperture")
        if ends and sky.is_near(ends[0]):
            marks.append(labelled(make_region("line", icrs(*zip(*ends, strict=True))), "cut"))
        if not sky.result:
            return marks
        for each in self._document.plan.regions:
            circle = make_region("circle", icrs(each.ra, each.dec), (each.radius, each.radius))
            if each.kind == "source":
                marks.append(labelled(circle, colour="magenta"))
            else:
                marks.append(labelled(circle, colour="cyan", role="background"))
        return marks

    def _save_marks(self) -> None:
        sky = self._current
        if not (sky and (marks := self._marks(sky))):
            self._document.message.emit("There is nothing to save. Place an aperture or a cut, or draw on the mask.")
            return
        write = partial(write_regions, regions=marks, overwrite=True)
        self._save("Save DS9 regions", f"{self._name_of(sky)}.reg", _DS9_REGIONS, write)

    def _send_map(self) -> None:
        if self._document.stale:
            self._document.message.emit("The mosaic is out of date. Send it when the reduction has finished.")
        elif sky := self._current:
            name = f"{self._name_of(sky)}_mosaic" if sky.result else self._name_of(sky)
            self._send(partial(send_map, sky, name))

    def _send(self, work: Callable[..., str]) -> None:
        self._document.background.clear_error()
        self._document.background.submit_long("samp", _SENDING, work, self._document.message.emit)
