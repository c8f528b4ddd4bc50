"""The latent F(t) = a1·exp(−t/τ1) − a2·exp(−t/τ2), its parameters per pixel, and the user's hand values."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from mipscore.instrument.arrays import MIPS_SECOND
from mipscore.instrument.edits import FromOne
from mipscore.instrument.observation import CalibrationFile
from mipscore.settings import Switchable, setting

Parameter = Literal["a1", "tau1", "a2", "tau2", "growth"]
PARAMETERS: tuple[Parameter, ...] = get_args(Parameter)
LIMITS = {"a1": (-0.5, 0.5), "tau1": (1.0, 80.0), "a2": (-0.5, 0.5), "tau2": (1.0, 80.0), "growth": (-5.0, 20.0)}

PAPER_VALUES = {24: (0.01 * np.exp(5 / 12), 12.0), 70: (0.005, 14.0), 160: (0.04, 4.3)}
"""a1 and τ1 for a typical pixel."""
PAPER_TAU2 = 20.0


class LatentSettings(Switchable):
    """Subtract the fading signal that a stim flash, or at 24 µm a bright source, leaves in a pixel."""

    key = "latents"
    title = "Latents"

    source: Literal["fit", "file", "paper"] = setting(
        "fit",
        "Parameters",
        "Fit them to the observation, read them from a LATENT file, or take the paper's. "
        "With too little data for a fit, the file and then the paper stand in.",
    )
    file: str = setting("", "File", "A latent file from another export, in place of the one in cal/.", is_file=True)
    second_term: Literal["auto", "yes", "no"] = setting(
        "auto",
        "Second term",
        "Fit a2 and τ2 as well. With auto, they are fitted only if the data show them clearly.",
        bands=(160,),
    )
    fit_growth: bool = setting(True, "Fit growth", "Let the amplitude change through the AOR.", bands=(70, 160))
    above_background: bool = setting(
        True, "Above the background", "Only the signal above each DCE's median leaves a latent.", bands=(24,)
    )
    stim_length: float = setting(
        2 * MIPS_SECOND,
        "Stim length",
        "The lamp turns off this long after the DCE starts.",
        unit="s",
        low=0.5,
        high=3.0,
        bands=(70, 160),
    )


class FitError(NamedTuple):
    """The 1σ uncertainty of one fitted parameter."""

    shared: float
    """Of the array's mean, as a fraction of it."""
    own: np.ndarray
    """(y, x): of each pixel about that mean, in the parameter's unit."""


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Images (y, x). Amplitudes are fractions of the flash at the start of the AOR, and times are in s."""

    a1: np.ndarray
    tau1: np.ndarray
    a2: np.ndarray
    tau2: np.ndarray
    growth: np.ndarray
    """Per hour: both amplitudes are multiplied by 1 + growth × hours since the AOR began."""
    origin: str
    """Where the values came from, in words."""
    source: str = "fit"
    """The same, as a value of the setting `source`."""
    errors: dict[Parameter, FitError] = field(default_factory=dict)
    """For a1 and τ1, if they were fitted."""

    @classmethod
    def uniform(cls, shape: tuple[int, int], a1: float, tau1: float, origin: str, *, source: str = "fit") -> Self:
        return cls(
            a1=np.full(shape, a1),
            tau1=np.full(shape, tau1),
            a2=np.zeros(shape),
            tau2=np.full(shape, PAPER_TAU2),
            growth=np.zeros(shape),
            origin=origin,
            source=source,
        )

    @classmethod
    def from_file(cls, file: CalibrationFile, shape: tuple[int, int], origin: str) -> Self:
        """Pixels for which the file has no value take its median."""
        images = {}
        for name in PARAMETERS:
            absent = PAPER_TAU2 if name.startswith("tau") else 0.0
            image = np.array(file.extensions.get(name.upper(), np.full(shape, absent)), float)
            known = np.isfinite(image)
            image[~known] = np.median(image[known]) if known.any() else absent
            images[name] = image.clip(*LIMITS[name])
        return cls(**images, origin=origin, source="file", errors={})


class LatentTuning(BaseModel):
    """A hand value for one parameter, or a factor on its fitted value."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    parameter: Parameter
    mode: Literal["value", "factor"] = "value"
    value: float
    pixels: tuple[tuple[FromOne, FromOne], ...] = ()
    """(x, y) from 1; none for the whole array."""

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        low, high = LIMITS[self.parameter] if self.mode == "value" else (0.0, 100.0)
        if not low <= self.value <= high:
            raise ValueError(f"the {self.mode} for {self.parameter} must lie between {low:g} and {high:g}")
        return self

    @staticmethod
    def pixels_of(region: np.ndarray) -> tuple[tuple[int, int], ...]:
        """The `pixels` for a (y, x) mask."""
        return () if region.all() else tuple((int(x) + 1, int(y) + 1) for y, x in np.argwhere(region))

    def region(self, shape: tuple[int, int]) -> np.ndarray:
        region = np.full(shape, not self.pixels)
        x, y = np.array(self.pixels, int).reshape(-1, 2).T - 1
        inside = (y < shape[0]) & (x < shape[1])
        region[y[inside], x[inside]] = True
        return region


def tuned(fitted: LatentModel, tunings: Iterable[LatentTuning]) -> LatentModel:
    """Apply hand values. Where regions overlap the smaller one holds, in whatever order they were made."""
    images = {name: getattr(fitted, name).copy() for name in PARAMETERS}
    for tuning in sorted(tunings, key=lambda each: (bool(each.pixels), -len(each.pixels), each.pixels)):
        name = tuning.parameter
        region = tuning.region(fitted.a1.shape)
        value = tuning.value * (getattr(fitted, name)[region] if tuning.mode == "factor" else 1)
        images[name][region] = np.clip(value, *LIMITS[name])
    return replace(fitted, **images)
