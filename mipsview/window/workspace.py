"""What the window shows once something is open: the steps, the views and the timeline."""

from PyQt6.QtCore import QByteArray
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QSplitter, QTabWidget, QWidget

from mipsview.document.document import Document
from mipsview.document.folders import Preferences
from mipsview.views.base import View
from mipsview.views.registry import PANELS, VIEWS
from mipsview.widgets.parts import splitter
from mipsview.widgets.theme import mark_toggles
from mipsview.window.enlarge import Enlarger
from mipsview.window.observation_bar import ObservationBar
from mipsview.window.steps.step_list import StepList
from mipsview.window.steps.step_panel import StepPanel
from mipsview.window.steps.tab_steps import TabSteps
from mipsview.window.timeline import Timeline


def _stacked(name: str, upper: tuple[QWidget, int], lower: tuple[QWidget, int], growth: tuple[int, int]) -> QSplitter:
    stack = splitter(upper, lower, vertical=True, name=name)
    for index, share in enumerate(growth):
        stack.setStretchFactor(index, share)
    return stack


class Workspace(QSplitter):
    def __init__(self, document: Document, views: dict[str, View], actions: dict[str, QAction]) -> None:
        super().__init__(objectName="workspace")
        self.document = document
        self.views = views
        self.step_list, self.step_panel, self.timeline = StepList(document), StepPanel(document), Timeline(document)
        self.tabs = QTabWidget(documentMode=True)
        self.observation_bar = ObservationBar(document, actions)
        self.tabs.setCornerWidget(self.observation_bar)
        self.tab_names = [name for name in VIEWS if name not in PANELS]
        for name in self.tab_names:
            page: QWidget = self.views[name]
            for panel in (panel for panel, under in PANELS.items() if under == name):
                page = _stacked(panel, (page, 425), (self.views[panel], 190), (3, 1))
            self.tabs.addTab(page, self.views[name].title)
        self.addWidget(_stacked("steps", (self.step_list, 440), (self.step_panel, 310), (0, 1)))
        self.addWidget(_stacked("timeline", (self.tabs, 655), (self.timeline, 96), (1, 0)))
        self.setStretchFactor(1, 1)
        self.setCollapsible(1, False)
        self.setSizes([346, 934])
        self._first_layout = {each: each.saveState() for each in self._splitters().values()}
        self.enlarger, self._tab_steps = Enlarger(self, actions["enlarge"]), TabSteps(document, self)
        mark_toggles(self)
        document.observation_changed.connect(self._show_what_applies)
        document.image_changed.connect(self._show_what_applies)
        self.tabs.currentChanged.connect(self._follow_tab)
        document.view_requested.connect(self.show_view)

    @property
    def current(self) -> str:
        return self.tab_names[self.tabs.currentIndex()]

    def show_view(self, name: str) -> None:
        index = self.tab_names.index(PANELS.get(name, name))
        if self.tabs.isTabVisible(index) and (self.document.image is None or name == "mosaic"):
            self.tabs.setCurrentIndex(index)

    def focus_view(self) -> None:
        self.views[self.current].setFocus()

    def save_layout(self, preferences: Preferences) -> None:
        self.enlarger.restore()
        for key, each in self._splitters().items():
            preferences.set(key, each.saveState())

    def restore_layout(self, preferences: Preferences) -> None:
        for key, each in self._splitters().items():
            each.restoreState(preferences.get(key, QByteArray()))

    def reset_layout(self) -> None:
        self.enlarger.restore()
        for each, state in self._first_layout.items():
            each.restoreState(state)

    def _follow_tab(self) -> None:
        self.enlarger.restore()
        self._tab_steps.follow(self.current)
        if not self.tabs.tabBar().hasFocus():  # a box that kept it would take the new view's digit keys for a number
            self.focus_view()

    def _splitters(self) -> dict[str, QSplitter]:
        """By the key under which each one's sizes are kept."""
        found = {each.objectName(): each for each in (self, *self.findChildren(QSplitter)) if each.objectName()}
        for name, view in self.views.items():
            unnamed = (each for each in view.findChildren(QSplitter) if not each.objectName())
            found |= {f"{name}{number}": each for number, each in enumerate(unnamed)}
        return {f"layout/{name}": each for name, each in found.items()}

    def _show_what_applies(self) -> None:
        self.enlarger.restore()
        current, reducing = self.current, self.document.is_open
        for part in (self.widget(0), self.timeline, self.tabs.tabBar(), self.observation_bar):
            part.setVisible(reducing)
        if not reducing:  # an image has no steps, and only the Mosaic view can show it
            self.tabs.setTabVisible(self.tab_names.index("mosaic"), True)
            self.show_view("mosaic")
            return
        for name, view in self.views.items():
            if name in PANELS:
                view.setVisible(view.applies())
            else:
                self.tabs.setTabVisible(self.tab_names.index(name), view.applies())
                self.tabs.setTabText(self.tab_names.index(name), view.tab_title())
        self.show_view(next(name for name in (current, *self.tab_names) if self.views[name].applies()))
