"""The steps on the undo stack."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

from PyQt6.QtGui import QUndoCommand

if TYPE_CHECKING:
    from mipscore.pipeline.plan import Plan


class PlanChange(QUndoCommand):
    """`before` and `after` hold plans by observation name. Neighbours with the same `merge_key` become one step.

    `revisit` is told the old plans and the new after an undo or a redo, but not when the change is first made.
    """

    def __init__(
        self,
        text: str,
        install: Callable[[dict[str, Plan]], None],
        revisit: Callable[[dict[str, Plan], dict[str, Plan]], None],
        *,
        before: dict[str, Plan],
        after: dict[str, Plan],
        merge_key: Hashable | None,
    ) -> None:
        super().__init__(text)
        self._install = install
        self._before = before
        self._after = after
        self._merge_key = merge_key
        self._revisit = revisit
        self._undone = False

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
        if self._undone:
            self._revisit(self._before, self._after)

    def undo(self) -> None:
        self._undone = True
        self._install(self._before)
        self._revisit(self._after, self._before)


class Swap(QUndoCommand):
    """Replace something that is not part of a plan. `swap` installs a value and returns the one that it displaced."""

    def __init__(self, text: str, swap: Callable[[Any], Any], value: Any) -> None:
        super().__init__(text)
        self._swap = swap
        self._value = value

    def redo(self) -> None:
        self._value = self._swap(self._value)

    def undo(self) -> None:
        self.redo()
