"""The panel under the ramp plots: suspects, their contact sheet, and what the threshold does."""

from functools import partial

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QHideEvent, QShowEvent
from PyQt6.QtWidgets import QHBoxLayout, QStackedWidget, QTabBar, QVBoxLayout, QWidget

from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.profiles import brightest
from mipscore.analysis.vetting.changes import Changes, compare
from mipscore.analysis.vetting.influence import Influence
from mipscore.analysis.vetting.reasons import doubtful_read
from mipscore.analysis.vetting.source import ChosenSource, usual_aperture
from mipscore.analysis.vetting.suspects import Suspects, find_suspects, in_order_of
from mipscore.analysis.vetting.verdicts import Verdict, overruling, same_outcome, same_settings, verdicts
from mipscore.instrument.edits import Edit
from mipscore.parallel import Progress
from mipscore.pipeline.result import Result
from mipscore.pipeline.slope_result import SlopeResult
from mipsview.document.document import Document
from mipsview.document.words import describe_edit, worded
from mipsview.views.base import View
from mipsview.views.vetting.change_list import ChangeList
from mipsview.views.vetting.contact_sheet import ContactSheet
from mipsview.views.vetting.histogram import Histogram
from mipsview.views.vetting.injection import Injection
from mipsview.views.vetting.pipeline_list import PipelineList
from mipsview.views.vetting.ramp_model import index_of, locate
from mipsview.views.vetting.ramp_table import RampTable
from mipsview.views.vetting.suspect_list import SuspectList, button_for
from mipsview.widgets.label import Label

_RANKING = "suspects"


class VettingPanel(View):
    name = "vetting"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.suspects: Suspects | None = None
        self.changes: Changes | None = None
        self._ranked: Result | SlopeResult | None = None
        """The result whose suspects are listed or on their way."""
        self._source: ChosenSource | None = None
        """And the source that they are ranked by."""
        self._rank_afresh = False
        """Whether the suspects that are on their way get a new order."""
        self._decided: tuple[tuple[Edit, ...], np.ndarray] | None = None
        """The edits, and the verdicts that follow from them."""
        actions = {
            "Back (P)": self.add_action("Previous suspect", partial(self.step, -1), "P"),
            "Next (N)": self.add_action("Next suspect", partial(self.step, 1), "N"),
            "Rank again": self.add_action("Rank the suspects again", self.rank_again, "Shift+N"),
            "Accept (A)": self.add_action("Accept the selected suspects and move on", self.accept, "A", "Edit"),
            "Accept page": self.add_action("Accept the suspects in view", self.accept_page, "Ctrl+Shift+A", "Edit"),
            "Overrule": self.add_action(
                "Overrule the close call: add or veto its jump", self.overrule, "Shift+A", "Edit"
            ),
        }
        add_for_sky = partial(self.add_action, needs_sky=True)
        source_actions = [
            add_for_sky("Rank by the brightest source", self._choose_brightest),
            add_for_sky("Rank by the sky that this ramp saw", lambda: self._choose_at(document.sky_position)),
            add_for_sky("Rank by an aperture on the mosaic…", self._choose_on_mosaic),
            add_for_sky("Rank by the whole mosaic", partial(document.choose_source, None)),
        ]
        self.add_action("Withdraw the acceptance", self.withdraw, menu="Edit")
        enlarge = self.add_action("Contact sheet in a window", self.open_sheet, "Shift+P")
        self.add_action("Inject jumps", self.inject, menu="Reduce")
        self.suspect_list = SuspectList(document, actions, source_actions)
        self.change_list = ChangeList(document)
        self.table = self.suspect_list.table
        self.sheet = ContactSheet(document, self.table)
        self.histogram = Histogram(document)
        self.injection = Injection(document)
        self.pipeline_list = PipelineList(document)
        self.sheet.side.addWidget(button_for(enlarge, "Large sheet"))
        self.large_sheet: ContactSheet | None = None
        self._sheet_was_open = False
        self.tabs = QTabBar()
        self.pages = QStackedWidget()
        self.summary = Label(role="muted", elide=True)
        self._lay_out()
        document.observation_changed.connect(self._reset_for_observation)
        document.plan_changed.connect(self._follow_plan)
        document.result_changed.connect(self._compare)
        document.selection_changed.connect(self._mark_doubt)
        document.rates.opened.connect(partial(self._show_page, self.pipeline_list))
        document.revisited.connect(lambda: self._active_table().resume())
        self.redraw_on(document.result_changed, document.source_changed)
        if document.is_open:
            self._reset_for_observation()
        if document.rates.path:
            self._show_page(self.pipeline_list)

    def _lay_out(self) -> None:
        for title, page in (
            ("Suspects", self.suspect_list),
            ("Contact sheet", self.sheet),
            ("Threshold", self.histogram),
            ("Changes", self.change_list),
            ("Injection", self.injection),
            ("Pipeline", self.pipeline_list),
        ):
            self.tabs.addTab(title)
            self.pages.addWidget(page)
        self.tabs.setDocumentMode(True)
        self.tabs.setDrawBase(False)
        self.tabs.setUsesScrollButtons(False)
        self.tabs.currentChanged.connect(self.pages.setCurrentIndex)
        top = QHBoxLayout()
        top.setSpacing(10)
        top.addWidget(self.tabs)
        top.addWidget(self.summary, 1)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addLayout(top)
        layout.addWidget(self.pages, 1)

    # What the keys do

    def step(self, by: int) -> None:
        table = self._active_table()
        if not table.step(by):
            end = f"That is the {'last' if by > 0 else 'first'} in the list"
            self.document.message.emit(end if len(table.ramps.order) else table.placeholder)

    def accept(self) -> None:
        table = self._active_table()
        if len(table.chosen) > 1 or self._on_screen(table):
            self._accept(table, table.chosen)

    def accept_page(self) -> None:
        """The cells of the contact sheet if one is showing, and else the rows in view."""
        table = self._active_table()
        front = self.pages.currentWidget()
        sheet = next((each for each in (self.large_sheet, self.sheet) if each and each.isVisible()), None)
        if sheet is None and front not in (self.suspect_list, self.change_list, self.pipeline_list):
            self.document.message.emit("Show the suspects or their contact sheet first")
        elif len(page := (sheet or table).page):
            table = self.table if sheet else table
            table.go_to(int(page[-1]))
            self._accept(table, page)
            table.scrollTo(table.currentIndex(), table.ScrollHint.PositionAtTop)

    def _accept(self, table: RampTable, places: np.ndarray) -> None:
        document = self.document
        observation = self.document.observation
        ramps = table.ramps.ramps()[places]
        verdict = table.ramps.verdicts[ramps]
        wanted = ramps[verdict == Verdict.OPEN if len(ramps) > 1 else verdict != Verdict.ACCEPTED]
        edits = [Edit.at("accept", observation, *locate(observation, ramp)) for ramp in wanted]
        if edits:
            text = describe_edit(edits[0], observation) if len(edits) == 1 else f"Accept {len(edits):,} suspects"
            document.apply(document.plan.with_edits(*edits), text)
            document.message.emit(text)
        if (place := table.next_open()) is None:
            document.message.emit("Every ramp in the list is vetted")
        else:
            table.go_to(place)

    def overrule(self) -> None:
        """It stays on the ramp, so that the user sees the outcome."""
        if self._active_table() is not self.table:
            self.document.message.emit("Only suspects have close calls to overrule")
        elif self._on_screen(self.table):
            if edit := overruling(self.document.observation, self.table.row):
                self.document.add_edits(edit)
            else:
                self.document.message.emit("This ramp has no jump close to the threshold")

    def withdraw(self) -> None:
        if (edit := self._acceptance()) in self.document.plan.edits:
            self.document.remove_edits(edit)
        else:
            self.document.message.emit("This ramp has not been accepted")

    def rank_again(self) -> None:
        result = self.document.outcome
        plan = self.document.plan
        self._rank_afresh = self.suspects is None or not same_outcome(self.suspects.plan, plan)
        if result and (self.suspects is None or not same_outcome(self.suspects.plan, result.plan)):
            self._find(result)  # the last search was cancelled, or is still running
        self.table.rank()

    def _choose_at(self, position: tuple[float, float] | None) -> None:
        document = self.document
        source = self.document.source
        if position is not None and self._has_mosaic():
            aperture = source.aperture if source else usual_aperture(document.observation.array)
            document.choose_source(ChosenSource(position, aperture))

    def _choose_brightest(self) -> None:
        if self._has_mosaic() and (result := self.document.result):
            self._choose_at(SkyMap.of(result).position_of(*brightest(result.sky.mosaic)))

    def _choose_on_mosaic(self) -> None:
        if self._has_mosaic():
            self.document.view_requested.emit("mosaic")
            self.document.message.emit("Press E for the aperture, place it, and return to the Ramps tab")

    def _has_mosaic(self) -> bool:
        if not (ready := self.document.result is not None and self.document.has_mosaic):
            self.document.message.emit("There is no mosaic to choose a source in")
        return ready

    def open_sheet(self) -> None:
        if self.large_sheet is None:
            self.large_sheet = ContactSheet(self.document, self.table, large=True)
            self.large_sheet.side.addWidget(Label("Click a ramp to select it. N, P and A work here too.", "muted"))
            # The main window's keys go on working in a tool window.
            self.large_sheet.setParent(self, Qt.WindowType.Tool)
            self.large_sheet.setWindowTitle("Contact sheet")
            self.large_sheet.resize(self.screen().availableSize().boundedTo(self.window().size()) * 0.9)
        self.large_sheet.show()
        self.large_sheet.raise_()

    def hideEvent(self, event: QHideEvent | None) -> None:
        """Over another tab, the large sheet's keys would be that tab's."""
        super().hideEvent(event)
        if self.large_sheet and self.large_sheet.isVisible():
            self._sheet_was_open = True
            self.large_sheet.hide()

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        if self._sheet_was_open:
            self._sheet_was_open = False
            self.open_sheet()

    def inject(self) -> None:
        self._show_page(self.injection)
        self.injection.inject()

    def _show_page(self, page: QWidget) -> None:
        self.tabs.setCurrentIndex(self.pages.indexOf(page))

    def _active_table(self) -> RampTable:
        front = self.pages.currentWidget()
        return front.table if isinstance(front, ChangeList | PipelineList) else self.table

    def _on_screen(self, table: RampTable) -> bool:
        """Whether the table's ramp is the one selected. If not, select it: the user must see it before a verdict."""
        document = self.document
        if table.ramp is not None and locate(document.observation, table.ramp) == (document.dce, document.pixel):
            return True
        if table.step(0):
            document.message.emit("This is the ramp in hand; press the key again if you mean it")
        return False

    def _acceptance(self) -> Edit:
        return Edit.at("accept", self.document.observation, self.document.dce, self.document.pixel)

    # Following the document

    def redraw(self) -> None:
        result = self.document.outcome
        if result is not None and (result is not self._ranked or self.document.source != self._source):
            self._find(result)

    def _reset_for_observation(self) -> None:
        self.suspects = self._ranked = self._decided = None
        self.table.set_placeholder("Suspects are listed once the observation is reduced.")
        self.suspect_list.reset()
        self.histogram.show_candidates(None)
        self._take_changes(None)
        self._offer_pipeline()
        self._follow_plan()
        if self.large_sheet and not self.applies():
            self.large_sheet.close()

    def _offer_pipeline(self) -> None:
        tab = self.pages.indexOf(self.pipeline_list)
        offered = self.document.slopes_only
        if self.tabs.currentIndex() == tab and not self.document.rates.path:
            self._show_page(self.suspect_list)
        if offered != self.tabs.isTabVisible(tab):  # if nothing changes, Qt forgets that the bar is yet to be laid out
            self.tabs.setTabVisible(tab, offered)
        self.pipeline_list.refresh()

    def _follow_plan(self) -> None:
        observation = self.document.observation
        plan = self.document.plan
        if self._decided is None or self._decided[0] != plan.edits:
            self._decided = plan.edits, verdicts(observation, plan.edits)
        unranked = self.suspects is not None and not same_outcome(self.suspects.plan, plan)
        unreduced = self.document.outcome is not None and self.document.stale
        self.histogram.plot.set_stale(unranked)
        self.summary.set_role("faint" if unreduced else "text")
        tables = (self.table, unranked), (self.change_list.table, unreduced), (self.pipeline_list.table, unreduced)
        for table, stale in tables:
            model = table.ramps
            if model.stale != stale or model.verdicts is not self._decided[1]:  # a repaint would slow every drag
                model.observation = observation
                model.verdicts = self._decided[1]
                model.stale = stale
                table.refresh()

    def _find(self, result: Result | SlopeResult) -> None:
        earlier = self.suspects
        source = self.document.source
        shown = self.suspect_list.source_line.influence
        self._ranked = result
        self._source = source
        source = source if self.document.has_mosaic else None
        # After a hand edit the list keeps its order, so that the user can carry on down it.
        keeps_order = earlier and same_settings(earlier.plan, result.plan) and source == (shown and shown.source)
        listed = self.table.rows if keeps_order else None

        def work(progress: Progress) -> tuple[Suspects, Influence | None, np.ndarray, bool]:
            suspects = earlier if earlier and earlier.plan is result.plan else find_suspects(result, earlier, progress)
            rows = suspects.rows.copy() if listed is None else in_order_of(listed, suspects.rows)
            if influence := Influence(result, source) if source and isinstance(result, Result) else None:
                rows["flux"] = influence.of_suspects(rows)
            return suspects, influence, rows, listed is not None

        self.document.background.submit_long(
            _RANKING, "Ranking suspects", work, lambda found: self._take_suspects(*found)
        )

    def _take_suspects(self, suspects: Suspects, influence: Influence | None, rows: np.ndarray, in_place: bool) -> None:
        self.suspects = suspects
        before = self.suspect_list.source_line.influence
        self.table.set_placeholder("No suspect passes the filters." if len(suspects.rows) else "No suspects.")
        self.histogram.show_candidates(suspects.candidates)
        self.suspect_list.show_influence(influence)
        if self._rank_afresh or (before and before.source) != (influence and influence.source):
            self.table.rank(rows)
        elif in_place:
            self.table.update_rows(rows)
        else:
            self.table.show_rows(rows)
        self._rank_afresh = False
        self._follow_plan()
        self._mark_doubt()

    def _mark_doubt(self) -> None:
        """However the ramp was selected: in a list, on the array or by an undo."""
        document = self.document
        read = None
        if self.suspects is not None:
            rows = self.suspects.rows
            ramp = index_of(document.observation, document.dce, document.pixel)
            for row in rows[rows["ramp"] == ramp]:
                read = doubtful_read(row)
        document.set_doubtful_read(read)

    def _compare(self) -> None:
        """Unlike the ranking, this runs while the panel is hidden: the next result would replace the one before."""
        before = self.document.previous_outcome
        after = self.document.outcome
        self._follow_plan()
        if before and after and self.applies() and not same_outcome(before.plan, after.plan):
            # Someone who is working down the changed ramps keeps that list while they edit them.
            in_use = self._active_table() is self.change_list.table and self.change_list.table.place is not None
            take = self._summarise if in_use and same_settings(before.plan, after.plan) else self._take_changes
            self.document.background.submit("changes", partial(compare, before, after), take)

    def _take_changes(self, changes: Changes | None) -> None:
        self.changes = changes
        self.change_list.show_changes(changes)
        self._summarise(changes)

    def _summarise(self, changes: Changes | None) -> None:
        self.summary.setText(worded(changes.describe(), self.document.observation) if changes else "")
        self.summary.setToolTip(self.summary.text())
