"""A step's generated form, bound to the document."""

from collections.abc import Collection
from typing import Any

from PyQt6.QtWidgets import QVBoxLayout, QWidget

from mipscore.analysis.self_calibration import SETTINGS_IN_USE, is_self_calibrated
from mipsview.document.document import Document
from mipsview.widgets.form import SettingsForm


class StepForm(QWidget):
    """Edits one step of the current plan, or only the settings in `names`. It follows undo and band switches."""

    def __init__(self, document: Document, key: str, names: Collection[str] = ()) -> None:
        super().__init__()
        self._document = document
        self._key = key
        self._names = names
        self.form: SettingsForm | None = None
        """None while the plan has no such step."""
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        document.observation_changed.connect(self._build)
        document.plan_changed.connect(self._show)
        self._build()

    def set_step(self, key: str) -> None:
        self._key = key
        self._build()

    def _build(self) -> None:
        if self.form:
            self.form.blockSignals(True)  # as it loses the focus, it would set a value of whatever step is next
            self.form.hide()
            self.form.deleteLater()
        self.form = None
        document = self._document
        if document.is_open and self._key in document.plan.steps:
            names = self._names
            if not names and is_self_calibrated(document.observation):
                names = SETTINGS_IN_USE.get(self._key, ())
            self.form = SettingsForm(document.plan.steps[self._key], document.observation.band, names)
            self.form.changed.connect(self._change)
            self.form.drag_finished.connect(document.end_drag)
            self._layout.addWidget(self.form)

    def _show(self) -> None:
        if self.form:
            self.form.show_settings(self._document.plan.steps[self._key])

    def _change(self, name: str, value: Any, dragging: bool) -> None:
        self._document.change_setting(self._key, name, value, dragging=dragging)
        self._show()
