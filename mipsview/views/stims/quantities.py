"""How hand values, and what causes a latent, are named."""

from mipscore.calibration.latents.model import LatentTuning
from mipscore.calibration.latents.quantities import QUANTITIES


def latent_cause(band: int) -> str:
    """What leaves the latent."""
    return "source" if band == 24 else "flash"


def tuning_text(tuning: LatentTuning) -> str:
    quantity = QUANTITIES[tuning.parameter]
    if tuning.mode == "factor":
        return f"{quantity.symbol} = {tuning.value:.2f} × fit"
    return f"{quantity.symbol} = {quantity.text(tuning.value)}"
