"""Celestial headers of every kind, and where astropy puts their pixels."""

import warnings

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import strategies as st

SHAPE = 24, 32
SYSTEMS = [
    ("RA--", "DEC-", {}),
    ("RA--", "DEC-", {"RADESYS": "ICRS", "EQUINOX": 2000.0}),
    ("RA--", "DEC-", {"RADESYS": "FK4"}),
    ("RA--", "DEC-", {"RADECSYS": "FK4"}),
    ("RA--", "DEC-", {"RADESYS": "FK4-NO-E", "EQUINOX": 1900.0}),
    ("RA--", "DEC-", {"EPOCH": 1950.0}),
    ("RA--", "DEC-", {"RADESYS": "FK5", "EQUINOX": 1975.0}),
    ("RA--", "DEC-", {"EQUINOX": 2015.5}),
    ("GLON", "GLAT", {}),
    ("GLON", "GLAT", {"EQUINOX": 2000.0}),
    ("ELON", "ELAT", {}),
    ("SLON", "SLAT", {}),
]
PROJECTIONS = [
    *((name, {}) for name in ("TAN", "TAN", "SIN", "ARC", "ZEA", "STG", "CAR", "AIT", "MOL", "SFL", "MER", "HPX")),
    ("SIN", {1: 0.1, 2: -0.2}),
    ("ZPN", {1: 1.0, 3: 40.0}),
    ("CEA", {1: 0.7}),
]


@st.composite
def celestial_cards(draw):
    lon, lat, cards = draw(st.sampled_from(SYSTEMS))
    distortion = draw(st.sampled_from(["", "", "", "SIP", "TPV", "SCAMP"]))
    code, parameters = ("TAN", {}) if distortion else draw(st.sampled_from(PROJECTIONS))
    code = {"SIP": "TAN-SIP", "TPV": "TPV"}.get(distortion, code)
    i, j = draw(st.sampled_from([(1, 2), (1, 2), (2, 1)]))
    unit, per_degree = ("deg", 1) if distortion else draw(st.sampled_from([("deg", 1), ("arcsec", 3600)]))
    cards = cards | {f"CTYPE{i}": f"{lon}-{code}", f"CTYPE{j}": f"{lat}-{code}", "CUNIT1": unit, "CUNIT2": unit}
    cards[f"CRVAL{i}"] = draw(st.sampled_from([0.0, 83.6, 359.999])) * per_degree
    cards[f"CRVAL{j}"] = draw(st.sampled_from([0.0, -20.8, 61.0, 89.99, 90.0, -90.0])) * per_degree
    reach = 30 if distortion else draw(st.sampled_from([30, 3000]))
    cards |= {f"CRPIX{axis}": draw(st.integers(-reach, reach)) + 0.5 for axis in (1, 2)}
    cards |= {f"PV{j}_{m}": value for m, value in parameters.items()}
    if code[:3] in ("TAN", "ARC") and draw(st.booleans()):
        cards["LONPOLE"] = draw(st.sampled_from([180.0, 0.0, 123.0]))

    step = draw(st.sampled_from([0.3, 2.5, 16.0])) / 3600
    cdelt = np.array([draw(st.sampled_from([-1, 1])), draw(st.sampled_from([1, 1.3]))]) * step * per_degree
    angle = draw(st.integers(-180, 180))
    cos = np.cos(np.radians(angle))
    sin = np.sin(np.radians(angle))
    turn = np.array([[cos, -sin], [sin, cos]])
    scales = {"CDELT1": cdelt[0], "CDELT2": cdelt[1]}

    def matrix(form, values):
        return {form.format(row + 1, column + 1): value for (row, column), value in np.ndenumerate(values)}

    forms = [
        matrix("CD{}_{}", turn * cdelt),
        matrix("CD{}_{}", turn * cdelt) | scales | {"CROTA2": 5.0},
        matrix("PC{}_{}", turn * cdelt),
        matrix("PC{}_{}", turn) | scales,
        matrix("PC00{}00{}", turn) | scales,
        scales | {"CROTA2": float(angle)},
        scales | {"CROTA1": float(angle), "CROTA2": float(angle)},
    ]
    cards |= draw(st.sampled_from(forms[:3] if distortion in ("TPV", "SCAMP") else forms))  # TPV with CDELT is refused
    if distortion == "SIP":
        order = draw(st.sampled_from([2, 3]))
        cards |= {"A_ORDER": order, "B_ORDER": order, "A_2_0": 4e-4, "B_1_1": -3e-4, "A_1_2": 5e-6}
    elif distortion:
        cards |= {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 4e-4 / step, "PV2_5": -3e-4 / step, "PV2_0": step}
    return cards


def astropy_sky(header, x, y, hdus=None):
    """ICRS positions. astropy's WCS knows no ecliptic or supergalactic frame, so those are named here."""
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(fits.Header(header), hdus)
        frame = {"ELON": BarycentricMeanEcliptic(), "SLON": "supergalactic"}.get(wcs.wcs.lngtyp)
        if frame is None:
            return wcs.pixel_to_world(x, y).icrs
        world = wcs.pixel_to_world_values(x, y)
        return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=frame).icrs


def write_image(path, cards, image=None, unit="MJy/sr"):
    image = np.ones(SHAPE) if image is None else image
    fits.writeto(path, image.astype("f4"), fits.Header(cards | {"BUNIT": unit}), overwrite=True)
    return path
