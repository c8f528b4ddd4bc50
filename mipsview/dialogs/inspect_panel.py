"""What reading the files turned up, beside the settings with which to read them again."""

from typing import Any

from PyQt6.QtGui import QFontDatabase
from PyQt6.QtWidgets import (
    QApplication,
    QDialog,
    QFrame,
    QGridLayout,
    QHBoxLayout,
    QPlainTextEdit,
    QPushButton,
    QScrollArea,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from mipscore import __version__
from mipscore.errors import InputError
from mipscore.io.archive.report import describe
from mipscore.io.import_settings import ImportSettings
from mipsview.dialogs.agreement_page import AgreementPage
from mipsview.document.session import Session
from mipsview.widgets.form import SettingsForm
from mipsview.widgets.label import Label


class InspectPanel(QDialog):
    def __init__(self, parent: QWidget, session: Session) -> None:
        super().__init__(parent, windowTitle="Inspect the files")
        self._session = session
        self._settings = ImportSettings()
        self.report = QPlainTextEdit(readOnly=True, accessibleName="Report")
        self.report.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.form = SettingsForm(self._settings)
        self.problem = Label(role="error", wrap=True)
        self.copy_button = QPushButton("Copy the report")
        self.read_button = QPushButton("Read again")
        self.tabs = QTabWidget()
        self.agreement = AgreementPage()
        self._lay_out()
        self.form.changed.connect(self._change)
        self.copy_button.clicked.connect(lambda: QApplication.clipboard().setText(self.report.toPlainText()))
        self.read_button.clicked.connect(lambda: session.read_again(self._settings.model_dump()))
        session.document.observation_changed.connect(self._refresh)
        session.unread_changed.connect(self._refresh)
        session.document.background.error_changed.connect(self._show_error)
        self._refresh()
        self.resize(1180, 660)

    def _lay_out(self) -> None:
        body = QWidget()
        scroll = QScrollArea(widgetResizable=True, frameShape=QFrame.Shape.NoFrame, minimumWidth=370)
        column = QVBoxLayout(body)
        column.setContentsMargins(6, 0, 0, 0)
        column.addWidget(self.form)
        column.addWidget(self.problem)
        column.addStretch()
        scroll.setWidget(body)
        close = QPushButton("Close")
        row = QHBoxLayout()
        grid = QGridLayout(self)
        close.clicked.connect(self.close)
        row.addWidget(self.copy_button)
        row.addStretch()
        for button in (self.read_button, close):
            row.addWidget(button)
        for button in (self.copy_button, self.read_button, close):
            button.setAutoDefault(False)
        self.tabs.addTab(self.report, "What was found")
        self.tabs.addTab(self.agreement, "Agreement with the BCDs")
        heading = Label("  Import settings (your settings and edits are kept)")
        self._import_settings = heading, scroll
        grid.addWidget(heading, 0, 1)
        grid.addWidget(self.tabs, 0, 0, 2, 1)
        grid.addWidget(scroll, 1, 1)
        grid.addLayout(row, 2, 0, 1, 2)
        grid.setColumnStretch(0, 1)

    def _refresh(self) -> None:
        document = self._session.document
        job = self._session.unread
        if job:
            inputs = [f"Input: {path}" for path in job.paths]
            lines = [f"mipsview {__version__}", *inputs, "", "Not opened:", f"  {self._session.why_unread}"]
            self.report.setPlainText("\n".join(lines))
            self._settings = job.recipe.import_settings
        elif document.is_open:
            partly = "Only the first DCEs have been read so far.\n\n" if document.partly_read else ""
            self.report.setPlainText(partly + describe(document.observations))
            self._settings = ImportSettings().changed(**document.observation.import_settings)
        compared = document.observation.agreement if document.is_open and not job else None
        self.tabs.setTabVisible(1, compared is not None)
        if compared is not None:
            self.agreement.show_agreement(compared, document.observation.dces)
        for widget in self._import_settings:  # they are all about MIPS files
            widget.setHidden(document.slopes_only and not job)
        self.form.show_settings(self._settings)
        self._show_error()

    def _show_error(self) -> None:
        self.problem.setText("" if self._session.unread else self._session.document.background.error)

    def _change(self, name: str, value: Any, _: bool) -> None:
        try:
            self._settings = self._settings.changed(**{name: value})
            self.problem.clear()
        except InputError as error:
            self.problem.setText(str(error))
        self.form.show_settings(self._settings)
