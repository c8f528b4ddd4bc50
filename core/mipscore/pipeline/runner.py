"""Keep each stage's latest result, so that a change reruns only what depends on it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, serial_blas
from mipscore.pipeline.plan import Plan
from mipscore.settings import Settings

T = TypeVar("T")

State = Literal["done", "off", "skipped", "estimated"]
StepProgress = Callable[[str, float], None]
"""Called with the key of the step in hand and the fraction of it done. It may raise `Cancelled`."""


@dataclass(frozen=True)
class Note:
    """What a step did, or why it did nothing."""

    state: State = "done"
    text: str = ""
    seconds: float = 0.0
    warning: str = ""
    """What the step saw that may make the result wrong."""


@dataclass(frozen=True)
class _Entry:
    inputs: tuple[Any, ...]
    value: Any
    notes: dict[str, Note]
    seconds: float


class Cache:
    """One entry per stage. Another thread may look at it while a run fills it."""

    def __init__(self) -> None:
        self.entries: dict[str, _Entry] = {}

    def latest(self, name: str) -> Any:
        """The stage's last value, under whatever settings; None if it has not run."""
        entry = self.entries.get(name)
        return None if entry is None else entry.value


@dataclass
class Run:
    """One pass through the steps under one plan."""

    observation: Observation
    plan: Plan
    cache: Cache
    progress: StepProgress
    _notes: dict[str, Note] = field(default_factory=dict)
    _seconds: dict[str, float] = field(default_factory=dict)

    def stage(self, name: str, step: type[Settings], inputs: tuple[Any, ...], compute: Callable[[Progress], T]) -> T:
        """The cached value if `inputs` are as before, or else a new one; its time is booked to `step`.

        `inputs` must hold all that `compute` depends on, apart from the observation. Settings and edits are compared
        by value, and the results of earlier stages by identity; bare arrays cannot be compared.
        """
        entry = self.cache.entries.get(name)
        if entry is None or entry.inputs != inputs:
            self.progress(step.key, 0.0)
            outer, self._notes = self._notes, {}
            start = time.perf_counter()
            with serial_blas():
                value = compute(lambda done: self.progress(step.key, done))
            entry = self.cache.entries[name] = _Entry(inputs, value, self._notes, time.perf_counter() - start)
            self._notes = outer
        self._notes |= entry.notes
        self._seconds[step.key] = self._seconds.get(step.key, 0.0) + entry.seconds
        return entry.value

    def note(self, step: type[Settings], text: str, state: State = "done", warning: str = "") -> None:
        self._notes[step.key] = Note(state, text, warning=warning)

    def is_on(self, step: type[Settings]) -> bool:
        return bool(getattr(self.plan[step], "enabled", True))

    def notes(self) -> dict[str, Note]:
        """A note for every step of the plan."""
        notes = {}
        for key, settings in self.plan.steps.items():
            note = self._notes.get(key, Note()) if self.is_on(type(settings)) else Note("off")
            notes[key] = replace(note, seconds=self._seconds.get(key, 0.0))
        return notes
