"""The kinds of calibration file that can be built. The command and the dialog both read this table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mipscore.builders import flux, images, linearity, silicon
from mipscore.builders.context import BuildContext, Built
from mipscore.builders.from_bcds import FromBcdParameters, from_bcds
from mipscore.builders.standard_star import StandardStarParameters, sed_response
from mipscore.settings import Settings


@dataclass(frozen=True)
class Method:
    """How one array's file is built."""

    kind: str
    """Empty if `build` gives several files, by kind."""
    build: Callable[[BuildContext, Any], Built | dict[str, Built]]
    needs: tuple[str, ...] = ()
    """Kinds of file whose absence biases the result."""


@dataclass(frozen=True)
class Builder:
    name: str
    help: str
    parameters: type[Settings]
    methods: Mapping[int, Method]
    """By band."""
    one_band: bool = False
    """Whether its parameters can only be right for one band at a time."""

    @property
    def bands(self) -> tuple[int, ...]:
        return tuple(sorted(self.methods))


def _ge(method: Method) -> dict[int, Method]:
    return {70: method, 160: method}


_ALL = (
    Builder(
        "from-bcds",
        "The dead pixels, the dark, and the illumination or the flats and linearity, from raw DCEs with their BCDs.",
        FromBcdParameters,
        dict.fromkeys((24, 70, 160), Method("", from_bcds)),
    ),
    Builder(
        "linearity",
        "The electronic nonlinearity, from ramps under steady light that span the ADC's range.",
        linearity.LinearityParameters,
        _ge(Method("ENL", linearity.ge_linearity)) | {24: Method("LIN", silicon.linearity, ("DARK",))},
    ),
    Builder(
        "dark",
        "The dark, from a dark sequence.",
        images.DarkParameters,
        _ge(Method("DARK", images.ge_dark, ("ENL",))) | {24: Method("DARK", silicon.dark, ("READ2",))},
    ),
    Builder(
        "flux-nonlinearity",
        "The flux-nonlinearity table, from stim pairs, from stars of known flux, or from both.",
        flux.FluxNonlinearityParameters,
        _ge(Method("FLUXNL", flux.flux_nonlinearity, ("ENL", "DARK"))),
    ),
    Builder(
        "illumination",
        "The illumination correction, from dithered images of smooth sky.",
        images.IlluminationParameters,
        _ge(Method("IC", images.illumination, ("ENL", "DARK"))),
    ),
    Builder(
        "flat",
        "The flat field for each position of the scan mirror, from dithered images of smooth sky.",
        silicon.FlatParameters,
        {24: Method("FLAT", silicon.flat, ("DARK", "LIN"))},
    ),
    Builder(
        "flux",
        "The flux factor, from images of a star of known flux.",
        flux.FluxParameters,
        _ge(Method("FLUXCONV", flux.flux, ("ENL", "IC"))) | {24: Method("FLUXCONV", flux.flux, ("LIN", "FLAT"))},
        one_band=True,
    ),
    Builder(
        "sed-response",
        "The SED mode's response and aperture correction, from the spectrum of a standard star.",
        StandardStarParameters,
        {70: Method("SEDRESP", sed_response, ("ENL", "IC"))},
    ),
)
BUILDERS = {builder.name: builder for builder in _ALL}
"""In the order in which to build them: each may use the files before it."""
