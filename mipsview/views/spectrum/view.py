"""The Spectrum view: the result of a chopped observation, in SED or Total Power mode."""

from dataclasses import replace

from PyQt6.QtWidgets import QFileDialog, QHBoxLayout, QStackedWidget, QVBoxLayout

from mipscore.calibration.chopped.slit import ExtractionSettings
from mipscore.calibration.chopped.spectrum import ResponseSettings
from mipscore.instrument.edits import Edit, only
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles, swapping_edits
from mipscore.pipeline.result import Result
from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.spectrum.power_page import PowerPage
from mipsview.views.spectrum.sed_page import SedPage
from mipsview.widgets.label import Label
from mipsview.widgets.parts import action_button

_STEPS = ("chop", "extraction", "response", "dark_position", "total_power")


class SpectrumView(View):
    name = "spectrum"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.headline = Label(elide=True, bold=True)
        self.caution = Label(role="warning", wrap=True)
        self.sed = SedPage(document)
        self.power = PowerPage(document)
        self._pages = QStackedWidget()
        self._pages.addWidget(self.sed)
        self._pages.addWidget(self.power)
        self.flip = self.add_action("Flip this DCE's role", self._flip_role, "Y", "Edit")
        self.swap = self.add_action("Swap all roles", self._swap_roles, "Shift+Y", "Edit")
        self.automatic = self.add_action("Automatic aperture", self._reset_aperture, "", "Reduce")
        self.table = self.add_action("Response table…", self._choose_table, "", "Reduce")
        self.buttons = {action: action_button(action) for action in (self.automatic, self.table, self.flip, self.swap)}
        top = QHBoxLayout()
        layout = QVBoxLayout(self)
        top.addWidget(self.headline, 1)
        for button in self.buttons.values():
            top.addWidget(button)
        layout.setContentsMargins(6, 6, 6, 2)
        layout.addLayout(top)
        layout.addWidget(self.caution)
        layout.addWidget(self._pages, 1)
        self.redraw_on(
            document.result_changed,
            document.plan_changed,
            document.stale_changed,
            document.selection_changed,
            document.background.error_changed,
        )

    def redraw(self) -> None:
        document = self.document
        result = self.document.result
        is_sed = document.observation.mode == "sed"
        why_not = "No DCE is known to be on the source" if result else document.background.error or "Reducing…"
        self._pages.setCurrentWidget(self.sed if is_sed else self.power)
        if is_sed:
            self.sed.show_spectrum(result.spectrum if result else None, why_not)
        else:
            self.power.show_power(result.total_power if result else None, why_not)
        self.headline.setText(_headline(result) if result else "")
        self.headline.set_role("faint" if document.stale else "text")
        self.caution.setText(_cautions(result) if result else "")
        self.caution.setVisible(bool(self.caution.text()))
        self.flip.setEnabled(not document.observation.dces["stim"][document.dce])
        self.table.setEnabled(is_sed)
        self.automatic.setEnabled(is_sed and document.plan[ExtractionSettings] != ExtractionSettings())
        for action, button in self.buttons.items():
            button.setEnabled(action.isEnabled())
            button.setVisible(is_sed or action in (self.flip, self.swap))

    def _flip_role(self) -> None:
        document = self.document
        observation = document.observation
        dce = document.dce
        on, reference = ROLES_BY_MODE[observation.mode]
        role = reference if frame_roles(observation, document.plan.edits)[dce] == on else on
        document.add_edits(Edit.at("set_role", observation, dce, role=role))

    def _swap_roles(self) -> None:
        plan = self.document.plan
        swapped = swapping_edits(self.document.observation, plan.edits)
        plan = plan.without_edits(only(plan.edits, ("set_role",))).with_edits(*swapped)
        self.document.apply(plan, "Swap all roles")

    def _reset_aperture(self) -> None:
        plan = self.document.plan
        steps = plan.steps | {ExtractionSettings.key: ExtractionSettings()}
        self.document.apply(replace(plan, steps=steps), "Automatic aperture")

    def _choose_table(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self, "Response table", "", "Tables (*.fits *.fits.gz *.csv);;All (*)")
        if path:
            plan = self.document.plan.changed(ResponseSettings.key, enabled=True, file=path)
            self.document.apply(plan, "Response: table")


def _headline(result: Result) -> str:
    if result.total_power is not None:
        return f"Total Power: {result.total_power}"
    if result.spectrum is None:
        return "No result"
    count = sum(len(each.dces) for each in result.spectrum.positions if each.on_target)
    return f"{'Spectrum' if result.spectrum.calibrated else 'Uncalibrated spectrum'} from {count} DCEs on the source"


def _cautions(result: Result) -> str:
    notes = ((result.plan.steps[key].title, result.notes[key]) for key in _STEPS if key in result.notes)
    lines = [f"{title}: {note.text or 'switched off'}." for title, note in notes if note.state != "done"]
    return "\n".join(lines)
