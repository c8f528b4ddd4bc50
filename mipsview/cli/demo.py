"""`mipsview demo`: open a simulated 70 µm scan. With no display, reduce it and write its products and a picture."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from mipsview.cli import display, options, window

if TYPE_CHECKING:
    from mipsview.window.main_window import MainWindow


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser("demo", help="open a simulated observation", description=__doc__)
    window.add_window_options(parser)
    parser.set_defaults(run=run)


def _start(main: "MainWindow") -> None:
    main.session.open_demo()


def _free_folder() -> Path:
    """A new folder, so that nothing is replaced: in the working directory, if that can be written to."""
    parent = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp())
    folder = parent / "mipsview-demo"
    number = 1
    while folder.exists():
        number += 1
        folder = parent / f"mipsview-demo-{number}"
    return folder.absolute()


def run(args: argparse.Namespace) -> int:
    if args.screenshot:
        return window.take_picture(args, _start, args.screenshot)
    if display.has_display():
        return window.show_window(args, _start)
    folder = _free_folder()
    print("There is no display, so the demo (a simulated 70 µm scan) is reduced to files.")
    print("The first run also compiles the kernels, which takes about half a minute.", flush=True)

    def write(main: "MainWindow") -> None:
        assert main.document.result is not None
        options.print_summary(main.document.result)
        options.print_written(main.document.result.write(folder))

    return window.take_picture(args, _start, folder / "window.png", write)
