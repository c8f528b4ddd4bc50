"""Import in the background the parts of astropy that the first view uses. The first ramp does not wait for them."""

import importlib
import threading
import time
from collections.abc import Callable

from mipsview.document.background import Background

SCALES = "astropy.visualization"
ANGLES = "astropy.coordinates"

_PAINT_SECONDS = 0.1
importing = threading.Lock()
"""One thread at a time, because two threads in one import cycle see half-made modules."""
_imported: set[str] = set()


def load(module: str) -> None:
    """For a background thread."""
    with importing:
        importlib.import_module(module)
    _imported.add(module)


def is_loaded(module: str) -> bool:
    return module in _imported


def load_after_paint(background: Background, module: str, then: Callable[[], None]) -> None:
    """Call `then` on the GUI thread once the module is there."""

    def work() -> None:
        time.sleep(_PAINT_SECONDS)  # an import holds the GIL, and would slow the painting severalfold
        load(module)

    background.submit(f"import for {then!r}", work, lambda _: then(), live=True)
