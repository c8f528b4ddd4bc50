"""Import the slow modules ahead of their first use."""

import importlib
import threading

from mipsview.views.registry import FIRST_VIEW, VIEWS, import_view

_FOR_VIEWS = ("mipscore.pipeline.job", "mipscore.pipeline.recipe", "mipsview.window.workspace")
_FOR_LATER = ("astropy.io.fits", "scipy.special")
_importing = threading.Lock()


def import_first_view() -> None:
    """For a background thread. One at a time, because two threads in one import cycle see half-made modules."""
    with _importing:
        for module in _FOR_VIEWS:
            importlib.import_module(module)
        import_view(FIRST_VIEW)


def import_everything() -> None:
    """Also the views and the libraries that the first ramp does without."""
    import_first_view()
    with _importing:
        for name in VIEWS:
            import_view(name)
        for module in _FOR_LATER:
            importlib.import_module(module)
