"""What the text of a heading or a cell means: names, units and numbers."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from mipscore.io.tables.frames import FRAME_WORDS

BLANKS = {"~", "no coord.", "", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--", "---", "...", "…", "—"}
SEXAGESIMAL = re.compile(r"[+-]?\d+(\s*[:hd°º]\s*|\s+)\d[\d\s.,:ms'\"′″’”]*|[+-]?[\d.]+\s*[hd°º]", re.IGNORECASE)
HOURS = {"h", "hr", "hrs", "hour", "hours", "hourangle"}
SEXAGESIMAL_UNIT = re.compile(r"h+:?m+(:?s+(\.s+)?)?|d+:?m+(:?s+(\.s+)?)?|sexagesimal", re.IGNORECASE)

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{}]\d{{3}})+"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BRACKETS = re.compile(r"\((.*)\)|\[(.*)\]")
_UNIT_SUFFIX = re.compile(
    r"(.+?)(?:\sin\s|[\s_/]+)(deg(?:rees?)?|rad|hours?|hms|dms|[muµμn]?jy|[uµμnm]m|microns?|angstroms?)", re.IGNORECASE
)
_SPELLINGS = {
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "decimal degrees", "°", "º"], "deg"),
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometre", "micrometres", "micrometers"], "um"),
    **dict.fromkeys(["jy", "jansky", "janskys"], "Jy"),
    **dict.fromkeys(["ujy", "µjy", "μjy", "microjy"], "uJy"),
    **dict.fromkeys(["å", "angstrom", "angstroms"], "Angstrom"),
    **dict.fromkeys(["pixel", "pixels"], "pix"),
    "mjy": "mJy",
    "njy": "nJy",
    "nm": "nm",
    "rad": "rad",
    "radians": "rad",
}


class Heading(NamedTuple):
    written: str
    key: str
    """The name without its unit, as `key_of` gives it."""
    unit: str
    frame: str = ""
    """What stands in brackets, in the unit or in a VOTable's COOSYS, if that names a celestial frame."""
    description: str = ""


def key_of(name: str) -> str:
    """In capitals, and with letters and digits only."""
    return re.sub(r"[\W_]", "", name).upper()


def clean(cell: str) -> str:
    """Without padding, typeset minus signs, or the apostrophe that marks text in a spreadsheet."""
    return re.sub(r"^'(?=[-+=\d])", "", re.sub("[−–]", "-", cell.strip()))


def clean_unit(text: str) -> str:
    """Without brackets, quotes or the name of a frame; empty if there is no unit."""
    text = FRAME_WORDS.sub("", text).strip(" ,;/\"'")
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1].strip(" ,;")
    return "" if text.lower() in BLANKS else text


def heading_of(written: str, unit: str = "", *, description: str = "") -> Heading:
    """A stated `unit` holds over one in the name, as in "Flux (mJy)" or "flux_mJy"."""
    name = written.strip()
    named_unit = ""
    if found := _BRACKETS.search(name):
        name = _BRACKETS.sub("", name)
        named_unit = " ".join(re.split(r"[)\]]\s*[(\[]", found[1] or found[2] or ""))
    elif found := _UNIT_SUFFIX.fullmatch(name):
        name, named_unit = found.groups()
    frame = " ".join(filter(FRAME_WORDS.search, (named_unit, unit)))
    return Heading(written.strip(), key_of(name), clean_unit(unit) or clean_unit(named_unit), frame, description)


def is_unit(cell: str) -> bool:
    """Whether it belongs in a row of units. One or two letters, such as A or K, are more likely a source's name."""
    unit = clean_unit(cell)
    if SEXAGESIMAL_UNIT.fullmatch(unit) or unit.lower() in _SPELLINGS or FRAME_WORDS.fullmatch(cell.strip("()[]")):
        return True
    return len(unit) > 2 and unit_of(unit) is not None


def unit_of(text: str) -> Any:
    """The astropy unit, or None if the text is not one."""
    from astropy import units

    if text.lower() in HOURS:
        return units.hourangle
    try:
        return units.Unit(text if text == "MJy" else _SPELLINGS.get(text.lower(), text))
    except (ValueError, TypeError):
        return None


def decimal_mark(cells: Iterable[str], usual: str) -> str:
    """That of all the numbers that can be read one way only; `usual` if there are none, and "" if they differ."""
    marks = {
        found[1]
        for cell in cells
        if (found := re.fullmatch(r"[+-]?[\d.,]*?([.,])\d+([eE][+-]?\d+)?", cell))
        and not _EITHER.fullmatch(cell)
        and cell.count(found[1]) == 1
    }
    return usual if not marks else marks.pop() if len(marks) == 1 else ""


def number_of(cell: str, mark: str = ".") -> float:
    """NaN for a blank. `mark` is the table's decimal mark, if it is known. Raises `ValueError` with the cause."""
    if cell.lower() in BLANKS:
        return float("nan")
    text = cell
    if _EITHER.fullmatch(cell) and cell[-4] != (mark or "."):
        raise ValueError(f"the {cell[-4]!r} in {cell!r} may mark decimals or thousands; write numbers like 1234.5")
    if not _EITHER.fullmatch(cell):
        for separators, point in ((",", r"\."), (".", ","), (" \u00a0\u202f'’", "[.,]")):
            if re.fullmatch(_GROUPED.format(separators) + rf"({point}\d*)?", cell):
                text = re.sub(f"[{separators}]", "", cell)
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return float(text.lower().replace("d", "e"))


def is_value(cell: str) -> bool:
    """Whether it looks like a number or an angle."""
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")) or SEXAGESIMAL.fullmatch(cell))
