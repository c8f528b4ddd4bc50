"""What the readers of all region formats share."""

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from typing import TYPE_CHECKING

from mipscore.io.regions.placing import ImagePixels, Parsed
from mipscore.io.regions.shapes import Role

if TYPE_CHECKING:
    from regions import Region


class LineParser(ABC):
    """Hands the `regions` package one bare shape at a time.

    Given a whole file, the package skips or misreads forms that DS9 and CASA allow, and warns alike of a lost shape and
    of a lost arrowhead. Given only geometry, each of its warnings is an error.
    """

    def __init__(self, image: ImagePixels | None) -> None:
        self.parsed: list[Parsed] = []
        self.left_out: Counter[str] = Counter()
        self.assumed: set[str] = set()
        self._image = image

    @abstractmethod
    def read_line(self, line: str) -> None:
        """Raises `ValueError` with the cause."""

    def _pixels(self) -> ImagePixels:
        if self._image is None:
            raise ValueError("it is in pixels, and there is no image to place it on; save the regions in ICRS")
        self.assumed.add("regions in pixels are taken to be in this image's pixels")
        return self._image

    def _assume_j2000(self) -> None:
        self.assumed.add("sky positions with no stated frame are taken as J2000")

    def _leave_out(self, shape: str, role: Role) -> None:
        if role != "source":
            raise ValueError(f"this {role} {shape} cannot be read, and other fluxes depend on it; draw a polygon")
        self.left_out[shape] += 1

    @staticmethod
    def _parse(text: str, format: str) -> "Region":
        from regions import Regions

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", category=UserWarning, module="regions")
                (region,) = Regions.parse(text, format=format)
        except Exception:  # the package raises many kinds on a damaged line
            raise ValueError(f"not a {format.upper()} region; correct or delete the line") from None
        return region
