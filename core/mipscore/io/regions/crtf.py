"""The region files of CASA and CARTA (CRTF)."""

import re

from mipscore.io.regions.parser import LineParser
from mipscore.io.regions.placing import ImagePixels, Parsed
from mipscore.io.regions.shapes import Role, labelled

FIRST_LINE = re.compile("#CRTF")
_FRAMES = {
    "ICRS": "icrs",
    "J2000": "fk5",
    "B1950": "fk4",
    "GALACTIC": "galactic",
    "SUPERGAL": "supergalactic",
    "ECLIPTIC": "barycentricmeanecliptic",
}
"""With astropy's names."""
_SHAPE = re.compile(r"([-+]?)\s*(ann\s+)?([a-z]+)\s*(\[(?:'[^']*'|\"[^\"]*\"|[^=])*?\])\s*,?\s*(\w+\s*=.*)?")
_PROPERTY = re.compile(r"""(\w+)\s*=\s*(?:'([^']*)'|"([^"]*)"|(\[[^]]*\]|[^,\s]*))""")
_BAD = "not a CRTF region; correct or delete the line"


class CrtfParser(LineParser):
    def __init__(self, image: ImagePixels | None) -> None:
        super().__init__(image)
        self._global: dict[str, str] = {}

    def read_line(self, line: str) -> None:
        if not line or line.startswith("#"):
            return
        if line.startswith("global"):
            self._global |= _properties(line)
            return
        match = _SHAPE.fullmatch(line)
        if not match:
            raise ValueError(_BAD)
        sign, annotation, shape, arguments, rest = match.groups()
        properties = self._global | _properties(rest or "")
        role: Role = "excluded" if sign == "-" else "source"
        if shape in ("line", "vector", "polyline") or (annotation and shape not in ("symbol", "text")):
            self._leave_out("annotation", "source")
            return
        values = [each.strip() for each in re.sub(r"[\[\]]", "", arguments).split(",")]
        name = properties.get("label", "")
        if shape == "text":
            name = ",".join(values[2:]).strip("'\"")
        if shape in ("text", "symbol"):
            values = values[:2]
        frame = self._frame_of(values[:-1] if shape in ("ellipse", "rotbox") else values, properties.get("coord"))
        # The numbers alone are wanted: the frame is applied when they are placed.
        region = self._parse(f"{_plain_shape(shape, values)} coord={'image' if frame == 'image' else 'ICRS'}", "crtf")
        region.meta = {}
        colour = re.sub("^(?=[0-9a-fA-F]{6}$)", "#", properties.get("color", "green"))
        self.parsed.append(Parsed(frame, labelled(region, name, role=role, colour=colour)))

    def _frame_of(self, values: list[str], stated: str | None) -> str:
        in_pixels = [each.endswith("pix") for each in values]
        if all(in_pixels):
            self._pixels()
            return "image"
        if any(in_pixels):
            raise ValueError("it mixes pixels and angles; save the regions in world coordinates")
        if stated is None:
            self._assume_j2000()
            return "fk5"
        if stated.upper() not in _FRAMES:
            raise ValueError(f"{stated} coordinates cannot be placed on the sky; save the regions in ICRS")
        return _FRAMES[stated.upper()]


def _properties(text: str) -> dict[str, str]:
    return {key.lower(): "".join(values) for key, *values in _PROPERTY.findall(text)}


def _plain_shape(shape: str, values: list[str]) -> str:
    """In a form that the package reads rightly. It would make a box too wide by 1 / cos(Dec)."""
    match shape, values:
        case "box", [left, bottom, right, top]:
            shape = "poly"
            values = [left, bottom, right, bottom, right, top, left, top]
        case "annulus", [x, y, inner, outer] if re.fullmatch(r"[0.]+[a-z\"']+", inner):
            shape = "circle"
            values = [x, y, outer]
        case "symbol", [x, y]:
            return f"symbol[[{x}, {y}], .]"
        case "text", [x, y]:
            return f"text[[{x}, {y}], 'text']"
    parts = [f"[{first}, {second}]" for first, second in zip(values[::2], values[1::2], strict=False)]
    if len(values) % 2:
        parts.append(values[-1])
    return f"{shape}[{', '.join(parts)}]"
