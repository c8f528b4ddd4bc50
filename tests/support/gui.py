"""Drive widgets with real mouse and key events. The fixtures are in tests/mipsview/conftest.py.

No outcome may depend on the machine's speed. So nothing is redrawn or delivered between reading a screen position and
pressing there, and time passes only in `settle` and `catch_up`, which wait for a state. Do not use `QTest.qWait`.
"""

import time

import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPoint, QPointF, Qt, QTimer
from PyQt6.QtGui import QKeySequence, QMouseEvent
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QStyle, QStyleOptionSlider

from mipsview.document.document import Document

LEFT = Qt.MouseButton.LeftButton
RIGHT = Qt.MouseButton.RightButton
PATIENCE = 300_000
"""ms. Only a hang should reach it, however loaded the machine is."""
NO_BUTTON = Qt.MouseButton.NoButton
PLAIN = Qt.KeyboardModifier.NoModifier
SHIFT = Qt.KeyboardModifier.ShiftModifier

pg.setConfigOption("mouseRateLimit", 0)  # it would drop moves that come faster than 100 a second


def show(qtbot, widget, width=950, height=590):
    """Show a view or widget alone, active so that shortcuts reach it. `widget.grab().save(path)` takes a picture."""
    qtbot.addWidget(widget)
    widget.resize(width, height)
    with qtbot.waitActive(widget, timeout=PATIENCE):
        widget.show()
        widget.activateWindow()
    settle(widget)
    return widget


def settle(widget):
    if document := getattr(widget, "document", None):
        document.wait_until_idle()
    for _ in range(3):
        QApplication.processEvents()


def catch_up(widget):
    """As `settle`, but a rerun that is due does not start, however long the drawing takes. The result stays stale."""
    while widget and not isinstance(getattr(widget, "document", None), Document):
        widget = widget.parentWidget()
    timers, workers = ([widget.document._settle], widget.document.background._workers) if widget else ([], [])
    deadline = time.monotonic() + PATIENCE / 1000
    calm = 0
    while calm < 4:
        for timer in filter(QTimer.isActive, timers):
            timer.start(PATIENCE)
        QApplication.processEvents()
        calm += 1
        if any(worker.busy for worker in workers):
            calm = 0
            assert time.monotonic() < deadline
            time.sleep(0.002)
    for timer in filter(QTimer.isActive, timers):
        timer.start(0)


def _send(widget, kind, point, button, held, modifiers):
    target = widget.viewport() if hasattr(widget, "viewport") else widget
    event = QMouseEvent(kind, QPointF(point), QPointF(target.mapToGlobal(point)), button, held, modifiers)
    QApplication.sendEvent(target, event)


def hover(widget, point, held=NO_BUTTON, modifiers=PLAIN):
    _send(widget, QEvent.Type.MouseMove, point, NO_BUTTON, held, modifiers)


def click(widget, point, button=LEFT, modifiers=PLAIN):
    """On a plot or canvas: `click(plot, plot.point_at(x, y))`."""
    hover(widget, point)
    _send(widget, QEvent.Type.MouseButtonPress, point, button, button, modifiers)
    _send(widget, QEvent.Type.MouseButtonRelease, point, button, NO_BUTTON, modifiers)


def click_pixel(image_view, y, x, modifiers=PLAIN):
    catch_up(image_view)
    click(image_view.canvas, image_view.point_of(y, x), modifiers=modifiers)


def drag(widget, start, end, button=LEFT, modifiers=PLAIN, steps=4, during=lambda: None):
    """The picture follows each move, and then `during` is called with the button still down. No rerun starts."""
    hover(widget, start)
    _send(widget, QEvent.Type.MouseButtonPress, start, button, button, modifiers)
    for step in range(1, steps + 1):
        hover(widget, start + (end - start) * (step / steps), button, modifiers)
        catch_up(widget)
        during()
    _send(widget, QEvent.Type.MouseButtonRelease, end, button, NO_BUTTON, modifiers)
    catch_up(widget)


def drag_slider(float_slider, fraction, **options):
    """Drag the handle of a `FloatSlider` to about this fraction of its length."""
    catch_up(float_slider)
    slider = float_slider.slider
    option = QStyleOptionSlider()
    slider.initStyleOption(option)
    handle = slider.style().subControlRect(
        QStyle.ComplexControl.CC_Slider, option, QStyle.SubControl.SC_SliderHandle, slider
    )
    x = handle.width() / 2 + fraction * (slider.width() - handle.width())
    drag(slider, handle.center(), QPoint(round(x), handle.center().y()), **options)


def press(widget, keys):
    """Such as "N" or "Ctrl+Z", to whatever has the focus in the widget's window."""
    QTest.keySequence(widget.window().focusWidget() or widget, QKeySequence(keys))
