"""The TAN-SIP world coordinates of many frames, as stacked arrays."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike


def tangent_axes(crval: ArrayLike) -> np.ndarray:
    """(..., 3, 3): the unit vectors east, north and outward, as rows, at each RA and Dec in degrees."""
    ra, dec = np.moveaxis(np.radians(np.where(np.isfinite(crval), crval, np.nan)), -1, 0)
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=-1)
    return np.stack([east, north, unit_vectors(*np.degrees([ra, dec]))], axis=-2)


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """(..., 3) directions of positions in degrees."""
    lon, lat = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec in degrees of (..., 3) directions of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False)
class Pointing:
    """One row per frame, with the meanings of the FITS keywords. A frame with no pointing has NaN in `crval`."""

    crval: np.ndarray
    """(frame, 2): RA and Dec in degrees."""
    crpix: np.ndarray
    """(frame, 2): x and y, counted from 1."""
    cd: np.ndarray
    """(frame, 2, 2): degrees per pixel."""
    sip: np.ndarray
    """(frame, 2, order + 1, order + 1): A_p_q at [:, 0, p, q] and B_p_q at [:, 1, p, q]."""

    def __len__(self) -> int:
        return len(self.crval)

    def take(self, frames: np.ndarray | slice) -> "Pointing":
        return Pointing(*(getattr(self, each.name)[frames] for each in fields(self)))

    def to_sky(self, frame: int, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec in degrees of pixel positions counted from 0."""
        u, v = np.broadcast_arrays(np.add(x, 1 - self.crpix[frame, 0]), np.add(y, 1 - self.crpix[frame, 1]))
        p = u + np.polynomial.polynomial.polyval2d(u, v, self.sip[frame, 0])
        q = v + np.polynomial.polynomial.polyval2d(u, v, self.sip[frame, 1])
        cd = np.radians(self.cd[frame])
        xi, eta = cd[0, 0] * p + cd[0, 1] * q, cd[1, 0] * p + cd[1, 1] * q
        ra0, dec0 = np.radians(self.crval[frame])
        along = np.cos(dec0) - eta * np.sin(dec0)
        ra = ra0 + np.arctan2(xi, along)
        dec = np.arctan2(np.sin(dec0) + eta * np.cos(dec0), np.hypot(xi, along))
        return np.degrees(ra) % 360, np.degrees(dec)

    def separation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Arcsec between the reference points of two lists of frames."""
        (ra1, dec1), (ra2, dec2) = np.radians(self.crval[first]).T, np.radians(self.crval[second]).T
        haversine = np.sin((dec2 - dec1) / 2) ** 2 + np.cos(dec1) * np.cos(dec2) * np.sin((ra2 - ra1) / 2) ** 2
        return np.degrees(2 * np.arcsin(np.sqrt(haversine))) * 3600

    def cards(self, frame: int) -> dict[str, float | int | str]:
        """The FITS keywords of one frame."""
        sip = self.sip[frame]
        suffix = "-SIP" if sip.any() else ""
        cards: dict[str, float | int | str] = {"CTYPE1": f"RA---TAN{suffix}", "CTYPE2": f"DEC--TAN{suffix}"}
        cards["RADESYS"] = "ICRS"
        for i in range(2):
            cards[f"CRVAL{i + 1}"] = float(self.crval[frame, i])
            cards[f"CRPIX{i + 1}"] = float(self.crpix[frame, i])
            cards |= {f"CD{i + 1}_{j + 1}": float(self.cd[frame, i, j]) for j in range(2)}
        for letter, terms in zip("AB", sip, strict=True) if suffix else ():
            cards[f"{letter}_ORDER"] = max(2, len(terms) - 1)
            cards |= {f"{letter}_{p}_{q}": float(terms[p, q]) for p, q in np.argwhere(terms)}
        return cards
