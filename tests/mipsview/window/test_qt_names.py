import functools
import inspect
import re

from PyQt6.QtCore import QObject
from PyQt6.QtWidgets import QGraphicsView

from mipsview.dialogs.calibrate_dialog import CalibrateDialog
from support.gui import settle


def package_of(cls):
    return cls.__module__.partition(".")[0]


@functools.cache
def set_by_pyqtgraph(cls):
    """It hides a few methods itself, such as `scale` and `style` of an axis."""
    return set(re.findall(r"self\.(\w+) = ", inspect.getsource(cls))) if package_of(cls) == "pyqtgraph" else set()


def shadowed(instance):
    """Our attributes, properties and signals that have the name of a Qt method."""
    classes = type(instance).__mro__
    ours = [cls for cls in classes if package_of(cls) == "mipsview"]
    names = set(vars(instance)).difference(*map(set_by_pyqtgraph, classes)) if ours else set()
    names |= {name for cls in ours for name, value in vars(cls).items() if isinstance(value, property)}
    names |= {name for cls in ours for name, value in vars(cls).items() if package_of(type(value)) == "PyQt6"}
    qt = [cls for cls in classes if package_of(cls) == "PyQt6"]
    return {
        f"{type(instance).__name__}.{name}"
        for name in names - {"staticMetaObject"}
        if any(hasattr(cls, name) for cls in qt)
    }


def test_no_attribute_hides_a_method_of_qt(window):
    window.show_inspection()
    window.show_edits()
    window.files.export()
    window.menus.actions["about"].trigger()
    CalibrateDialog(window)
    settle(window)
    items = [item for view in window.findChildren(QGraphicsView) for item in view.scene().items()]
    everything = [window, *window.findChildren(QObject), *items]
    hidden = set().union(*map(shadowed, everything))
    assert not hidden, sorted(hidden)

    window.status.lower = 1
    assert shadowed(window.status) == {"StatusBar.lower"}
