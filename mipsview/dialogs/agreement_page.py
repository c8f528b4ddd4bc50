"""How our frames compare with the archive's BCDs: maps by pixel, and plots by DCE."""

import numpy as np
from PyQt6.QtWidgets import QGridLayout, QWidget

from mipscore.instrument.observation import Agreement
from mipsview.widgets.dces import DcePlot
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.plotting.plot import span

_RATIO = "Ours / BCD − 1 (%)"
_OFFSET = "Ours − BCD (MJy/sr)"
_LEAST_PERCENT = 3.0


class AgreementPage(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.verdict = Label(bold=True, wrap=True)
        self.figures = Label(role="muted", wrap=True)
        self.maps = ImageView(), ImageView()
        self.plots = DcePlot(_RATIO), DcePlot(_OFFSET)
        self._points = [plot.add_points("", "accent", "o", 3) for plot in self.plots]
        grid = QGridLayout(self)
        grid.addWidget(self.verdict, 0, 0, 1, 3)
        grid.addWidget(self.figures, 1, 0, 1, 3)
        for place, (image, plot) in enumerate(zip(self.maps, self.plots, strict=True)):
            image.limits_box.hide()
            image.stretch_box.hide()
            image.canvas.set_title("By pixel")
            plot.set_title("By DCE")
            grid.addWidget(image, 2, place, 2, 1)
            grid.addWidget(plot, 2 + place, 2)
            grid.setRowStretch(2 + place, 1)
        for column, share in enumerate((2, 2, 3)):
            grid.setColumnStretch(column, share)

    def show_agreement(self, agreement: Agreement, dces: np.ndarray) -> None:
        problems = "; ".join(agreement.problems)
        self.verdict.setText(f"They disagree: {problems}." if problems else "Our frames agree with the archive's BCDs.")
        self.verdict.set_role("error" if problems else "green")
        self.figures.setText(" ".join(f"{each}." for each in agreement.summary))
        by_pixel = 100 * (agreement.pixel_ratio - 1), agreement.pixel_offset
        by_dce = 100 * (agreement.dce_ratio - 1), agreement.dce_offset
        # Wide enough that a sound reduction looks pale and flat, however small its differences are.
        least = _LEAST_PERCENT, _LEAST_PERCENT / 100 * abs(np.nan_to_num(agreement.background))
        for image, values, label, reach in zip(self.maps, by_pixel, (_RATIO, _OFFSET), least, strict=True):
            known = np.isfinite(values)
            reach = max(reach, np.percentile(np.abs(values[known]), 99) if known.any() else 0)
            image.canvas.fit_to(known | ~known.any())
            image.set_image(values, label, (-reach, reach), symmetric=True)
            image.canvas.view_box.setAspectLocked(values.shape[0] == values.shape[1])
            image.canvas.zoom_to_fit()
        for plot, points, values, reach in zip(self.plots, self._points, by_dce, least, strict=True):
            known = np.flatnonzero(np.isfinite(values))
            plot.set_dces(dces)
            points.setData(known + 1, values[known])
            plot.frame((0, len(values) + 1), span(values, np.array([-reach, reach])))
