"""Declare a step: one function, with the settings, calibration files and earlier products that it takes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, get_args

from mipscore.settings import Settings

State = Literal["done", "off", "skipped", "estimated"]


@dataclass(frozen=True)
class Note:
    """What a step did, or why it did nothing."""

    state: State = "done"
    text: str = ""
    """Clauses that semicolons separate. The first stands alone in the window's list of steps, so keep it short."""
    seconds: float = 0.0
    warning: str = ""
    """What the step saw that may make the result wrong."""

    @property
    def brief(self) -> str:
        """The first clause; but all of them if the step fell short."""
        return self.text.partition("; ")[0] if self.state == "done" else self.text


class Notify(Protocol):
    """Records a step's note. A step that does another's work too gives that one's settings as `about`."""

    def __call__(
        self, text: str, state: State = "done", warning: str = "", about: type[Settings] | None = None
    ) -> None: ...


@dataclass(frozen=True)
class Input:
    """One argument of a step's function."""

    name: str
    settings: type[Settings] | None
    optional: bool


@dataclass(frozen=True, eq=False)
class Step:
    """Make one with `step`."""

    function: Callable[..., Any]
    settings: type[Settings] | None
    gives: tuple[str, ...] = ()
    needs: str = ""
    uses: tuple[str, ...] = ()
    even_if_off: bool = False

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        found = []
        for name, argument in inspect.signature(self.function).parameters.items():
            kinds = get_args(argument.annotation) or (argument.annotation,)
            model = next((each for each in kinds if isinstance(each, type) and issubclass(each, Settings)), None)
            found.append(Input(name, model, argument.default is not argument.empty))
        return tuple(found)

    def unlisted(self) -> "Step":
        """The same work, with no row in the list of steps."""
        return replace(self, settings=None)


def step(
    settings: type[Settings] | None, *gives: str, needs: str = "", uses: tuple[str, ...] = (), even_if_off: bool = False
) -> Callable[[Callable[..., Any]], Step]:
    """Make a function a step. It receives its declared arguments and nothing else, and they are its cache key.

    An argument annotated with a `Settings` class receives those settings. Any other receives the latest product of
    its name; with a default, that product may be absent. A run starts with the products `observation`, `read_edits`,
    `drop_edits`, `flash_edits`, `role_edits`, `tunings` and `regions`. The arguments `note` and `progress` receive a
    `Notify` and a `Progress`. The function must not change its arguments.

    Parameters
    ----------
    settings
        The row to which the step belongs in the window, the recipe and the header. Several steps may share a row.
        None is for preparation that has no row.
    *gives
        The names of the products that the function returns.
    needs
        A kind of calibration file, such as "DARK", which is passed as `file`. Without it the step is skipped.
    uses
        The kinds of file that `observation.calibration` may hold for this step.
    even_if_off
        Whether to run when `settings.enabled` is false. Otherwise the products pass unchanged.
    """
    return lambda function: Step(function, settings, gives, needs, uses, even_if_off)


def row_for(settings: type[Settings]) -> Step:
    """A row for settings that another step applies, as when corrections are fused in one pass over the reads."""
    return Step(lambda: None, settings)
