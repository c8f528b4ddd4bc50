"""Work the Mosaic view's controls with the mouse and the keys."""

from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest

from support.gui import LEFT, press, settle


def choose(button, action):
    """Click an entry in a button's menu. The button's own click would wait for the menu to close."""
    menu = button.menu()
    menu.popup(button.mapToGlobal(button.rect().bottomLeft()))
    QTest.mouseClick(menu, LEFT, pos=menu.actionGeometry(action).center())
    button.window().activateWindow()
    settle(button.window())


def pick(box, text):
    """Step a combo box to an item with the arrow keys."""
    steps = box.findText(text) - box.currentIndex()
    for _ in range(abs(steps)):
        QTest.keyClick(box, Qt.Key.Key_Down if steps > 0 else Qt.Key.Key_Up)
    settle(box.window())
    assert box.currentText() == text


def enter(edit, text):
    edit.setFocus()
    edit.selectAll()
    QTest.keyClicks(edit, text)
    press(edit, "Return")
    settle(edit.window())


def figures(label):
    return [float(each) for each in label.text().replace("−", "-").split(" ± ")]
