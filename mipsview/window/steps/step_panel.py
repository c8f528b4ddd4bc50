"""The selected step: what it is for, what it did, and its form."""

from dataclasses import replace

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFrame, QHBoxLayout, QScrollArea, QToolButton, QVBoxLayout, QWidget

from mipsview.document.document import Document
from mipsview.views.step_form import StepForm
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.legend import small_font
from mipsview.window.steps.step_list import note_text, purpose_of


class StepPanel(QScrollArea):
    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.heading = Label(bold=True)
        self.help = Label(role="muted", wrap=True)
        self.note = Label(wrap=True)
        self.note.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        for label in (self.help, self.note):
            label.setFont(small_font())
        self.reset_button = QToolButton(text="Defaults", autoRaise=True, toolTip="Give this step its default settings")
        self.reset_button.clicked.connect(self.reset_step)
        self.step_form = StepForm(document, document.step)
        top = QHBoxLayout()
        top.addWidget(self.heading, 1)
        top.addWidget(self.reset_button)
        body = QWidget()
        layout = QVBoxLayout(body)
        layout.setContentsMargins(6, 2, 6, 4)
        layout.setSpacing(4)
        layout.addLayout(top)
        for widget in (self.help, self.note, self.step_form):
            layout.addWidget(widget)
        layout.addStretch()
        self.setWidget(body)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        for signal in (document.step_changed, document.observation_changed):
            signal.connect(self._follow_step)
        for signal in (document.plan_changed, document.result_changed, document.stale_changed):
            signal.connect(self._refresh)

    def reset_step(self) -> None:
        document = self._document
        step = document.plan.steps[document.step]
        steps = document.plan.steps | {step.key: step.for_band(document.observation.band)}
        document.apply(replace(document.plan, steps=steps), f"{step.title}: defaults")

    def _follow_step(self) -> None:
        step = self._document.plan.steps[self._document.step]
        self.heading.setText(step.title)
        self.help.setText(" ".join(purpose_of(step.key, self._document).split("\n\n")[0].split()))
        self.step_form.set_step(step.key)
        self._refresh()

    def _refresh(self) -> None:
        document = self._document
        step = document.plan.steps[document.step]
        note = document.outcome.notes.get(step.key) if document.outcome else None
        says_more = note is not None and note.text != note.brief and getattr(step, "enabled", True)
        self.note.setText(f"Result: {note_text(note)}")
        self.note.setVisible(says_more)  # or else its row in the list has said it all
        self.note.set_role("faint" if document.stale else "text")
        self.reset_button.setEnabled(step != step.for_band(document.observation.band))
