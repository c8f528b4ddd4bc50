"""Save what the BCDs beside an observation's raw DCEs show of the flight calibration."""

from dataclasses import replace

import numpy as np

from mipscore.builders.context import BuildContext, Built
from mipscore.calibration.recovery.recover import RECOVERABLE, calibrate_from_bcds
from mipscore.instrument.findings import Report
from mipscore.io.calibration_files import BAD_PIXEL
from mipscore.io.products import image
from mipscore.settings import Settings

_LABELS = {"DARK": "Dark", "IC": "Illumination correction", "LIN": "q (per DN)", "FLAT": "Flat field"}


class FromBcdParameters(Settings):
    key = "from_bcds"
    title = "From BCDs"


def from_bcds(context: BuildContext, _: FromBcdParameters) -> dict[str, Built]:
    """By kind. Files of those kinds that are at hand play no part."""
    observation = context.observation
    kinds = RECOVERABLE[context.observation.band]
    if observation.archive is None:
        context.refuse("has no unfiltered BCDs beside its raw DCEs, or too few")
    others = {kind: file for kind, file in observation.calibration.items() if kind not in kinds}
    bare = replace(observation, calibration=others, report=Report())
    found = calibrate_from_bcds(bare, lambda done: context.show(f"{observation.name}: Comparing with the BCDs", done))
    if found.agreement is None or found.calibration.keys() == others.keys():
        context.refuse("has no usable stim flashes or no sky, so it cannot be compared with its BCDs")
    if found.agreement.problems:
        context.refuse(f"does not match its BCDs: {'; '.join(found.agreement.problems)}")
    context.plan()
    context.cautions += bare.report.warnings
    cards = {"FROMBCD": (True, "Recovered from the archive's BCDs")}
    pmask = np.where(observation.dead, np.int16(BAD_PIXEL), 0)
    built = {
        "PMASK": Built(
            f"{observation.dead.sum()} pixels are marked", observation.dead.astype(float), "Dead", pmask, cards=cards
        )
    }
    for kind in (kind for kind in kinds if kind in found.calibration):
        file = found.calibration[kind]
        extensions = [image(name, values) for name, values in file.extensions.items()]
        suffix = ""
        if kind == "DARK" and file.data.ndim == 3:
            suffix = "_ramp"
        elif kind == "IC":
            suffix = context.scale_suffix
        preview = file.data.reshape(-1, *observation.shape)[-1]
        built[kind] = Built(
            str(file.cards["SUMMARY"]),
            preview,
            _LABELS[kind],
            file.data,
            unit="",
            extensions=extensions,
            cards=cards,
            suffix=suffix,
        )
    return built
