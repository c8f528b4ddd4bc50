"""Run a list of steps, and keep each one's latest products, so that a change reruns only what depends on it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.instrument.edits import DROP_ACTIONS, FLASH_ACTIONS, READ_ACTIONS, only
from mipscore.instrument.observation import Observation
from mipscore.parallel import serial_blas, trim_heap
from mipscore.pipeline.plan import Plan
from mipscore.settings import Settings
from mipscore.step import Note, State, Step

StepProgress = Callable[[str, float], None]
"""Called with the key of the step in hand and the fraction of it done. It may raise `Cancelled`."""

Products = dict[str, Any]

_EDITS = {"read_edits": READ_ACTIONS, "drop_edits": DROP_ACTIONS, "flash_edits": FLASH_ACTIONS}
_EDITS |= {"role_edits": ("set_role",)}
_LONG_STEP = 0.2
"""Seconds. A shorter step frees too little memory to be worth returning."""
_LARGE_OBSERVATION = 2_000_000
"""Pixels in all DCEs. With fewer, memory is not short, and taking it back from the system would slow each rerun."""


@dataclass(frozen=True)
class _Entry:
    key: dict[str, Any]
    products: Products
    notes: dict[str, Note]
    seconds: float


class Cache:
    """One entry for each step of a list. Another thread may look at it while a run fills it."""

    def __init__(self) -> None:
        self.entries: dict[tuple[Callable[..., Any], int], _Entry] = {}
        """By function, and by the number of times that it came earlier in the list."""

    def latest(self, step: Step) -> Products:
        """What the step last gave, under whatever settings; empty if it has not run."""
        entry = self.entries.get((step.function, 0))
        return {} if entry is None else entry.products


def _same(old: Any, new: Any) -> bool:
    """Settings, edits, numbers and bare arrays compare by value, and other products by identity."""
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return old is new or np.array_equal(old, new)
    return old is new or bool(old == new)


def _file_stamps(settings: Settings) -> list[tuple[int, int] | None]:
    """The size and date of each file that the settings name, since a file may be replaced between two runs."""
    stamps: list[tuple[int, int] | None] = []
    for name in settings.file_settings():
        try:
            status = Path(getattr(settings, name) or "\0").expanduser().stat()
            stamps.append((status.st_size, status.st_mtime_ns))
        except (OSError, ValueError, RuntimeError):
            stamps.append(None)
    return stamps


class Run:
    """One pass through some steps under one plan. `products` and `notes` hold what it has made so far."""

    def __init__(self, observation: Observation, plan: Plan, cache: Cache, progress: StepProgress) -> None:
        self._observation = observation
        self._plan = plan
        self._cache = cache
        self._progress = progress
        self.products: Products = {name: only(plan.edits, actions) for name, actions in _EDITS.items()}
        self.products |= {"tunings": plan.tunings, "regions": plan.regions}
        self.notes = dict.fromkeys(plan.steps, Note())
        self._called: list[Callable[..., Any]] = []

    def go_through(self, steps: Sequence[Step]) -> "Run":
        rows = [step.settings.key if step.settings else "" for step in steps]
        for place, step in enumerate(steps):
            # A step with no row books its time to the next row, or else the one before.
            row = next(filter(None, [*rows[place:], *rows[place::-1]]), next(iter(self.notes)))
            if not self._is_skipped(step):
                self._take(step, row)
        for key, settings in self._plan.steps.items():
            if not getattr(settings, "enabled", True):
                self.notes[key] = Note("off", seconds=self.notes[key].seconds)
        return self

    def _is_skipped(self, step: Step) -> bool:
        if step.settings is None:
            return False
        observation = self._observation
        key = step.settings.key
        if not observation.pending(key).any():
            self.notes[key] = Note("skipped", "these frames have been through it already")
        elif step.needs and step.needs not in observation.calibration:
            self.notes[key] = Note("skipped", f"no {step.needs} file")
        else:
            return not (step.even_if_off or getattr(self._plan.steps[key], "enabled", True))
        return True

    def _arguments(self, step: Step) -> dict[str, Any]:
        arguments = {}
        for each in step.inputs:
            source, name = (self._plan.steps, each.settings.key) if each.settings else (self.products, each.name)
            if name in source:
                arguments[each.name] = source[name]
            elif each.settings and step.settings is None and not each.optional:  # an unlisted step has no row to set
                arguments[each.name] = each.settings.for_band(self._observation.band)
            elif not (each.optional or name in ("observation", "file", "note", "progress")):
                raise LookupError(f"the step {step.function.__name__} takes {name!r}, which nothing before it gives")
        return arguments

    def _take(self, step: Step, row: str) -> None:
        arguments = self._arguments(step)
        entries = self._cache.entries
        stamps = [_file_stamps(each) for each in arguments.values() if isinstance(each, Settings)]
        key = arguments | {"": stamps}
        place = self._called.count(step.function)
        self._called.append(step.function)
        for earlier in range(place, -1, -1):
            entry = entries.get((step.function, earlier))
            if entry and entry.key.keys() == key.keys() and all(_same(entry.key[name], key[name]) for name in key):
                break
        else:
            entry = self._compute(step, arguments, key, row)
        entries[step.function, place] = entry
        self.products |= entry.products
        self.notes |= {name: replace(note, seconds=self.notes[name].seconds) for name, note in entry.notes.items()}
        self.notes[row] = replace(self.notes[row], seconds=self.notes[row].seconds + entry.seconds)

    def _compute(self, step: Step, arguments: dict[str, Any], key: dict[str, Any], row: str) -> _Entry:
        notes = {}
        files = self._observation.calibration

        def note(text: str, state: State = "done", warning: str = "", about: type[Settings] | None = None) -> None:
            if (model := about or step.settings) and model.key in self.notes:
                notes[model.key] = Note(state, text, warning=warning)

        declared = {kind: file for kind, file in files.items() if kind in step.uses}
        fixed: Products = {
            "observation": replace(self._observation, calibration=declared),
            "file": files.get(step.needs),
        }
        fixed |= {"note": note, "progress": lambda done: self._progress(row, done)}
        if step.needs:
            note(Path(files[step.needs].path).name)
        self._progress(row, 0.0)
        start = time.perf_counter()
        with serial_blas():
            value = step.function(
                **arguments, **{each.name: fixed[each.name] for each in step.inputs if each.name in fixed}
            )
        pixels = len(self._observation) * self._observation.dead.size
        if pixels > _LARGE_OBSERVATION and time.perf_counter() - start > _LONG_STEP:
            trim_heap()
        values = [value] if len(step.gives) == 1 else value or ()
        return _Entry(key, dict(zip(step.gives, values, strict=True)), notes, time.perf_counter() - start)
