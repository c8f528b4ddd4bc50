"""How the latent's parameters are named and written, in the list of steps and in the window alike."""

from dataclasses import dataclass

from mipscore.calibration.latents.model import Parameter


@dataclass(frozen=True)
class Quantity:
    symbol: str
    unit: str
    scale: float
    """Shown over stored."""
    decimals: int
    help: str

    def text(self, value: float, error: float | None = None) -> str:
        """An error too small for the last digit is written as one in that digit."""
        digits = self.decimals
        spread = "" if error is None else f" ± {max(error * self.scale, 10**-digits):.{digits}f}"
        return f"{round(value * self.scale, digits) + 0:.{digits}f}{spread} {self.unit}"


QUANTITIES: dict[Parameter, Quantity] = {
    "a1": Quantity("a1", "%", 100, 2, "The latent's height as the light goes off, at the start of the AOR"),
    "tau1": Quantity("τ1", "s", 1, 1, "The time in which the latent fades by a factor e"),
    "a2": Quantity("a2", "%", 100, 2, "The depth of a second, negative term, seen at 160 µm on high backgrounds"),
    "tau2": Quantity("τ2", "s", 1, 1, "The time in which the second term fades by a factor e"),
    "growth": Quantity("growth", "%/h", 100, 0, "How much both amplitudes rise in each hour of the AOR"),
}
