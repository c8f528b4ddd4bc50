"""The TAN-SIP world coordinates of many frames, as stacked arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

WORST_FIT = 0.1
"""Pixels: the largest error with which a fitted pointing may stand in for another kind of WCS."""
_GOOD_FIT = 1e-3
"""Pixels: the error at which no higher order is tried."""
_HIGHEST_ORDER = 9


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


def separation(first: Iterable[ArrayLike], second: Iterable[ArrayLike]) -> np.ndarray:
    """Arcsec between positions, each given as RA and Dec in degrees. The first ramp cannot wait for astropy's."""
    chord = np.linalg.norm(unit_vectors(*first) - unit_vectors(*second), axis=-1)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))) * 3600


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
        xi = cd[0, 0] * p + cd[0, 1] * q
        eta = cd[1, 0] * p + cd[1, 1] * q
        ra0, dec0 = np.radians(self.crval[frame])
        along = np.cos(dec0) - eta * np.sin(dec0)
        ra = ra0 + np.arctan2(xi, along)
        dec = np.arctan2(np.sin(dec0) + eta * np.cos(dec0), np.hypot(xi, along))
        return np.degrees(ra) % 360, np.degrees(dec)

    def separation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Arcsec between the reference points of two lists of frames."""
        return separation(self.crval[first].T, self.crval[second].T)

    def cards(self, frame: int) -> dict[str, float | int | str]:
        """The FITS keywords of one frame."""
        sip = self.sip[frame]
        suffix = "-SIP" if sip.any() else ""
        cards: dict[str, float | int | str] = {"CTYPE1": f"RA---TAN{suffix}", "CTYPE2": f"DEC--TAN{suffix}"}
        cards["RADESYS"] = "ICRS"
        if self.crval[frame, 1] == 90:  # there the default is 0, which would turn the frame over
            cards["LONPOLE"] = 180.0
        for i in range(2):
            cards[f"CRVAL{i + 1}"] = float(self.crval[frame, i])
            cards[f"CRPIX{i + 1}"] = float(self.crpix[frame, i])
            cards |= {f"CD{i + 1}_{j + 1}": float(self.cd[frame, i, j]) for j in range(2)}
        for letter, terms in zip("AB", sip, strict=True) if suffix else ():
            cards[f"{letter}_ORDER"] = max(2, len(terms) - 1)
            cards |= {f"{letter}_{p}_{q}": float(terms[p, q]) for p, q in np.argwhere(terms)}
        return cards

    def inverse_cards(self, frame: int, shape: tuple[int, int]) -> dict[str, float | int]:
        """The SIP terms AP and BP that lead from the sky back to the pixels of a frame of this shape."""
        sip = np.asarray(self.sip[frame], float)
        return dict(_inverse_sip(sip.tobytes(), sip.shape, tuple(self.crpix[frame]), shape)) if sip.any() else {}


# The frames of an observation mostly share their distortion.
@lru_cache(maxsize=16)
def _inverse_sip(
    content: bytes, sip_shape: tuple[int, ...], crpix: tuple[float, ...], shape: tuple[int, int]
) -> dict[str, float | int]:
    """Of the lowest order that is good to `_GOOD_FIT` out to a pixel beyond the edges."""
    nodes = np.cos(np.linspace(0, np.pi, 21))
    axes = ((size + 1) / 2 - at + nodes * (size / 2 + 1) for size, at in zip(shape[::-1], crpix, strict=True))
    pixels = np.reshape(np.meshgrid(*axes), (2, -1))
    shift = np.array(
        [
            np.polynomial.polynomial.polyval2d(pixels[0], pixels[1], each)
            for each in np.frombuffer(content).reshape(sip_shape)
        ]
    )
    scale = np.abs(pixels + shift).max(axis=1)
    u, v = (pixels + shift)[..., None] / scale[:, None, None]
    for order in range(2, _HIGHEST_ORDER + 1):
        p, q = np.array([(total - q, q) for total in range(order + 1) for q in range(total + 1)]).T
        design = u**p * v**q
        terms = np.linalg.lstsq(design, -shift.T, rcond=None)[0]
        if np.abs(design @ terms + shift.T).max() < _GOOD_FIT:
            break
    cards: dict[str, float | int] = {}
    for name, values in zip(("AP", "BP"), terms.T / (scale[0] ** p * scale[1] ** q), strict=True):
        cards[f"{name}_ORDER"] = order
        cards |= {f"{name}_{i}_{j}": float(f"{value:.9g}") for i, j, value in zip(p, q, values, strict=True)}
    return cards


def fit_pointing(
    to_sky: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> tuple[Pointing, float]:
    """The pointing of one frame, tangent at its centre, that follows any mapping of x and y to RA and Dec.

    Also returns the largest error in pixels, which is infinite if the frame does not fit on one tangent plane.
    """
    half = np.array(shape[::-1]) / 2
    # The fit is made on Chebyshev nodes, which hold the edges down, and is checked between them too.
    nodes = np.cos(np.linspace(0, np.pi, 21))
    between = np.linspace(-1, 1, 48)
    u, v = np.hstack([np.zeros((2, 1)), *(np.reshape(np.meshgrid(at, at), (2, -1)) for at in (nodes, between))])
    fitted = slice(1 + len(nodes) ** 2)
    ra, dec = to_sky((u + 1) * half[0] - 0.5, (v + 1) * half[1] - 0.5)
    crval = np.array([ra[0], dec[0]])
    local = unit_vectors(ra, dec) @ tangent_axes(crval).T
    best = Pointing(crval[None], half[None] + 0.5, np.full((1, 2, 2), np.nan), np.zeros((1, 2, 1, 1))), np.inf
    if not (local[:, 2] > 0).all():
        return best
    plane = np.degrees(local[:, :2] / local[:, 2:])
    u_powers, v_powers = (np.vander(each, _HIGHEST_ORDER + 1, increasing=True) for each in (u, v))
    for order in range(1, _HIGHEST_ORDER + 1):
        p, q = np.array([(total - q, q) for total in range(1, order + 1) for q in range(total + 1)]).T
        design = u_powers[:, p] * v_powers[:, q]
        terms = np.linalg.lstsq(design[fitted], plane[fitted], rcond=None)[0]
        per_pixel = terms.T / (half[0] ** p * half[1] ** q)
        cd = per_pixel[:, :2]
        if not np.linalg.cond(cd) < 1e6:
            break
        error = float(np.hypot(*np.linalg.solve(cd, (design @ terms - plane).T)).max())
        if error < best[1]:
            sip = np.zeros((1, 2, order + 1, order + 1))
            sip[0][:, p[2:], q[2:]] = np.linalg.solve(cd, per_pixel[:, 2:])
            best = Pointing(crval[None], half[None] + 0.5, cd[None], sip), error
        if error < _GOOD_FIT:
            break
    return best
