"""DS9's region files, by DS9's manual, and the CIAO form in which it also saves them."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from mipscore.io.regions.parser import LineParser
from mipscore.io.regions.placing import PIXEL_FRAMES, ImagePixels, Parsed
from mipscore.io.regions.shapes import Role, labelled

_SKY_FRAMES = {
    "icrs": "icrs",
    "fk5": "fk5",
    "j2000": "fk5",
    "fk4": "fk4",
    "b1950": "fk4",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
"""With astropy's names."""
_FRAME = "|".join([*_SKY_FRAMES, *PIXEL_FRAMES, "linear", "amplifier", "detector", "wcs[a-z]?"])
_NOT_READ = ("vector", "ruler", "compass", "projection", "segment", "panda", "epanda", "bpanda", "pie", "sector")
_SHAPE = "|".join(["circle|annulus|ellipse|box|rotbox|rectangle|polygon|line|point|text", *_NOT_READ])
_STRING = r"""\{[^{}]*\}|"[^"]*"|'[^']*'"""

FIRST_LINE = re.compile(
    rf"""\#\s*Region\ file\ format | global\s+\w+\s*= | (?:(?:{_FRAME})\s*;?\s*)+$
    | (?:(?:{_FRAME})\s*;\s*)* [-+!]? (?:{_SHAPE}) (?:\s*\(\s*|\s+) [-+.]?\d""",
    re.IGNORECASE | re.VERBOSE,
)
"""What marks a region file, whatever it is called."""
_STATEMENT = re.compile(rf"(?:\{{[^{{}}]*\}}|=\s*(?:{_STRING})|[^;])+")
_HIDDEN_SHAPE = re.compile(r"# (?=[-+]?(?:text|vector|ruler|compass|projection|segment|composite)\()")
"""DS9 saves as comments the shapes that other programs do not know."""
_PROPERTY = re.compile(rf"(\w+)(?:\s*=\s*({_STRING}|\S+))?|{_STRING}")
_GEOMETRY = re.compile(r"([-+!]?)\s*(?:\w+\s+(?=point))?([a-z]++)\s*\(?([^()]*)\)?")
_CIAO_OPERATOR = re.compile(r"(?<=\))\s*(?:(?=[-+])|\|(?!\|)|[*&]\s*(?=!))")
_ARCSEC = {'"': 1.0, "'": 60.0, "d": 3600.0, "r": np.degrees(3600)}
_PIXEL_UNITS = {"i": "image", "p": "physical"}
_MOST_RINGS = 1000
_BAD = "not a DS9 region; correct or delete the line"


class Ds9Parser(LineParser):
    def __init__(self, image: ImagePixels | None) -> None:
        super().__init__(image)
        self._frame = "physical"
        self._global: dict[str, Any] = {}
        self._composite: dict[str, Any] = {}

    def read_line(self, line: str) -> None:
        for statement in map(str.strip, _STATEMENT.findall(line)):
            if _HIDDEN_SHAPE.match(statement):
                statement = statement[2:].replace(")", ") #", 1)
            if statement.startswith("#"):
                return
            if statement:
                self._read_statement(statement)

    def _read_statement(self, statement: str) -> None:
        keyword = statement.split()[0].lower()
        if keyword == "global":
            self._global |= _properties(statement)
        elif keyword == "wcs0":
            raise ValueError("a template has no place on the sky; load it in DS9, and save the regions in ICRS")
        elif keyword == "tile" or re.fullmatch(_FRAME, statement.lower()):
            self._frame = keyword
        elif keyword.startswith("composite"):
            self._composite = _properties(statement.partition("#")[2])
        else:
            # A text's string may stand among its coordinates.
            statement = re.sub(r"^([^#{]*)(\{[^{}]*\})\)?\s*#?", r"\1 # text=\2 ", statement)
            geometry, _, comment = statement.partition("#")
            properties = self._global | self._composite | _properties(comment)
            for each in _CIAO_OPERATOR.split(geometry.strip("| \t").lower()):
                self._read_shape(each.strip(), properties)
            if "||" not in geometry:
                self._composite = {}

    def _read_shape(self, geometry: str, properties: dict[str, Any]) -> None:
        match = _GEOMETRY.fullmatch(geometry)
        if not match:
            raise ValueError(_BAD)
        sign, shape, arguments = match.groups()
        role = _role(sign, properties)
        if shape in _NOT_READ:
            self._leave_out(shape, role)
            return
        values = re.sub(r"\s*=\s*", "=", arguments).replace(",", " ").split()
        if len(values) < 2 or not re.fullmatch(_SHAPE, shape):
            raise ValueError(_BAD)
        frame = self._frame_of(values[0])
        if frame in PIXEL_FRAMES:
            self._pixels()
        statement_id = len(self.parsed)
        for each in self._plain_shapes(shape, values, frame):
            region = self._parse(f"{'image' if frame in PIXEL_FRAMES else frame}\n{each}", "ds9")
            region.meta = {"component": statement_id}  # the rings of one annulus share it
            if "tag" in properties:
                region.meta["tag"] = properties["tag"]
            labelled(region, properties.get("text", ""), role=role, colour=properties.get("color", "green"))
            self.parsed.append(Parsed(_SKY_FRAMES.get(frame, frame), region))

    def _frame_of(self, position: str) -> str:
        """A position's own unit holds over the frame that was last stated."""
        if position[-1] in _PIXEL_UNITS:
            return _PIXEL_UNITS[position[-1]]
        if self._frame in PIXEL_FRAMES and re.search("[:hdr]", position):
            self._assume_j2000()
            return "fk5"
        if self._frame not in (*_SKY_FRAMES, *PIXEL_FRAMES):
            raise ValueError(f"{self._frame} coordinates cannot be placed on the sky; save the regions in ICRS")
        return self._frame

    def _plain_shapes(self, shape: str, values: list[str], frame: str) -> list[str]:
        """In the forms that the package reads, with one for each ring of an annulus."""
        if frame in PIXEL_FRAMES:
            count = len(values) if shape in ("polygon", "line", "rectangle") else 2
            values = [each.removesuffix(frame[0]) for each in values[:count]] + values[count:]
        match shape, values:
            case "rectangle", [left, bottom, right, top]:
                return [f"polygon {left} {bottom} {right} {bottom} {right} {top} {left} {top}"]
            case ("point" | "text", [_, _]) | ("line", [_, _, _, _]):
                return [" ".join([shape, *values])]
            case "polygon", _ if len(values) >= 6 and len(values) % 2 == 0:
                return [" ".join([shape, *values])]
            case ("circle", [_, _, _]) | ("annulus", [_, _, _, _, *_]):
                return self._rings("circle", values, frame)
            case "ellipse" | "box" | "rotbox", [_, _, _, _, *_]:
                return self._rings(shape.removeprefix("rot"), values, frame)
        raise ValueError(_BAD)

    def _rings(self, shape: str, values: list[str], frame: str) -> list[str]:
        centre = values[:2]
        counts = [each[2:] for each in values if each.startswith("n=")]
        sizes = [each for each in values[2:] if not each.startswith("n=")]
        angle = []
        if shape != "circle":
            angle = [sizes.pop() if len(sizes) % 2 else "0"]
        edges = np.reshape([self._length(each, frame) for each in sizes], (-1, 1 if shape == "circle" else 2))
        if counts:
            if len(edges) != 2 or not (counts[0].isdecimal() and 0 < int(counts[0]) <= _MOST_RINGS):
                raise ValueError(f"n= needs an inner and an outer edge, and 1 to {_MOST_RINGS} rings")
            edges = np.linspace(edges[0], edges[1], int(counts[0]) + 1)
        if len(edges) == 1:
            edges = np.vstack([np.zeros_like(edges), edges])
        unit = "" if frame in PIXEL_FRAMES else '"'
        rings = []
        for inner, outer in pairwise(edges):
            lengths = [*inner, *outer] if inner.any() else outer
            keyword = "annulus" if shape == "circle" and inner.any() else shape
            rings.append(" ".join([keyword, *centre, *(f"{each:.10f}{unit}" for each in lengths), *angle]))
        return rings

    def _length(self, text: str, frame: str) -> float:
        """In the frame's pixels, or else in arcsec."""
        unit = text[-1] if text[-1] in (*_ARCSEC, *_PIXEL_UNITS) else ""
        try:
            value = float(text.removesuffix(unit))
        except ValueError:
            raise ValueError(_BAD) from None
        if not unit:
            unit = self._frame[0] if self._frame in PIXEL_FRAMES else "d"
        arcsec = value * (_ARCSEC.get(unit) or self._pixels().arcsec_per_pixel(_PIXEL_UNITS[unit]))
        return arcsec / self._pixels().arcsec_per_pixel(frame) if frame in PIXEL_FRAMES else arcsec


def _properties(text: str) -> dict[str, Any]:
    """By lower-case key. `background` is the same as `source=0`, and a word within a string is no property."""
    found: dict[str, Any] = {}
    for key, value in _PROPERTY.findall(text):
        key = key.lower()
        if re.fullmatch(_STRING, value):
            value = value[1:-1]
        is_on = value.lower() not in ("0", "no", "n", "off", "false", "f")
        if key == "tag":
            found.setdefault("tag", []).append(value)
        elif key == "background":
            found["source"] = not is_on
        elif key in ("source", "include"):
            found[key] = is_on
        else:
            found[key] = value
    return found


def _role(sign: str, properties: dict[str, Any]) -> Role:
    if sign in ("-", "!") or not (sign == "+" or properties.get("include", True)):
        return "excluded"
    return "source" if properties.get("source", True) else "background"
