"""Work the Stims view with the mouse."""

from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtTest import QTest

from support.gui import LEFT, catch_up, click, drag, settle


def push(view, button):
    QTest.mouseClick(button, LEFT)
    settle(view)


def tick(view, box):
    QTest.mouseClick(box, LEFT, pos=QPoint(8, box.height() // 2))
    settle(view)


def pick(view, box, text):
    """Choose from a combo box with the arrow keys."""
    steps = box.findText(text) - box.currentIndex()
    for _ in range(abs(steps)):
        QTest.keyClick(box, Qt.Key.Key_Down if steps > 0 else Qt.Key.Key_Up)
    assert box.currentText() == text
    settle(view)


def drag_handle(view, name, to=None, by=None, **options):
    """`to` data coordinates (s, %), or `by` screen pixels. The mosaic is not waited for."""
    catch_up(view)
    plot = view.fold.plot
    handle = view.fold.handles[name]
    assert handle.isVisible()
    start = plot.point_at(handle.x(), handle.y())
    drag(plot, start, plot.point_at(*to) if to else start + QPoint(*by), **options)


def click_flash(view, flash):
    catch_up(view)
    plot = view.history.plot
    click(plot, plot.point_at(*plot.places[:, flash]))
    settle(view)
