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


class ViewedImages(Background):
    """The part of `Document` that holds images in place of observations."""

    image_changed = pyqtSignal()
    """An image has taken the place of whatever was open. No other signal comes with it."""

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.image: SkyMap | None = None
        """That of `image_files[image_index]`."""
        self.image_files: tuple[ImageFile, ...] = ()
        self.image_index = 0

    def set_images(self, files: Sequence[ImageFile], image: SkyMap, index: int = 0) -> None:
        """View `image`, which was read from `files[index]`."""
        self.image = image
        self.image_files = tuple(files)
        self.image_index = index
        self.image_changed.emit()

    def switch_image(self, index: int) -> None:
        """Read another of `image_files`, and view it."""
        from mipscore.analysis.sky.maps import SkyMap

        files = self.image_files
        file = self.image_files[index]
        self.clear_error()
        read = partial(SkyMap.read, file.path, file.chip, file.plane, needs_wcs=False)
        self.submit("image", read, lambda image: self.set_images(files, image, index))

    def _close_images(self) -> None:
        self.image = None
        self.image_files = ()
        self.image_index = 0
