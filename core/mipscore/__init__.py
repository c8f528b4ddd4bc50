"""The MIPS reduction core. The names in `__all__` are public; the sub-packages are not."""

import importlib
from typing import TYPE_CHECKING, Any

from mipscore.errors import InputError
from mipscore.version import __version__

if TYPE_CHECKING:
    from mipscore.analysis.sources.api import measure
    from mipscore.instrument.observation import Observation
    from mipscore.pipeline.api import load, reduce
    from mipscore.pipeline.recipe import Recipe
    from mipscore.pipeline.result import Result
    from mipscore.pipeline.slope_result import SlopeResult
    from mipscore.ramps.any_instrument import RampFit, fit_ramps

__all__ = [
    "InputError",
    "Observation",
    "RampFit",
    "Recipe",
    "Result",
    "SlopeResult",
    "__version__",
    "fit_ramps",
    "load",
    "measure",
    "reduce",
]

# Imported on first use, so that the window can appear before Numba has loaded.
_HOMES = {
    "Observation": "instrument.observation",
    "RampFit": "ramps.any_instrument",
    "Recipe": "pipeline.recipe",
    "Result": "pipeline.result",
    "SlopeResult": "pipeline.slope_result",
    "fit_ramps": "ramps.any_instrument",
    "load": "pipeline.api",
    "measure": "analysis.sources.api",
    "reduce": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mipscore' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mipscore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
