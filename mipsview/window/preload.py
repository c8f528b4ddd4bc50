"""Import the slow modules ahead of their first use."""

import importlib

from mipsview.document import late_imports
from mipsview.views.registry import FIRST_VIEW, VIEWS, import_view

_FOR_VIEWS = ("mipscore.pipeline.job", "mipscore.pipeline.recipe", "mipsview.window.workspace")
_FOR_LATER = ("astropy.io.fits", "scipy.special")


def import_first_view() -> None:
    """For a background thread."""
    with late_imports.importing:
        for module in _FOR_VIEWS:
            importlib.import_module(module)
        import_view(FIRST_VIEW)


def import_everything() -> None:
    """Also the views and the libraries that the first ramp does without."""
    import_first_view()
    for module in (late_imports.SCALES, late_imports.ANGLES, *_FOR_LATER):
        late_imports.load(module)
    with late_imports.importing:
        for name in VIEWS:
            import_view(name)
