"""The Self-calibration view: the terms on the left, and the mosaics on the right."""

from PyQt6.QtWidgets import QVBoxLayout, QWidget

from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.selfcal.mosaics import Mosaics
from mipsview.views.selfcal.term_list import TermList
from mipsview.views.selfcal.term_picture import TermPicture
from mipsview.widgets.parts import splitter
from mipsview.widgets.theme import theme


class SelfCalibrationView(View):
    name = "selfcal"

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.terms = TermList(document)
        self.picture = TermPicture(document)
        self.mosaics = Mosaics(document)
        left = QWidget()
        column = QVBoxLayout(left)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(4)
        column.addWidget(self.terms)
        column.addWidget(self.picture, 1)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 2)
        layout.addWidget(splitter((left, 360), (self.mosaics, 575)))
        self.setFocusProxy(self.terms)
        self.add_action("Zoom to fit", self.mosaics.zoom_to_fit, "Z")
        self.redraw_on(document.plan_changed, document.result_changed, document.stale_changed, theme().changed)
        self.redraw_on(document.selection_changed, self.terms.currentItemChanged)

    def redraw(self) -> None:
        self.terms.refresh()
        self.picture.refresh(self.terms.fault)
        self.mosaics.refresh()
