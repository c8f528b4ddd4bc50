"""The views by name. Building one takes about a tenth of a second, so each is built when it is first asked for."""

from collections.abc import Callable, Iterator, Mapping

from mipsview.document.document import Document
from mipsview.views.base import View
from mipsview.views.registry import VIEWS, import_view


class LazyViews(Mapping[str, View]):
    def __init__(self, document: Document, place: Callable[[View], None]) -> None:
        """`place` is called with each new view."""
        self.built: dict[str, View] = {}
        self._document = document
        self._place = place

    def __getitem__(self, name: str) -> View:
        return self.build(name)

    def __iter__(self) -> Iterator[str]:
        return iter(VIEWS)

    def __len__(self) -> int:
        return len(VIEWS)

    def build(self, name: str) -> View:
        if name not in self.built:
            self.built[name] = import_view(name)(self._document)
            self._place(self.built[name])
        return self.built[name]
