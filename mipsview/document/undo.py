"""A change of plan as a step on the undo stack."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

from PyQt6.QtGui import QUndoCommand

if TYPE_CHECKING:
    from mipscore.frontend.reduction import Plan


class PlanChange(QUndoCommand):
    """`before` and `after` hold plans by observation name. Neighbours with the same `merge_key` become one step."""

    def __init__(
        self,
        text: str,
        install: Callable[[dict[str, Plan]], None],
        before: dict[str, Plan],
        after: dict[str, Plan],
        merge_key: Hashable | None,
    ) -> None:
        super().__init__(text)
        self._install, self._before, self._after, self._merge_key = install, before, after, merge_key

    def id(self) -> int:
        return -1 if self._merge_key is None else 1

    def mergeWith(self, other: QUndoCommand | None) -> bool:
        if not isinstance(other, PlanChange) or other._merge_key != self._merge_key:
            return False
        self._after = other._after
        self.setText(other.text())
        self.setObsolete(self._after == self._before)
        return True

    def redo(self) -> None:
        self._install(self._after)

    def undo(self) -> None:
        self._install(self._before)
