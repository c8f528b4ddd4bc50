"""How the latent's parameters and hand values are named and shown."""

from dataclasses import dataclass

from mipscore.frontend.reduction import LatentTuning, Parameter


@dataclass(frozen=True)
class Quantity:
    symbol: str
    unit: str
    scale: float
    """Shown over stored."""
    decimals: int
    help: str

    def text(self, value: float) -> str:
        return f"{round(value * self.scale, self.decimals) + 0:.{self.decimals}f} {self.unit}"


QUANTITIES: dict[Parameter, Quantity] = {
    "a1": Quantity("a1", "%", 100, 2, "The latent's height as the light goes off, at the start of the AOR"),
    "tau1": Quantity("τ1", "s", 1, 1, "The time in which the latent fades by a factor e"),
    "a2": Quantity("a2", "%", 100, 2, "The depth of a second, negative term, seen at 160 µm on high backgrounds"),
    "tau2": Quantity("τ2", "s", 1, 1, "The time in which the second term fades by a factor e"),
    "growth": Quantity("growth", "%/h", 100, 0, "How much both amplitudes rise in each hour of the AOR"),
}


def latent_cause(band: int) -> str:
    """What leaves the latent."""
    return "source" if band == 24 else "flash"


def tuning_text(tuning: LatentTuning) -> str:
    quantity = QUANTITIES[tuning.parameter]
    if tuning.mode == "factor":
        return f"{quantity.symbol} = {tuning.value:.2f} × fit"
    return f"{quantity.symbol} = {quantity.text(tuning.value)}"
