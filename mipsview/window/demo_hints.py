"""A strip that suggests a first step in the demo, for the job of whichever tab is showing."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from mipsview.document.folders import cache_folder
from mipsview.document.session import Session
from mipsview.window.banner import Banner

if TYPE_CHECKING:
    from mipsview.window.workspace import Workspace


class Hint(NamedTuple):
    text: str
    tutorial: str


HINTS = {
    "ramps": Hint("Vet ramps: press N to see the most doubtful one, and A to accept it.", "tutorial-vetting"),
    "stims": Hint(
        "Tune latents: drag a handle off the points and watch the residuals. Ctrl+Z undoes it.", "tutorial-latents"
    ),
    "mosaic": Hint("Measure a star: choose Aperture, on the right, and click the star.", "tutorial-export"),
}


class DemoHints(Banner):
    def __init__(self, session: Session, workspace: Workspace) -> None:
        super().__init__("accent", {"Next job": self._next, "Tutorial": self._teach, "Dismiss": self._dismiss})
        self._session = session
        self._workspace = workspace
        self._wanted = False
        self.label.setWordWrap(False)
        # A menu bar does not make more room when its corner's text changes.
        self.label.setMinimumWidth(max(self.fontMetrics().horizontalAdvance(hint.text) for hint in HINTS.values()) + 8)
        self.layout().setContentsMargins(14, 0, 4, 0)
        session.opened.connect(self._start)
        workspace.tabs.currentChanged.connect(self._follow_tab)

    def _start(self) -> None:
        job = self._session.job
        self._wanted = bool(job and job.paths[0].is_relative_to(cache_folder()))
        self._follow_tab()

    def _follow_tab(self) -> None:
        tab = self._workspace.current
        if self._wanted and tab in HINTS:
            self.say(HINTS[tab].text)
        else:
            self.say("")

    def _next(self) -> None:
        tabs = list(HINTS)
        self._workspace.show_view(tabs[(tabs.index(self._workspace.current) + 1) % len(tabs)])

    def _teach(self) -> None:
        from mipsview.dialogs.manual import show_manual

        show_manual(self.window() or self, HINTS[self._workspace.current].tutorial)

    def _dismiss(self) -> None:
        self._wanted = False
        self._follow_tab()
        self._workspace.focus_view()
