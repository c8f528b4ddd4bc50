"""Import the slow modules ahead of their first use."""

import importlib
import threading

from mipsview.views.registry import VIEWS, import_view

_SLOW = ("mipscore.frontend.reduction", "mipsview.window.workspace", "astropy.visualization")
_importing = threading.Lock()


def import_everything() -> None:
    """For a background thread. One at a time, because two threads in one import cycle see half-made modules."""
    with _importing:
        for module in _SLOW:
            importlib.import_module(module)
        for name in VIEWS:
            import_view(name)
