"""Import the slow modules ahead of their first use."""

import importlib
import threading

from mipsview.views.registry import VIEWS, import_view

_FOR_VIEWS = ("mipscore.frontend.reduction", "mipsview.window.workspace")
_FOR_LATER = ("astropy.io.fits", "scipy.special")
_importing = threading.Lock()


def import_views() -> None:
    """For a background thread. One at a time, because two threads in one import cycle see half-made modules."""
    with _importing:
        for module in _FOR_VIEWS:
            importlib.import_module(module)
        for name in VIEWS:
            import_view(name)


def import_everything() -> None:
    """Also the libraries that the first ramp does without."""
    import_views()
    with _importing:
        for module in _FOR_LATER:
            importlib.import_module(module)
