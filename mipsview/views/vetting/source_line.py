"""The chosen source's flux, and how much the suspects that are not yet vetted could still change it."""

import math
from functools import partial

import numpy as np
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from mipscore.analysis.vetting.influence import Influence
from mipscore.analysis.vetting.verdicts import same_outcome
from mipscore.pipeline.plan import Plan
from mipsview.document.document import Document
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label

ENOUGH = 0.3
"""A change under this fraction of the flux's error would add less than 5% to that error."""

_FLUX_TIP = (
    "The flux in the aperture, without an aperture correction.\n"
    "After a hand edit it is provisional: estimated from the edited ramp's weight, until the full run ends."
)
_REST_TIP = (
    "How far the flux could move if you overruled some or all of the suspects that you have not vetted,\n"
    f"whatever the filters hide. Under {ENOUGH:.0%} of the flux's error, vetting more changes little."
)


def unit_for(error: float) -> tuple[str, float]:
    """The unit in which a flux with this error in Jy reads best, and how many of it make one Jy."""
    return ("µJy", 1e6) if error < 1e-4 else ("mJy", 1e3) if error < 0.1 else ("Jy", 1.0)


class SourceLine(QWidget):
    """Hidden while no source is chosen."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document = document
        self.influence: Influence | None = None
        self._estimate: tuple[Plan | None, float] = None, math.nan
        self.flux = Label(bold=True)
        self.rest = Label(elide=True)
        self.flux.setToolTip(_FLUX_TIP)
        self.rest.setToolTip(_REST_TIP)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(4, 0, 0, 0)
        layout.setSpacing(12)
        layout.addWidget(self.flux)
        layout.addWidget(self.rest, 1)
        self.hide()
        document.plan_changed.connect(self._follow_plan)

    def show_influence(self, influence: Influence | None) -> None:
        self.influence = influence
        self._estimate = (None, math.nan)
        self.setVisible(influence is not None)
        self._follow_plan()

    def show_rest(self, count: int, change: float) -> None:
        """`count` suspects are not yet vetted, and could change the flux by `change` Jy."""
        error = self.influence.photometry.error if self.influence else math.nan
        (unit, scale) = unit_for(error)
        share = change / error if error > 0 else math.nan
        size = np.format_float_positional(change * scale, 2, fractional=False, trim="-")
        against = f"{share:.0%} of" if share < 2 else f"{share:.0f} times"
        text = f"{count:,} unvetted could change it by {size} {unit}, {against} its error"
        self.rest.setText("" if math.isnan(share) else text if count else "Every suspect in it is vetted")
        self.rest.set_role("green" if share < ENOUGH else "text")

    def _follow_plan(self) -> None:
        influence = self.influence
        plan = self.document.plan if self.document.is_open else None
        if influence is None or plan is None:
            return
        if not same_outcome(influence.result.plan, plan) and influence.can_estimate(plan):
            work = partial(influence.flux_under, plan)
            self.document.background.submit(
                "source flux", work, partial(self._take_estimate, influence, plan), live=True
            )
        self._show_flux(influence)

    def _take_estimate(self, influence: Influence, plan: Plan, flux: float) -> None:
        if influence is self.influence:
            self._estimate = plan, flux
            self._show_flux(influence)

    def _show_flux(self, influence: Influence) -> None:
        found = influence.photometry
        plan = self.document.plan
        (estimated, estimate) = self._estimate
        flux = found.flux
        note = ""
        if not same_outcome(influence.result.plan, plan):
            if estimated is not None and same_outcome(estimated, plan):
                flux = estimate
                note = ", provisional"
            else:
                note = ", out of date"
        elif found.core_missing:
            note = ", too low: bright pixels are missing"
        unit, scale = unit_for(found.error)
        text = f"Source: {with_error(flux * scale, found.error * scale)} {unit}{note}"
        self.flux.setText(text if math.isfinite(found.flux) else "The source's aperture or annulus holds no data")
        self.flux.set_role("warning" if note or math.isnan(flux) else "text")
