"""What the window shows once something is open: the steps, the views and the timeline."""

from PyQt6.QtCore import QByteArray, pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QSplitter, QTabWidget, QWidget

from mipsview.document.document import Document
from mipsview.document.folders import Preferences
from mipsview.views.base import View
from mipsview.views.registry import FIRST_VIEW, PANELS, VIEWS
from mipsview.widgets.parts import holder, splitter
from mipsview.widgets.theme import mark_toggles
from mipsview.window.enlarge import Enlarger
from mipsview.window.lazy_views import LazyViews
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
    view_built = pyqtSignal(View)

    def __init__(self, document: Document, preferences: Preferences, actions: dict[str, QAction]) -> None:
        super().__init__(objectName="workspace")
        self.document = document
        self._preferences = preferences
        self.views = LazyViews(document, self._place)
        self._holders = {name: holder() for name in VIEWS}
        self.step_list = StepList(document)
        self.step_panel = StepPanel(document)
        self.timeline = Timeline(document)
        self.tabs = QTabWidget(documentMode=True)
        self.observation_bar = ObservationBar(document, actions)
        self.tabs.setCornerWidget(self.observation_bar)
        self.tab_names = [name for name in VIEWS if name not in PANELS]
        for name in self.tab_names:
            page = self._holders[name]
            for panel in (panel for panel, under in PANELS.items() if under == name):
                page = _stacked(panel, (page, 425), (self._holders[panel], 190), (3, 1))
            self.tabs.addTab(page, VIEWS[name].title)
        self.addWidget(_stacked("steps", (self.step_list, 440), (self.step_panel, 310), (0, 1)))
        self.addWidget(_stacked("timeline", (self.tabs, 655), (self.timeline, 96), (1, 0)))
        self.setStretchFactor(1, 1)
        self.setCollapsible(1, False)
        self.setSizes([346, 934])
        self._layouts: dict[str, tuple[QSplitter, QByteArray]] = {}
        """Each splitter with its first sizes, by the key under which the user's are kept."""
        self._keep_layout(self, "")
        self.enlarger = Enlarger(self, actions["enlarge"])
        self._tab_steps = TabSteps(document, self)
        mark_toggles(self)
        self.views.build(FIRST_VIEW)
        document.observation_changed.connect(self._show_what_applies)
        document.images.changed.connect(self._show_what_applies)
        self.tabs.currentChanged.connect(self._follow_tab)
        document.view_requested.connect(self.show_view)

    @property
    def current(self) -> str:
        return self.tab_names[self.tabs.currentIndex()]

    def show_view(self, name: str) -> None:
        index = self.tab_names.index(PANELS.get(name, name))
        if self.tabs.isTabVisible(index) and (self.document.images.shown is None or name == "mosaic"):
            self.tabs.setCurrentIndex(index)

    def focus_view(self) -> None:
        self.views[self.current].setFocus()

    def build_panels(self) -> None:
        """They have nothing to show before the first ramp, so they need not hold it up."""
        for name in PANELS:
            self.views.build(name)

    def save_layout(self) -> None:
        self.enlarger.restore()
        for key, (each, _) in self._layouts.items():
            self._preferences.set(key, each.saveState())

    def reset_layout(self) -> None:
        self.enlarger.restore()
        for name in VIEWS:  # or one that is built later would take the sizes that were kept
            self.views.build(name)
        for each, first in self._layouts.values():
            each.restoreState(first)

    def _place(self, view: View) -> None:
        self._keep_layout(view, view.name)
        mark_toggles(view)
        self._holders[view.name].layout().addWidget(view)
        view.show()
        self.view_built.emit(view)

    def _keep_layout(self, part: QWidget, name: str) -> None:
        """Give its splitters the sizes that the user left them at. Those without a name are numbered."""
        found = [each for each in (part, *part.findChildren(QSplitter)) if isinstance(each, QSplitter)]
        unnamed = [each for each in found if not each.objectName()]
        for each in found:
            key = f"layout/{each.objectName() or name + str(unnamed.index(each))}"
            self._layouts[key] = each, each.saveState()
            each.restoreState(self._preferences.get(key, QByteArray()))

    def _follow_tab(self) -> None:
        self.enlarger.restore()
        self.views.build(self.current)
        self._tab_steps.follow(self.current)
        if not self.tabs.tabBar().hasFocus():  # a box that kept it would take the new view's digit keys for a number
            self.focus_view()

    def _show_what_applies(self) -> None:
        self.enlarger.restore()
        document = self.document
        current = self.current
        for part in (self.widget(0), self.timeline, self.tabs.tabBar(), self.observation_bar):
            part.setVisible(document.is_open)
        if not document.is_open:  # an image has no steps, and only the Mosaic view can show it
            self.tabs.setTabVisible(self.tab_names.index("mosaic"), True)
            self.show_view("mosaic")
            return
        if document.slopes_only and len(document.observation) == 1:
            self.timeline.hide()
        if not document.partly_read:
            self.build_panels()
        for name, entry in VIEWS.items():
            if name in PANELS:
                self._holders[name].setVisible(entry.applies(document))
            else:
                self.tabs.setTabVisible(self.tab_names.index(name), entry.applies(document))
                self.tabs.setTabText(self.tab_names.index(name), entry.title_for(document))
        self.show_view(next(name for name in (current, *self.tab_names) if VIEWS[name].applies(document)))
