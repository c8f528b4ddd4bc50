"""What the tuning does to the chosen source's flux and to the stripes, written on the plot beside the handles."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QObject, QPointF, QRectF, pyqtSignal
from PyQt6.QtGui import QFontMetrics, QPainter

from mipscore.analysis.latent_effect import EffectEstimator, LatentEffect, source_near, study_latent_effect
from mipscore.analysis.latent_tuning import LatentTuner
from mipscore.analysis.vetting.source import ChosenSource
from mipscore.analysis.vetting.verdicts import same_outcome
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipsview.document.document import Document
from mipsview.widgets.plotting.legend import small_font
from mipsview.widgets.theme import theme

Row = tuple[str, str, str]
"""A name, a value, and a remark."""

_GAP = 10
_SIGNIFICANT = 3.0
_FOOTER = "≈ quick estimate; the rerun may absorb part of the change"
_TIP = (
    "<p><b>Flux</b> is that in the source's aperture, without the aperture correction. Click the small mosaic to "
    "choose another source.</p><p><b>Flash stripes</b> are the bars that follow the flashes in the finished mosaic, "
    "after the redundancy step has removed what it can: their rms away from sources. They are bright if too little "
    "latent is subtracted, and dark if too much. Stripes along the scan, from drift, are not counted.</p><p>≈ marks a "
    "quick estimate, which leaves out what the redundancy step would absorb. The full rerun replaces it.</p>"
)


class EffectTable(pg.GraphicsObject):
    """A few rows in the top right corner of a view box, which a fading curve leaves empty."""

    def __init__(self, view_box: Any) -> None:
        super().__init__(view_box)
        self.rows: list[Row] = []
        self.estimated = False
        self._font = small_font()
        self._metrics = QFontMetrics(self._font)
        self._widths = [0, 0, 0]
        self.setToolTip(_TIP)
        self.setZValue(25)
        view_box.sigResized.connect(self._place)

    def show_rows(self, rows: list[Row], *, estimated: bool) -> None:
        """Columns only widen while `estimated`, so that they hold still in a drag."""
        if (rows, estimated) != (self.rows, self.estimated):
            self.prepareGeometryChange()
            self.rows = rows
            self.estimated = estimated
            self._widths = [
                max(
                    [
                        old if estimated else 0,
                        *(self._metrics.horizontalAdvance(row[i]) + _GAP for row in rows if row[i]),
                    ]
                )
                for i, old in enumerate(self._widths)
            ]
            self.update()

    def boundingRect(self) -> QRectF:
        width = max(sum(self._widths), self._metrics.horizontalAdvance(_FOOTER) * self.estimated) + _GAP / 2
        return QRectF(-width, 0, width, (len(self.rows) + self.estimated) * self._metrics.height() + 4)

    def paint(self, painter: QPainter, *_: Any) -> None:
        area = self.boundingRect()
        metrics = self._metrics
        painter.fillRect(area, theme().colour("background", 215))
        painter.setFont(self._font)
        footer = [(_FOOTER, "", "")] if self.estimated else []
        for line, row in enumerate(self.rows + footer):
            for column, text in enumerate(row):
                painter.setPen(theme().colour("text" if column == 1 else "muted"))
                left = area.left() + _GAP / 2 + sum(self._widths[:column])
                painter.drawText(QPointF(left, 2 + line * metrics.height() + metrics.ascent()), text)

    def _place(self, view_box: Any) -> None:
        self.setPos(view_box.width(), 0)


def _with_error(value: float, error: float, unit: str, *, estimated: bool, sign: str = "") -> str:
    digits = min(max(-math.floor(math.log10(error / 2)), 0), 6) if 0 < error < math.inf else 3
    number = f"{value:{sign}z.{digits}f}".replace("-", "−")
    return f"≈ {number} {unit}" if estimated else f"{number} ± {error:.{digits}f} {unit}"


def effect_rows(now: LatentEffect, untuned: LatentEffect | None, name: str, *, estimated: bool) -> list[Row]:
    """`untuned` is the effect without hand values, if there are any."""
    rows = [(name, "not on the mosaic", "")]
    if math.isfinite(now.flux):
        change = f"{(now.flux - untuned.flux) / abs(untuned.flux):+z.2%} by hand" if untuned and untuned.flux else ""
        rows = [(name, _with_error(now.flux, now.flux_error, "Jy", estimated=estimated), change.replace("-", "−"))]
    if math.isfinite(now.stripes):
        remark = "bright bars" if now.stripes > 0 else "dark bars"
        remark = remark if abs(now.stripes) > _SIGNIFICANT * now.stripes_error else "none seen"
        rows.append(
            (
                "Flash stripes in mosaic",
                _with_error(now.stripes, now.stripes_error, "MJy/sr", estimated=estimated, sign="+"),
                remark,
            )
        )
    return rows


class EffectTracker(QObject):
    """Measures each result in the background, and estimates from the latest until the next is in."""

    changed = pyqtSignal()

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        self.forget()
        document.observation_changed.connect(self.forget)

    def forget(self) -> None:
        self.source: ChosenSource | None = None
        """The one that was last measured."""
        self._brightest: ChosenSource | None = None
        self._asked: object = None
        self._latest: tuple[Plan, EffectEstimator] | None = None
        self._untuned: tuple[Plan, ChosenSource, LatentEffect] | None = None

    def follow(self, result: Result) -> None:
        """Measure this result, if it or the source is new."""
        chosen = self._document.source
        if (result, chosen) == self._asked:
            return
        self._asked = (result, chosen)
        known = chosen or self._brightest

        def work() -> tuple[ChosenSource, EffectEstimator]:
            source = known or source_near(result)
            return source, study_latent_effect(result, source)

        self._document.background.submit("latent effect", work, partial(self._take, result.plan, known is None))

    def rows(self, tuner: LatentTuner) -> tuple[list[Row], bool]:
        """What to show for the present hand values, and whether it is an estimate."""
        if self._latest is None:
            return [], False
        plan = self._document.plan
        (measured_plan, estimator) = self._latest
        name = "Brightest source" if self.source is self._brightest else "Chosen source"
        estimated = not same_outcome(plan, measured_plan)
        now: LatentEffect | None = estimator.measured
        if estimated:
            only_tuned = same_outcome(replace(plan, tunings=measured_plan.tunings), measured_plan)
            now = estimator.estimate(tuner.applied) if only_tuned else None
        if now is None:
            return [(name, "waits for the rerun", "")], False
        untuned = None
        # The change is itself an estimate, unless the same plan was measured without its hand values.
        if plan.tunings and self._untuned and self._untuned[1] == self.source:
            untuned = self._untuned[2] if same_outcome(replace(plan, tunings=()), self._untuned[0]) else None
        rows = effect_rows(
            now, untuned or (estimator.estimate(tuner.fitted) if plan.tunings else None), name, estimated=estimated
        )
        if untuned is None and not estimated and rows[0][2]:
            rows[0] = (*rows[0][:2], f"≈ {rows[0][2]}")
        return rows, estimated

    def _take(self, plan: Plan, is_brightest: bool, found: tuple[ChosenSource, EffectEstimator]) -> None:
        self.source, estimator = found
        self._latest = plan, estimator
        if is_brightest:  # it is kept, so that tuning never changes which source is followed
            self._brightest = self.source
        if not plan.tunings:
            self._untuned = plan, self.source, estimator.measured
        self.changed.emit()
