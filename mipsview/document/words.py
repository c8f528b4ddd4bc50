"""MIPS has DCEs where other instruments have integrations. Texts are written for MIPS, and reworded here."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mipscore.instrument.edits import Edit
    from mipscore.instrument.observation import Observation


def worded(text: str, observation: Observation) -> str:
    """A label of the window's own, in the instrument's words. It must not hold a user's text, such as a file's name."""
    if observation.exposure is None:
        return text
    text = re.sub(r"^DCE", "Integration", text)
    return re.sub(r"\ba DCE", "an DCE", text).replace("DCE", "integration")


def name_of_dce(observation: Observation, dce: int) -> str:
    """EXPID/DCENUM, as in the files' names; or an integration's place in its file, from 1."""
    if observation.exposure is not None:
        return str(dce + 1)
    row = observation.dces[dce]
    return f"{row['expid']}/{row['dcenum']}"


def describe_edit(edit: Edit, observation: Observation) -> str:
    text = edit.describe()
    if observation.exposure is not None and len(dces := edit.dces_in(observation)):
        numbers = f"{dces[0] + 1}" if len(dces) == 1 else f"{dces[0] + 1} to {dces[-1] + 1}"
        text = re.sub(r"DCE \d+/\d+( to \d+/\d+)?", f"DCE {numbers}", text)
    return worded(text, observation)
