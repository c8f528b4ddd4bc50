"""Maps over the array of the residual and of each parameter, on which the pixels to tune are chosen."""

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QComboBox, QPushButton

from mipscore.analysis.latent_tuning import LatentTuner
from mipscore.calibration.latents.model import PARAMETERS
from mipscore.calibration.latents.quantities import QUANTITIES
from mipscore.robust import nanmedian
from mipsview.views.stims.quantities import latent_cause
from mipsview.widgets.plotting.image_view import ImageView
from mipsview.widgets.plotting.scaling import find_limits

_RESIDUALS = {"residual": "Residual", "significance": "Residual / noise", "uncorrected": "Uncorrected"}


def _upright_edges(region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y of each straight stretch of left or right edge: its two ends, then NaN."""
    edges = np.diff(np.pad(region, 1), axis=1)
    x, y = (each.reshape(-1, 2) + 0.5 for each in np.nonzero(np.diff(edges.T, axis=1)))
    gap = np.full((len(x), 1), np.nan)
    return np.hstack([x, gap]).ravel(), np.hstack([y, gap]).ravel()


def outline(region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of a (y, x) mask in an image's coordinates, as lines that NaN parts."""
    (x, y) = _upright_edges(region)
    (v, u) = _upright_edges(region.T)
    return np.append(x, u), np.append(y, v)


class ArrayMap(ImageView):
    boxed = pyqtSignal(object)
    """The (y, x) mask of a box that is being dragged."""

    def __init__(self) -> None:
        super().__init__(limits="99%", colour_map="viridis")
        self.kind_box = QComboBox()
        self.worst = QPushButton("Worst pixel")
        for key, text in (_RESIDUALS | {name: QUANTITIES[name].symbol for name in PARAMETERS}).items():
            self.kind_box.addItem(text, key)
        self.kind_box.setAccessibleName("Map")
        self.kind_box.setToolTip("The residual is the mean signal that the model leaves in the first 30 s.")
        self.worst.setToolTip("Tune the pixel with the largest residual that is not noise. Again for the next.")
        self.add_control(self.kind_box)
        self.controls.addWidget(self.worst)
        self.limits_box.hide()
        self.stretch_box.hide()
        self.hand_outline = self.canvas.add_curve("by hand", "hand", 2, bounds=False)
        self.region_outline = self.canvas.add_curve("shown", "text", 1.5, dashed=True, bounds=False)
        for each in (self.hand_outline, self.region_outline):
            each.setZValue(-1)
            each.opts["antialias"] = False  # they are all upright or level, and there may be hundreds
        self._tuner: LatentTuner | None = None
        self._dead = np.empty((0, 0), bool)
        self._light = ""
        self._reach = 1.0
        self._least_reach = 1.0
        self._uncorrected = np.empty((0, 0))
        self.set_drag_reported(True)
        self.dragged.connect(self._box_between)
        self.kind_box.currentIndexChanged.connect(self._draw)

    def show_data(self, tuner: LatentTuner, dead: np.ndarray, band: int) -> None:
        """For a new fit."""
        self._dead = dead
        self._light = latent_cause(band)
        self._uncorrected = 100 * tuner.uncorrected()
        self._least_reach = 100 * tuner.residual_scale()
        # A strip of 20 × 3 square pixels would be too thin to click on.
        self.canvas.view_box.setAspectLocked(True, 1 if dead.shape[0] == dead.shape[1] else 1 / 3)
        self.canvas.fit_to(~dead)
        self.canvas.zoom_to_fit()

    def show_model(self, tuner: LatentTuner, *, dragging: bool) -> None:
        """The residual's colours keep their meaning while `dragging`, so that the map fades as the model improves."""
        self._tuner = tuner
        if not dragging:
            self._reach = float(np.fmax(self._least_reach, 200 * nanmedian(np.abs(tuner.residuals))))
        self._draw()

    def _draw(self) -> None:
        tuner = self._tuner
        kind = self.kind_box.currentData()
        if tuner is None:
            return
        if kind == "residual":
            self.set_image(
                100 * tuner.residuals, f"Residual (% of {self._light})", (-self._reach, self._reach), symmetric=True
            )
        elif kind == "significance":
            self.set_image(tuner.significance, "Residual (σ)", (-6, 6), symmetric=True)
        elif kind == "uncorrected":
            self.set_image(self._uncorrected, f"First 30 s (% of {self._light})")
        else:
            quantity = QUANTITIES[kind]
            fitted = np.where(self._dead, np.nan, quantity.scale * getattr(tuner.fitted, kind))
            applied = np.where(self._dead, np.nan, quantity.scale * getattr(tuner.applied, kind))
            limits = find_limits(np.vstack([fitted, applied]), "99%")
            self.set_image(applied, f"{quantity.symbol} ({quantity.unit})", limits)
        self.hand_outline.setData(*outline(tuner.by_hand(kind if kind in PARAMETERS else None, locally=True)))
        several = 1 < tuner.region.sum() < tuner.region.size
        self.region_outline.setData(*(outline(tuner.region) if several else ()))

    def _box_between(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        if self.image is not None:
            (bottom, left), (top, right) = np.sort(np.rint([start, end]).astype(int), axis=0)
            y, x = np.indices(self.image.shape)
            self.boxed.emit((y >= bottom) & (y <= top) & (x >= left) & (x <= right))
