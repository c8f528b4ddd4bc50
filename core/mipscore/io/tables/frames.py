"""The celestial frame that a table states in words, such as "FK4", "B1950" or "equinox 1975"."""

import re
from typing import Any

_SYSTEMS = {
    "icrs": "ICR[SF]",
    "fk4noeterms": "FK4-NO-E",
    "fk4": "(EQ_)?FK4",
    "fk5": "(EQ_)?FK5",
    "galactic": "GAL(ACTIC)?",
    "supergalactic": "SGAL|SUPERGALACTIC",
    "barycentricmeanecliptic": "ECL(IPTIC|_FK5)?",
}
_UNKNOWN = re.compile(r"\b(GAPPT|GEO_APP|ECL_FK4|APPARENT|OF DATE)\b")
_EQUINOX = re.compile(r"\b(?:[BJ](?:18|19|20)\d\d|1855|1875|19[05]0|2000|(?<=EQUINOX )\d{4})(?:\.\d+)?\b(?![-+]\d)")
# The date of a position is not its equinox. SIMBAD writes the two as "J2000/2000".
_EPOCH = re.compile(r"\bEP(OCH)?\b(?![ =:]*B?1950)[ =:]*[BJ]?[\d.]+")
_SIMBAD_EPOCH = re.compile(r"\b[BJ][\d.]+/(?=\d)")
_FIRST_FK5_YEAR = 1984

FRAME_WORDS = re.compile(rf"\b({'|'.join(_SYSTEMS.values())})\b|{_EQUINOX.pattern}|\bEQUINOX\b", re.IGNORECASE)


def stated_frame(text: str, *, equatorial: bool = True) -> tuple[str, float] | None:
    """Astropy's name for the system, and the year of the equinox; None if the text states neither.

    With `equatorial`, a word such as "Galactic" is passed over. Raises `ValueError` if the text leaves a doubt.
    """
    words = _SIMBAD_EPOCH.sub("EQUINOX ", _EPOCH.sub("", text.upper()))
    words = re.sub(r"EQUINOX\W+", "EQUINOX ", words)
    systems = [name for name, pattern in _SYSTEMS.items() if re.search(rf"\b({pattern})\b(?!-NO)", words)]
    if equatorial:
        systems = [name for name in systems if name.startswith(("icrs", "fk"))]
    equinoxes = _EQUINOX.findall(words)
    years = {float(each.lstrip("BJ")) for each in equinoxes}
    if len(years) > 1 or _UNKNOWN.search(words) or {"fk4", "icrs"} <= set(systems):
        raise ValueError(f"{text[:80]!r} names no single frame that is known")
    if not years:
        return (systems[0], 1950.0 if systems[0].startswith("fk4") else 2000.0) if systems else None
    year = years.pop()
    letter = equinoxes[0][0]
    if systems:
        return systems[0], year
    if letter == "B" or (letter != "J" and year < _FIRST_FK5_YEAR):
        return "fk4", year
    if year == 2000:
        return "icrs", year  # FK5 at J2000 is within 0.03″ of it
    if "EQUINOX" not in words:
        raise ValueError(f"{equinoxes[0]} may be an equinox or the date of the positions")
    return "fk5", year


def astropy_frame(system: str, year: float) -> Any:
    from astropy.coordinates import frame_transform_graph

    frame = frame_transform_graph.lookup_name(system)
    if "equinox" not in frame.frame_attributes:
        return frame()
    return frame(equinox=f"B{year}" if system.startswith("fk4") else f"J{year}")


def frame_name(system: str, year: float) -> str:
    if system.startswith("fk"):
        return f"FK4 B{year:g}" if system.startswith("fk4") else f"FK5 J{year:g}"
    return f"{system.removeprefix('barycentricmean').capitalize()} coordinates"
