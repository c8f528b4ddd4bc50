"""An aperture's figures, now and in A."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QGridLayout, QWidget

from mipscore.analysis.sky.photometry import Photometry
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label
from mipsview.widgets.plotting.legend import small_font

ROWS = "Flux ({})", "Corrected ({})", "Sky (MJy/sr)"


def flux_unit(found: Photometry) -> tuple[str, float]:
    """Jy, unless the flux would be mostly zeros; and how many of the unit make one Jy."""
    size = max(abs(found.flux), 10 * found.error if found.error > 0 else 0)
    return ("µJy", 1e6) if size < 1e-4 else ("mJy", 1e3) if size < 1e-2 else ("Jy", 1.0)


def change_text(now: Photometry, before: float, in_jansky: bool = True) -> str:
    (unit, scale) = flux_unit(now) if in_jansky else ("", 1.0)
    change = now.flux - before
    share = f" ({change / abs(before):+.1%})" if abs(change) < 10 * abs(before) else ""
    return f"{change * scale:+.3g} {unit}{share}".replace("-", "−")


class PhotometryTable(QWidget):
    def __init__(self) -> None:
        super().__init__()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 4, 0, 0)
        grid.setVerticalSpacing(3)
        self.now, self.then = ([Label(role="muted"), *(Label() for _ in ROWS)] for _ in range(2))
        """Each is a heading, then a label for each of `ROWS`."""
        self.place = Label(role="muted")
        grid.addWidget(self.place, 0, 0, 1, 2)
        self._names = [Label(role="muted") for _ in ROWS]
        for row, label in enumerate(self._names, 1):
            grid.addWidget(label, row, 0)
        for column, labels in enumerate((self.now, self.then), 1):
            for row, label in enumerate(labels):
                label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
                grid.addWidget(label, row, column, Qt.AlignmentFlag.AlignRight)
        grid.setHorizontalSpacing(10)
        self.setFont(small_font())
        font = small_font()
        font.setBold(True)
        self.now[1].setFont(font)

    def show_fluxes(self, now: Photometry, then: Photometry | None, summed_in: str | None = None) -> None:
        """`summed_in` is the unit of an image that has no fluxes in Jy, but only sums of pixels."""
        unit, scale = flux_unit(now)
        names = [text.format(unit) for text in ROWS]
        if summed_in is not None:
            names = ["Sum of pixels", "Corrected", f"Sky ({summed_in})" if summed_in else "Sky"]
            scale = 1.0
        for label, text in zip(self._names, names, strict=True):
            label.setText(text)
        for labels, found in ((self.now, now), (self.then, then)):
            for label in labels:
                label.setVisible(found is not None)
            if found is not None:
                labels[1].setText(with_error(found.flux * scale, found.error * scale))
                labels[2].setText(with_error(*(each * scale for each in found.corrected)) if found.corrected else "–")
                labels[3].setText(with_error(found.sky, 0))
        self.then[0].setText("A")

    def set_stale(self, stale: bool) -> None:
        self.now[0].setText("Old" if stale else "Now")
        self.now[0].set_role("warning" if stale else "muted")
        for label in self.now[1:]:
            label.set_role("faint" if stale else "text")
