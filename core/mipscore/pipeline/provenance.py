"""The part of a product's header that says how it was made."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mipscore.io.products import add_settings, ascii_text
from mipscore.pipeline.hand_work import by_hand
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.recipe import values_of

if TYPE_CHECKING:
    from astropy.io import fits


def add_record_of_run(header: fits.Header, result: Outcome) -> None:
    """The hand edits, every setting, what each step did, and the warnings."""
    observation = result.observation
    header["NEDITS"] = len(by_hand(result.plan)), "Hand edits, latent values and mask strokes"
    header["NWARN"] = len(result.warnings), "Warnings, which HISTORY lists"
    for state in ("skipped", "estimated"):
        header[state[:8].upper()] = " ".join(key for key, note in result.notes.items() if note.state == state)
    add_settings(header, {"import": observation.import_settings, **values_of(result.plan, observation.band)})
    for key, note in result.notes.items():
        if note.state != "done" or note.text:
            header.add_history(ascii_text(f"{key}: {note.state}" + (f": {note.text}" if note.text else "")))
    for heading, sentences in (("assumed", observation.report.assumed), ("warning", result.warnings)):
        for sentence in sentences:
            header.add_history(ascii_text(f"{heading}: {sentence}"))
