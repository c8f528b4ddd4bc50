"""Drive the window without a user: wait for its work, and save a picture of it."""

import math
import sys
from pathlib import Path
from types import TracebackType

from PyQt6.QtCore import QBuffer

from mipscore.errors import InputError
from mipscore.io.atomic import write_atomically
from mipsview.window.main_window import MainWindow


def wait_for(window: MainWindow) -> None:
    """Until all is reduced and drawn. Raises what the window would have shown."""
    uncaught: list[BaseException] = []

    def keep(_: type, error: BaseException, __: TracebackType | None) -> None:
        uncaught.append(error)

    hook = sys.excepthook
    sys.excepthook = keep
    try:
        window.document.wait_until_idle(math.inf)
    finally:
        sys.excepthook = hook
    if uncaught:
        raise uncaught[0]
    if window.document.background.error_details:
        raise RuntimeError(window.document.background.error_details)
    if window.document.background.error:
        raise InputError(window.document.background.error)


def show_view(window: MainWindow, name: str) -> None:
    if window.workspace is None:
        raise InputError(f"--view {name}: no PATH was given")
    if (image := window.document.images.shown) and name != "mosaic":
        raise InputError(f"--view {name}: {image.name} is an image, which only the mosaic view shows")
    if not window.workspace.views[name].applies():
        raise InputError(f"--view {name}: {window.document.observation.origin} has nothing for that view")
    window.workspace.show_view(name)


def save_picture(window: MainWindow, path: Path) -> None:
    window.grab()  # plots settle their axes and legends as they are first painted
    wait_for(window)
    buffer = QBuffer()
    window.grab().save(buffer, "PNG")

    def write(draft: Path) -> None:
        draft.write_bytes(buffer.data().data())

    write_atomically(path, write, overwrite=True)
