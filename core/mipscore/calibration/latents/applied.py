"""The latent parameters that are applied: fitted or stored, and then tuned by hand."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mipscore.calibration.latents.fold import FoldedLatent
from mipscore.calibration.latents.model import PAPER_VALUES, LatentModel, LatentSettings, LatentTuning, Parameter, tuned
from mipscore.calibration.latents.quantities import QUANTITIES
from mipscore.instrument.observation import Observation
from mipscore.io.calibration_files import read_calibration_file
from mipscore.step import Notify, step


@dataclass(frozen=True, eq=False)
class Latents:
    """The latent parameters before and after the user's hand values, and the data to judge them by."""

    fitted: LatentModel
    applied: LatentModel
    folded: FoldedLatent


def stored_latents(observation: Observation, settings: LatentSettings) -> LatentModel:
    """The parameters when there is no fit: from the file named, the one in cal/, or the paper."""
    file = observation.calibration.get("LATENT")
    if settings.file and settings.source != "paper":
        file = read_calibration_file(settings.file, "LATENT", observation.array)
    if file is None or settings.source == "paper":
        origin = "the paper's values" + (", as there is no LATENT file" if settings.source == "file" else "")
        return LatentModel.uniform(observation.shape, *PAPER_VALUES[observation.band], origin, source="paper")
    return LatentModel.from_file(file, observation.shape, f"from {Path(file.path).name}")


def _array_value(latents: Latents, tunings: tuple[LatentTuning, ...], name: Parameter) -> str:
    """As the Stims view labels it with the array selected."""
    mean = latents.folded.mean_over(np.ones_like(latents.folded.live))
    quantity = QUANTITIES[name]
    by_hand = [each for each in tunings if each.parameter == name and not each.pixels]
    error = None if by_hand else mean.error(latents.fitted, name)
    return f"{quantity.symbol} {quantity.text(mean.value(tuned(latents.fitted, by_hand), name), error)}"


@step(LatentSettings, "latents", "latent_time", "latents_fitted", even_if_off=True)
def tune_latents(
    observation: Observation,
    settings: LatentSettings,
    tunings: tuple[LatentTuning, ...],
    note: Notify,
    latent_fit: Latents | None = None,
) -> tuple[Latents | None, float | None, bool]:
    """Apply the user's hand values to the fitted parameters.

    Returns
    -------
    latents : Latents or None
        None if there is no fit, for want of flashes.
    latent_time : float or None
        The median τ1, in s.
    latents_fitted : bool
        Whether the latents that are removed are those fitted to the data, with nothing set by hand.
    """
    if latent_fit is None:
        return None, None, False
    fitted = latent_fit.fitted
    live = ~observation.dead
    applied = tuned(fitted, tunings)
    values = ", ".join(_array_value(latent_fit, tunings, name) for name in ("a1", "tau1"))
    by_hand = f"; {len(tunings)} set by hand" if tunings else ""
    if fitted.source == settings.source:
        note(f"{values}; {fitted.origin}{by_hand}")
    else:
        note(f"{fitted.origin}; {values}{by_hand}", "estimated")
    return (
        Latents(fitted, applied, latent_fit.folded),
        float(np.median(applied.tau1[live])),
        settings.enabled and settings.source == "fit" and not tunings,
    )
