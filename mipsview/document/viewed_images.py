"""Finished images, which are only viewed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from PyQt6.QtCore import QObject, pyqtSignal

from mipsview.document.background import Background

if TYPE_CHECKING:
    from mipscore.analysis.sky.maps import SkyMap
    from mipscore.io.archive.finished_images import ImageFile


class ViewedImages(QObject):
    """The images that the document holds in place of observations."""

    changed = pyqtSignal()
    """An image has taken the place of whatever was open. No signal of the document comes with it."""

    def __init__(self, background: Background) -> None:
        super().__init__(background)
        self._background = background
        self.shown: SkyMap | None = None
        """The image of `files[index]`."""
        self.files: tuple[ImageFile, ...] = ()
        self.index = 0

    def show(self, files: Sequence[ImageFile], image: SkyMap, index: int = 0) -> None:
        """View `image`, which was read from `files[index]`."""
        self._background.drop_tasks()
        self.shown = image
        self.files = tuple(files)
        self.index = index
        self.changed.emit()

    def switch_to(self, index: int) -> None:
        """Read another of `files`, and view it."""
        from mipscore.analysis.sky.maps import SkyMap

        files = self.files
        file = files[index]
        self._background.clear_error()
        read = partial(SkyMap.read, file.path, file.chip, file.plane, needs_wcs=False)
        self._background.submit("image", read, lambda image: self.show(files, image, index))

    def close(self) -> None:
        self.shown = None
        self.files = ()
        self.index = 0
