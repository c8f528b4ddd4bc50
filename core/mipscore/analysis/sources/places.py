"""Where and in what aperture the user asks for a flux."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.errors import InputError
from mipscore.io.regions.files import holds_regions
from mipscore.io.tables.positions import parse_position, positions_in, read_positions

_FORMS = "give RA and Dec in degrees as a pair or as rows of pairs, a SkyCoord, a table with RA and DEC, or a file"


def is_region_file(positions: Any) -> bool:
    return isinstance(positions, str | os.PathLike) and holds_regions(Path(positions))


class Places(NamedTuple):
    degrees: np.ndarray
    """(source, 2) in ICRS; NaN for a table's row that has no position."""
    names: list[str]
    notes: list[str]
    """What was assumed, converted or passed over in reading a table."""


def sky_positions(positions: Any) -> Places:
    """Raises `InputError`."""
    from astropy import units
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    if isinstance(positions, str) and not os.path.lexists(positions) and positions.strip()[-1:] in "0123456789s":
        try:
            positions = parse_position(positions)
        except InputError:
            if " " in positions or "," in positions:
                raise
    if isinstance(positions, str | os.PathLike | Table):
        found = positions_in(positions) if isinstance(positions, Table) else read_positions(Path(positions))
        return Places(np.column_stack([found.ra, found.dec]), found.names or _numbered(len(found.ra)), found.notes)
    try:
        if isinstance(positions, SkyCoord) or (len(positions) and isinstance(positions[0], SkyCoord)):
            icrs = SkyCoord(positions).icrs
            positions = np.column_stack([icrs.ra.deg.ravel(), icrs.dec.deg.ravel()])
        degrees = units.Quantity(positions, "deg", ndmin=2).value if len(positions) else np.zeros((0, 2))
    except (TypeError, ValueError, KeyError):
        raise InputError(f"positions: {_FORMS}") from None
    if degrees.ndim != 2 or degrees.shape[1] != 2 or not (np.abs(degrees) <= (360, 90)).all():
        raise InputError(f"positions: {_FORMS}")
    return Places(np.column_stack([degrees[:, 0] % 360, degrees[:, 1]]), _numbered(len(degrees)), [])


def _numbered(total: int) -> list[str]:
    return [str(number) for number in range(1, total + 1)]


def _arcsec(radius: Any) -> float | None:
    from astropy.units import Quantity

    try:
        return None if radius is None else float(Quantity(radius, "arcsec").value)
    except (TypeError, ValueError):
        raise InputError(f"radius {radius!r}: give each in arcsec") from None


def choose_aperture(usual: Aperture, *radii: Any) -> Aperture:
    """The radius and the two of the annulus, in arcsec or as quantities. One that is None follows from the others."""
    radius, inner, outer = map(_arcsec, radii)
    radius = usual.radius if radius is None else radius
    if outer == 0:
        return Aperture(radius)
    if inner is None:
        inner = usual.inner if radius <= usual.inner < (outer or np.inf) else 1.1 * radius
    if outer is None:
        outer = max(usual.outer, 1.25 * inner)
    if inner < radius:
        raise InputError(f"the sky annulus begins at {inner:g}″, inside the aperture of {radius:g}″; move it out")
    return Aperture(radius, inner, outer)
