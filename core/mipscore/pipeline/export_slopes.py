"""The slopes file, which is the product of another instrument's ramps."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.instrument.flags import Flag, JumpKind
from mipscore.instrument.observation import Observation
from mipscore.io import products
from mipscore.io.atomic import Writer
from mipscore.io.products import Cube, ascii_text
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.provenance import add_record_of_run
from mipscore.ramps.slopes import Slopes

if TYPE_CHECKING:
    from astropy.io import fits

REFERENCE_BIT = 16
"""Of FLAGS. A reference pixel has it in place of the bit for a dead pixel."""
_NOT_OF_SLOPES = (
    Flag.STIM
    | Flag.READOUT_JUMP
    | Flag.UNCALIBRATED
    | Flag.STIM_EXTRAPOLATED
    | Flag.OUTLIER
    | Flag.FIRST_DIFFERENCE
    | Flag.LEFT_OUT
)


def usable(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """With NaN for the ramps that were dropped by hand; the same array if there are none."""
    dropped = mask & Flag.HAND_DROPPED.value > 0
    return np.where(dropped, np.nan, values) if dropped.any() else values


def _header(result: Outcome) -> fits.Header:
    observation = result.observation
    exposure = observation.exposure
    assert exposure is not None
    header = products.opening_cards("slopes")
    header["OBJECT"] = ascii_text(observation.target)
    header["INFILE"] = ascii_text(Path(observation.files[0]).name)
    header.update(
        {key: ascii_text(value) if isinstance(value, str) else value for key, value in exposure.cards.items()}
    )
    header["INCORR"] = ", ".join(exposure.applied) or "none"
    header["EGAIN"] = result.fitter.noise.gain if result.fitter else exposure.gain, "[electron/adu] For photon noise"
    header.add_comment("mipsview applied no dark, linearity or flat correction to these slopes.")
    header.add_comment("INCORR lists the corrections that the input file already had.")
    add_record_of_run(header, result)
    return header


def _flags(observation: Observation, mask: np.ndarray) -> np.ndarray:
    flags = mask.astype(np.int32)
    if observation.exposure and observation.exposure.reference is not None:
        flags[:, observation.exposure.reference] = 1 << REFERENCE_BIT
    return flags


def _flag_cube(observation: Observation, slopes: Slopes) -> Cube:
    unused = {f"BIT{flag.bit_length() - 1}" for flag in _NOT_OF_SLOPES}
    cards = {key: label for key, label in products.mask_cards().items() if key not in unused}
    cards[f"BIT{REFERENCE_BIT}"] = "reference pixel"
    return Cube("FLAGS", _flags(observation, slopes.mask), cards, np.int32)


def _jump_counts(slopes: Slopes) -> fits.ImageHDU:
    jumps = slopes.jumps[slopes.jumps["kind"] == JumpKind.JUMP]
    counts = np.zeros(slopes.slope.shape, np.uint8)
    np.add.at(counts, (jumps["dce"], jumps["y"], jumps["x"]), 1)
    return products.image("NJUMP", counts)


def _jump_table(jumps: np.ndarray) -> fits.BinTableHDU:
    return products.table("JUMPS", {"INTEGRATION": jumps["dce"] + 1} | products.jump_columns(jumps))


def _hdus(observation: Observation, slopes: Slopes) -> list[Any]:
    assert slopes.chi2 is not None
    rate = {"BUNIT": products.fits_unit("DN/s")}
    return [
        Cube("SCI", usable(slopes.slope, slopes.mask), rate),
        Cube("ERR", usable(slopes.error, slopes.mask), rate),
        partial(_jump_counts, slopes),
        partial(_flag_cube, observation, slopes),
        Cube("CHI2", slopes.chi2, {}),
        partial(_jump_table, slopes.jumps),
    ]


def slopes_writer(result: Outcome) -> Writer:
    assert result.slopes is not None
    return products.writer(partial(_hdus, result.observation, result.slopes), _header(result))
