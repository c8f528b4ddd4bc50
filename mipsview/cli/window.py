"""`mipsview [PATH ...]`: open the window, or save a picture of it."""

import argparse
import os
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mipscore import InputError
from mipsview.cli import display

if TYPE_CHECKING:
    from mipsview.window.main_window import MainWindow

_QUICK_START = {
    "PYDANTIC_DISABLE_PLUGINS": "__all__",  # to find them, it reads every installed package's metadata
    "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1",  # it colours hundreds of errors that it then handles itself
}


def add_window_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--screenshot", type=Path, metavar="FILE.png", help="reduce, draw, save a picture and exit; needs no display"
    )
    parser.add_argument(
        "--view", choices=("ramps", "stims", "mosaic", "spectrum", "selfcal"), help="the view to start on"
    )
    parser.add_argument("--theme", choices=("light", "dark"), help="the colours, for this run")


def window_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mipsview", description="Open the window. For commands, see mipsview --help.")
    what = "folders, zips, FITS files, other instruments' ramps or a recipe to reduce; or an image or export to view"
    parser.add_argument("paths", nargs="*", type=Path, metavar="PATH", help=what)
    add_window_options(parser)
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> int:
    for path in args.paths:
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name too long)
            raise InputError(f"{path}: no such file or folder")
    if not (args.screenshot or display.has_display() or os.environ.get("QT_QPA_PLATFORM")):
        raise InputError("there is no display for the window; use `mipsview reduce`, or --screenshot FILE.png")

    def start(window: "MainWindow") -> None:
        if args.paths:
            window.session.open(args.paths)

    return take_picture(args, start, args.screenshot) if args.screenshot else show_window(args, start)


def _make_window(args: argparse.Namespace, remember: bool) -> "MainWindow":
    from mipsview.widgets.theme import theme
    from mipsview.window.application import application
    from mipsview.window.main_window import MainWindow

    application()
    window = MainWindow(remember=remember)
    if args.theme:
        theme().set_dark(args.theme == "dark")
    window.show()
    return window


def show_window(args: argparse.Namespace, start: Callable[["MainWindow"], None]) -> int:
    display.check_qt()
    for name, value in _QUICK_START.items():
        os.environ.setdefault(name, value)
    from mipscore.kernel_cache import compile_ahead

    compilers = compile_ahead()
    from mipsview.dialogs.errors import UncaughtErrorHandler
    from mipsview.window.application import application, finish

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl+C ends it at once; the autosave stays
    window = _make_window(args, remember=True)
    handler = UncaughtErrorHandler(window)
    application().processEvents()  # the first paint, before the imports compete with it
    if args.view:
        window.session.opened.connect(lambda: window.document.view_requested.emit(args.view))
    start(window)
    window.prepare()
    status = application().exec()
    handler.uninstall()
    for compiler in compilers:
        compiler.kill()
        compiler.wait()
    return finish(window, status)


def take_picture(
    args: argparse.Namespace,
    start: Callable[["MainWindow"], None],
    path: Path,
    then: Callable[["MainWindow"], None] = lambda window: None,
) -> int:
    """Neither reads nor changes the user's preferences, so that the picture is the same everywhere."""
    if path.suffix.lower() != ".png":  # it replaces the file, which in `--screenshot *.fits` would be data
        raise InputError(f"--screenshot {path}: the picture's name must end in .png")
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    display.check_qt()
    from mipsview.window import screenshot
    from mipsview.window.application import finish

    window = _make_window(args, remember=False)
    try:
        start(window)
        screenshot.wait_for(window)
        if args.view:
            screenshot.show_view(window, args.view)
        then(window)
        screenshot.wait_for(window)
        screenshot.save_picture(window, path)
        print(f"Wrote {path}")
    finally:
        finish(window)
    return 0
