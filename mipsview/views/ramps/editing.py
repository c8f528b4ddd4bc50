"""Hand edits of the ramp on screen. Where an edit would only cancel an earlier one, that one is removed instead."""

import numpy as np

from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.instrument.edits import READ_ACTIONS, Action, Edit
from mipscore.instrument.flags import JumpKind
from mipsview.document.document import Document

Reads = tuple[int, int]
"""The first and the last, counted from 0."""

_CHOOSE = "Click a read first, drag over several, or point at one"


class Editor:
    def __init__(self, document: Document) -> None:
        self._document = document

    def add_jump(self, reads: Reads | None) -> None:
        """Before the first of the reads."""
        if reads is not None and reads[0] == 0:
            self._document.message.emit("A jump goes before the chosen read, so it cannot be the first")
        else:
            self._on_reads("add_jump", "veto_jump", reads and (reads[0], reads[0]))

    def veto_jump(self, reads: Reads | None) -> None:
        """Those among the reads, or else the nearest to them; with no reads, the least significant."""
        document = self._document
        detail = inspect_dce(document.reduction, document.plan, document.dce) if self._lagging else document.detail
        if detail is None or not len(jumps := detail.ramp(*document.pixel).jumps):
            document.message.emit("This ramp has no jump to veto")
            return
        away = np.abs(jumps["sigma"] if reads is None else jumps["read"] - np.clip(jumps["read"], *reads))
        added = []
        removed = []
        chosen = jumps[away == 0] if (away == 0).any() else jumps[[away.argmin()]]
        for jump in chosen:
            at = (int(jump["read"]),) * 2
            if jump["hand"]:
                removed.append(self._edit("add_jump", at))
            else:
                added.append(self._edit("unmask_reads" if jump["kind"] == JumpKind.SPIKE else "veto_jump", at))
        if added and removed:
            document.apply(document.plan.without_edits(removed).with_edits(*added), "Veto jumps")
        else:
            (document.add_edits if added else document.remove_edits)(*added, *removed)

    def mask(self, reads: Reads | None) -> None:
        self._on_reads("mask_reads", "unmask_reads", reads)

    def unmask(self, reads: Reads | None) -> None:
        self._on_reads("unmask_reads", "mask_reads", reads)

    def toggle_ramp(self) -> None:
        self._toggle(self._edit("drop_ramp"))

    def toggle_pixel(self) -> None:
        self._toggle(Edit.at("drop_pixel", self._document.observation, pixel=self._document.pixel))

    def clear(self) -> None:
        document = self._document
        own = [
            edit
            for edit in document.plan.edits
            if edit.action in (*READ_ACTIONS, "drop_ramp")
            and edit.pixel == document.pixel
            and document.dce in edit.dces_in(document.observation)
        ]
        if own:
            document.remove_edits(*own)
        else:
            document.message.emit("This ramp has no hand edits")

    @property
    def _lagging(self) -> bool:
        """Whether the drawn ramp is behind the selection. An edit must apply to the selected ramp."""
        document = self._document
        return document.detail is not None and (document.detail.dce, document.detail_plan) != (
            document.dce,
            document.plan,
        )

    def _edit(self, action: Action, reads: Reads | None = None) -> Edit:
        document = self._document
        return Edit.at(action, document.observation, document.dce, document.pixel, reads)

    def _toggle(self, edit: Edit) -> None:
        document = self._document
        (document.remove_edits if edit in document.plan.edits else document.add_edits)(edit)

    def _on_reads(self, action: Action, opposite: Action, reads: Reads | None) -> None:
        document = self._document
        if document.observation.dead[document.pixel]:
            document.message.emit("This pixel is dead, so its ramps are not fitted")
        elif reads is None:
            document.message.emit(_CHOOSE)
        elif (earlier := self._edit(opposite, reads)) in document.plan.edits:
            document.remove_edits(earlier)
        else:
            document.add_edits(self._edit(action, reads))
