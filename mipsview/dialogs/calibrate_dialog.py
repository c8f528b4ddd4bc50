"""Build calibration files in the window: choose the data, build in the background, look, then save."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import (
    QComboBox,
    QDialog,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QMessageBox,
    QProgressBar,
    QPushButton,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from mipscore.builders.build import CalibrationProduct, build, earlier_files, write_products
from mipscore.builders.kinds import BUILDERS, Builder
from mipscore.errors import InputError
from mipscore.pipeline.job import resolve
from mipscore.pipeline.recipe import Recipe
from mipsview.document.worker import ShowProgress, Worker
from mipsview.widgets.form import SettingsForm
from mipsview.widgets.label import Label
from mipsview.widgets.path_field import PathField
from mipsview.widgets.plotting.image_view import ImageView

_DECIMALS = {"Jy": 6, "arcsec": 1, "": 3}
"""By unit: these parameters are typed in from a catalogue, more finely than a slider goes."""
_LEFT_WIDTH = 430


def _button(text: str, action: Any) -> QPushButton:
    button = QPushButton(text)
    button.setAutoDefault(False)
    button.clicked.connect(lambda: action())
    return button


def _abandon(worker: Worker) -> None:
    """For a dialog that is deleted with its parent while a build runs."""
    worker.blockSignals(True)
    worker.close()


class CalibrateDialog(QDialog):
    """The window's `mipsview calibrate`. Nothing is written until the user saves."""

    saved = pyqtSignal(list)
    """The paths that were written."""

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setWindowTitle("Build calibration files")
        self.products: list[CalibrationProduct] = []
        self._skipped: list[str] = []
        self._parameters = {name: builder.parameters() for name, builder in BUILDERS.items()}
        self._is_current = False
        self.form: SettingsForm | None = None
        self.worker = worker = Worker("calibrate", self)
        self._make_widgets()
        self._lay_out()
        self._choose_kind()
        worker.changed.connect(self._refresh)
        self.destroyed.connect(lambda: _abandon(worker))
        self.resize(1000, 660)

    @property
    def builder(self) -> Builder:
        return BUILDERS[self.kind_box.currentData()]

    def add_paths(self, paths: Sequence[Path | str]) -> None:
        self.inputs.addItems([str(path) for path in paths if path and Path(path) not in self._paths()])
        self._mark_stale()

    def done(self, result: int) -> None:
        self._cancel()
        super().done(result)

    def _make_widgets(self) -> None:
        self.kind_box = QComboBox()
        self.band_box = QComboBox()
        self.product_box = QComboBox()
        for builder in BUILDERS.values():
            self.kind_box.addItem(builder.parameters.title, builder.name)
        self.product_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.kind_box.setToolTip("Build them in this order: each uses the earlier ones.")
        self.about = Label(role="muted", wrap=True)
        self.inputs = QListWidget()
        self.inputs.setAccessibleName("Raw data")
        self.inputs.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
        self.inputs.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.inputs.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.inputs.setFixedHeight(66)
        self.folder_button = _button("Add folder…", self._add_folder)
        self.files_button = _button("Add files…", self._add_files)
        self.remove_button = _button("Remove", self._remove)
        self.output = PathField("Folder to save in", "a folder, such as cal/ beside raw/")
        self.cal = PathField("Other calibration files", "those already saved, or beside the data")
        self.recipe = PathField("Recipe", "the defaults", folder=False)
        self.changes = QLineEdit()
        self.changes.setPlaceholderText("such as import.mode=dark")
        self.changes.setToolTip("Settings of the reduction, as STEP.NAME=VALUE with spaces between")
        self.preview = ImageView()
        self.summary = Label(wrap=True)
        self.cautions = Label(role="warning", wrap=True)
        self.status = Label(role="muted", wrap=True)
        self.bar = QProgressBar()
        self.bar.setFixedWidth(160)
        self.build_button = _button("&Build", self._build)
        self.cancel_button = _button("&Cancel", self._cancel)
        self.save_button = _button("&Save", self._save)
        self.close_button = _button("Close", self.reject)
        self.kind_box.currentIndexChanged.connect(self._choose_kind)
        self.band_box.activated.connect(self._choose_band)
        self.product_box.currentIndexChanged.connect(self._show_product)
        self.inputs.itemSelectionChanged.connect(self._refresh)
        self.output.textChanged.connect(self._refresh)
        for field in (self.cal, self.recipe, self.changes):
            field.textChanged.connect(self._mark_stale)

    def _lay_out(self) -> None:
        adding = QHBoxLayout()
        for button in (self.folder_button, self.files_button, self.remove_button):
            adding.addWidget(button)
        rows = QFormLayout()
        rows.addRow("&Kind", self.kind_box)
        rows.addRow("", self.about)
        rows.addRow("Raw &data", self.inputs)
        rows.addRow("", adding)
        rows.addRow("B&and", self.band_box)
        rows.addRow("Save &in", self.output)
        rows.addRow("&Other files", self.cal)
        rows.addRow("&Recipe", self.recipe)
        rows.addRow("Se&ttings", self.changes)
        left = QWidget()
        left.setFixedWidth(_LEFT_WIDTH)
        self._left = QVBoxLayout(left)
        self._left.setContentsMargins(0, 0, 10, 0)
        self._left.addLayout(rows)
        self._left.addSpacing(10)
        self._left.addStretch()
        empty = Label("The result appears here. Nothing is written until you save it.", role="muted", wrap=True)
        empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._pages = QStackedWidget()
        self._pages.addWidget(empty)
        self._pages.addWidget(self.preview)
        self.preview.add_control(self.product_box)
        right = QVBoxLayout()
        right.addWidget(self._pages, 1)
        right.addWidget(self.summary)
        right.addWidget(self.cautions)
        body = QHBoxLayout()
        foot = QHBoxLayout()
        whole = QVBoxLayout(self)
        body.addWidget(left)
        body.addLayout(right, 1)
        foot.addWidget(self.status, 1)
        for widget in (self.bar, self.cancel_button, self.build_button, self.save_button, self.close_button):
            foot.addWidget(widget)
        whole.addLayout(body, 1)
        whole.addLayout(foot)

    def _paths(self) -> list[Path]:
        return [Path(self.inputs.item(row).text()) for row in range(self.inputs.count())]

    def _add_folder(self) -> None:
        self.add_paths([QFileDialog.getExistingDirectory(self, "Folder of raw DCEs")])

    def _add_files(self) -> None:
        self.add_paths(QFileDialog.getOpenFileNames(self, "Raw DCEs or zips")[0])

    def _remove(self) -> None:
        for item in self.inputs.selectedItems():
            self.inputs.takeItem(self.inputs.row(item))
        self._mark_stale()

    def _choose_kind(self) -> None:
        builder = self.builder
        band = self.band_box.currentData()
        self.about.setText(builder.help)
        self.band_box.clear()
        if len(builder.bands) > 1:
            self.band_box.addItem("the one in the data" if builder.one_band else "all in the data", None)
        for each in builder.bands:
            self.band_box.addItem(f"{each} µm", each)
        self.band_box.setCurrentIndex(max(self.band_box.findData(band), 0))
        self._set_products([], [])
        self._choose_band()

    def _choose_band(self) -> None:
        if self.form:
            self.form.hide()
            self.form.deleteLater()
        parameters = self._parameters[self.builder.name]
        self.form = SettingsForm(parameters, self.band_box.currentData())
        for each in parameters.declarations():
            if each.kind is float and each.unit in _DECIMALS and (field := self.form.fields.get(each.name)):
                field.set_range(each.low, each.high, _DECIMALS[each.unit])
                field.spin.setFixedWidth(130)
                if each.unit == "Jy":
                    field.slider.hide()
                    field.spin.setMaximumWidth(_LEFT_WIDTH)
        self.form.show_settings(parameters)
        self.form.changed.connect(self._change_parameter)
        self._left.insertWidget(self._left.count() - 1, self.form)
        self._mark_stale()

    def _change_parameter(self, name: str, value: Any) -> None:
        before = self._parameters[self.builder.name]
        self._parameters[self.builder.name] = after = before.changed(**{name: value})
        if self.form:
            self.form.show_settings(after)
        if after != before:
            self._mark_stale()

    def _mark_stale(self) -> None:
        """The inputs have changed, so the result on screen or being built is out of date."""
        self._is_current = False
        self.worker.cancel()
        self._say("Out of date: build again." if self.products else "" if self._paths() else "Add the raw data.")

    def _say(self, text: str, role: str = "muted") -> None:
        self.status.setText(text)
        self.status.set_role(role)
        self._refresh()

    def _refresh(self) -> None:
        busy = self.worker.has("build")
        if busy and self.worker.progress:
            self.status.setText(self.worker.progress[0])
        self.bar.setValue(round(100 * self.worker.progress[1]) if self.worker.progress else 0)
        self.bar.setVisible(busy)
        self.cancel_button.setVisible(busy)
        self.build_button.setEnabled(not busy and self.inputs.count() > 0)
        self.save_button.setEnabled(not busy and self._is_current)
        self.remove_button.setEnabled(bool(self.inputs.selectedItems()))
        self.preview.set_stale(not self._is_current)

    def _build(self) -> None:
        self.build_button.setFocus()  # so that a number still being typed counts
        builder = self.builder
        band = self.band_box.currentData()
        paths = self._paths()
        parameters = self._parameters[builder.name]
        changes = self.changes.text().split()
        source = self.recipe.path()
        cal = self.cal.path()
        output = self.output.path()

        def work(report: ShowProgress) -> tuple[list[CalibrationProduct], list[str]]:
            recipe = (Recipe.load(source) if source else Recipe()).set("import.aorkeys", "")
            for change in changes:
                recipe = recipe.set(*change.partition("=")[::2])
            job = resolve(recipe, paths, cal or (output and earlier_files(output)), band)
            return build(builder, job, parameters, report)

        self._is_current = False
        self.worker.submit("build", work, self._built, self._failed)
        self._say("Reading")

    def _cancel(self) -> None:
        if self.worker.has("build"):
            self.worker.cancel()
            self._say("Cancelled. Nothing was written.")

    def _built(self, outcome: tuple[list[CalibrationProduct], list[str]]) -> None:
        self._is_current = True
        self._set_products(*outcome)
        self._say("Built, and not yet saved.")

    def _failed(self, error: Exception) -> None:
        if not isinstance(error, InputError):
            logging.getLogger(__name__).error("Building a calibration file failed", exc_info=error)
        self._say(str(error) if isinstance(error, InputError) else f"Unexpected error: {error!r}", "error")

    def _set_products(self, products: list[CalibrationProduct], skipped: list[str]) -> None:
        self.products = products
        self._skipped = skipped
        self.product_box.clear()
        self.product_box.addItems([product.name for product in products])
        self._pages.setCurrentIndex(1 if products else 0)

    def _show_product(self, index: int) -> None:
        if index < 0:
            self.summary.clear()
            self.cautions.clear()
            return
        product = self.products[index]
        self.preview.set_image(product.built.preview, product.built.preview_label)
        used = f"\nUsed {', '.join(Path(path).name for path in product.used)}" if product.used else ""
        self.summary.setText(product.summary + used)
        self.summary.setToolTip("\n".join(product.used))
        lines = [f"Caution: {each}" for each in product.cautions] + [f"Skipped {each}" for each in self._skipped]
        self.cautions.setText("\n".join(lines))

    def _may_replace(self, names: list[str]) -> bool:
        buttons = QMessageBox.StandardButton
        box = QMessageBox(QMessageBox.Icon.Question, "Replace?", "", buttons.Yes | buttons.No, self)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setText(f"The folder already holds {' and '.join(names)}. Replace {'them' if names[1:] else 'it'}?")
        box.setDefaultButton(buttons.No)
        return bool(box.exec() == buttons.Yes)

    def _save(self) -> None:
        if self.output.path() is None:
            self.output.browse.trigger()
        if (folder := self.output.path()) is None:
            return
        existing = [product.name for product in self.products if os.path.lexists(folder / product.name)]
        if existing and not self._may_replace(existing):
            return
        try:
            written = write_products(self.products, folder, overwrite=bool(existing))
        except InputError as error:
            self._failed(error)
        else:
            self._say(f"Saved {' and '.join(path.name for path in written)} in {folder}", "text")
            self.saved.emit(written)
