"""Keep the selected step, and so the settings form, in line with the tab."""

from PyQt6.QtCore import QObject

from mipscore.pipeline.steps import CALIBRATION, MOSAIC, RAMPS, stages_of
from mipsview.document.document import Document
from mipsview.views.registry import VIEWS

_TAB_OF_STAGE = {RAMPS: "ramps", CALIBRATION: "ramps", MOSAIC: "mosaic"}
"""The stages of the chopped modes belong to the spectrum's tab."""
_TAB_OF_STEP = {"latents": "stims", "stims": "stims"}
_OF_SELF_CALIBRATION = dict.fromkeys(("self_calibration", "jailbars", "redundancy"), "selfcal")
"""Where that tab applies."""
_OPENS_ON = ("jumps", "saturation", "latents", "grid", "extraction", "total_power")
"""A tab that has none of these opens on its first step."""


class TabSteps(QObject):
    """Each step belongs to one tab, and each tab comes back to the one of its steps that was last selected."""

    def __init__(self, document: Document, parent: QObject) -> None:
        super().__init__(parent)
        self._document = document
        self._last: dict[str, str] = {}
        document.step_changed.connect(self._remember)

    def follow(self, tab: str) -> None:
        own = [key for key, home in self._homes().items() if home == tab]
        if key := next((key for key in (self._last.get(tab), *_OPENS_ON, *own) if key in own), None):
            self._document.select_step(key)

    def _homes(self) -> dict[str, str]:
        stages = stages_of(self._document.observation) if self._document.is_open else {}
        tabs = _TAB_OF_STEP
        if stages and VIEWS["selfcal"].applies(self._document):
            tabs = tabs | _OF_SELF_CALIBRATION
        return {
            step.key: tabs.get(step.key) or _TAB_OF_STAGE.get(stage, "spectrum")
            for stage, steps in stages.items()
            for step in steps
        }

    def _remember(self) -> None:
        if home := self._homes().get(self._document.step):
            self._last[home] = self._document.step
