"""The uncertainty of the array's mean a1 and τ1: how much the flash cycles disagree, and what they all share.

The errors hold the scatter between flash cycles, found by leaving out each in turn, each pixel's own error, and an
allowance for the fit's bias. That is 3% of a1, and 1.5%, 3% and 15% of τ1 at 70, 160 and 24 µm, carried back from
the first point to a1.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mipscore.calibration.latents.fold import FoldedLatent, model_coefficients
from mipscore.calibration.latents.model import LatentModel, Parameter

_STEP = 0.01
_PRIOR_WIDTHS = {"a1": 100.0, "tau1": 0.7, "growth": 1.0, "a2": 3.0, "tau2": 0.3}
"""About those of the fit itself: as fractions of the value, or per hour for the growth."""
_A1_BIAS = 0.03
"""The fractional error of a1 that simulated fits have beyond their scatter."""
_TAU_BIAS = {24: 0.15, 70: 0.015, 160: 0.03}
"""The same for τ1, by band."""


def array_errors(
    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    model: LatentModel,
    live: np.ndarray,
    *,
    growth: bool,
) -> dict[Parameter, float]:
    """The fractional 1σ errors of a1 and τ1, with every fitted parameter free to change with them.

    `equations` gives each cycle's normal equations for some changes of the model. Pixels share the sky, the drift and
    each flash's own scatter, so χ² alone would understate the errors. They come from leaving out each cycle in turn,
    and are never less than χ² says.
    """
    names = ["a1", "tau1"]
    if growth:
        names.append("growth")
    if model.a2.any():
        names += ["a2", "tau2"]
    coefficients = model_coefficients(model, live)

    def slope(name: str) -> np.ndarray:
        value = getattr(model, name)
        changed = replace(model, **{name: value + _STEP * (1 if name == "growth" else value)})
        return (model_coefficients(changed, live) - coefficients) / _STEP

    normals, rights = equations(np.stack([slope(name) for name in names]))
    total = normals.sum(axis=0) + np.diag([_PRIOR_WIDTHS[name] ** -2 for name in names])
    without_one = np.linalg.solve(total - normals, rights.sum(axis=0) - rights)[..., 0]
    variance = np.maximum(without_one.var(axis=0) * (len(normals) - 1), np.diag(np.linalg.inv(total)))
    return {"a1": float(np.sqrt(variance[0])), "tau1": float(np.sqrt(variance[1]))}


def allow_for_bias(model: LatentModel, folded: FoldedLatent, band: int) -> LatentModel:
    """Add the errors that more data would not reduce. a1 is extrapolated from the first point, and so shares τ1's."""
    if not model.errors:
        return model
    first = float(folded.time[0]) if len(folded.time) else 0.0
    extrapolation = _TAU_BIAS[band] * first / np.median(model.tau1)
    bias = {"a1": np.hypot(_A1_BIAS, extrapolation), "tau1": _TAU_BIAS[band]}
    errors = {name: each._replace(shared=np.hypot(each.shared, bias[name])) for name, each in model.errors.items()}
    return replace(model, errors=errors)
