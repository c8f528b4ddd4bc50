"""Small archive files with known content, written by astropy so that the readers are checked against a peer."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.io import fits

from mipscore.instrument.arrays import ARRAYS
from mipscore.io.archive.load import load_all
from mipscore.io.import_settings import ImportSettings

WCS_CARDS = {
    "CTYPE1": "RA---TAN-SIP",
    "CTYPE2": "DEC--TAN-SIP",
    "CRVAL1": 337.4,
    "CRVAL2": -20.8,
    "CD1_1": -0.0024,
    "CD1_2": 0.0018,
    "CD2_1": 0.0018,
    "CD2_2": 0.0024,
    "A_ORDER": 3,
    "B_ORDER": 3,
    "A_2_0": 1e-4,
    "A_1_1": 3e-4,
    "A_3_0": 2e-6,
    "B_0_2": 2e-4,
    "B_1_1": -1e-4,
    "B_2_0": -1.5e-4,
}
SIP_KEYWORDS = [keyword for keyword in WCS_CARDS if keyword[:2] in ("A_", "B_")]
CD_KEYWORDS = [keyword for keyword in WCS_CARDS if keyword.startswith("CD")]
STEP = 4.194304
"""Seconds from one DCE to the next."""

FLAT_24 = np.random.default_rng(1).normal(1, 0.03, (128, 128)).astype(np.float32)
PEDESTAL_24 = np.random.default_rng(2).normal(-31000, 100, (128, 128))


def dead_pixels(band):
    """Those that always read zero."""
    dead = np.zeros(ARRAYS[band].shape, bool)
    if band == 70:
        dead[:8, 12:16] = True
    elif band == 160:
        dead[1] = dead[0, 10:15] = True
    return dead


@dataclass
class Dce:
    name: str
    cards: dict
    data: np.ndarray
    late_cards: dict = field(default_factory=dict)
    """Set after astropy has chosen the storage."""

    def drop(self, *keywords):
        for keyword in keywords:
            self.cards.pop(keyword, None)

    def write(self, folder):
        hdu = fits.PrimaryHDU(self.data, fits.Header(self.cards))
        hdu.header.update(self.late_cards)
        return write_file(Path(folder) / self.name, hdu)


def write_file(path, *hdus):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList(list(hdus)).writeto(path, overwrite=True, output_verify="ignore")
    return path


def _cube(band, planes, rng):
    shape = (planes, *ARRAYS[band].shape)
    if band == 24 and planes == 2:
        return np.stack([rng.normal(300 * FLAT_24, 2), np.zeros_like(FLAT_24)]).astype(np.int16)
    ramp = np.arange(planes)[:, None, None] * 200.0 + rng.normal(0, 5, shape)
    if band == 24:
        return (PEDESTAL_24 + ramp * FLAT_24).astype(np.int16)
    return np.where(dead_pixels(band), 0, 3000 + ramp).astype(np.uint16)


def make_dces(band=70, count=4, planes=8, aorkey=1234, expid=0, start=0.0, **cards):
    """Rising ramps, or SUR planes if `planes` is 2. The second DCE is a stim flash."""
    array = ARRAYS[band]
    rng = np.random.default_rng([band, aorkey, expid])
    dces = []
    for number in range(count):
        time = start + number * STEP
        header = {
            "INSTRUME": "MIPS",
            "CHNLNUM": array.channel,
            "PRIMEARR": 1,
            "RDOUTMOD": "RAW" if band == 24 and planes > 2 else "SUR",
            "EXPTYPE": "pht",
            "OBJECT": "test field",
            "AORKEY": aorkey,
            "EXPID": expid,
            "DCENUM": number,
            "SCLK_OBS": 783950532.0 + time,
            "MJD_OBS": 53312.5 + time / 86400,
            "UTCS_OBS": 152755200.0 + time,
            "DATE_OBS": str(np.datetime64("2004-11-03T12:00") + np.timedelta64(round(time * 1e3), "ms")),
            "SAMPTIME": array.read_time,
            "EXPTIME": round(planes * array.read_time, 2),
            **WCS_CARDS,
            "CRVAL2": -20.8 + number * 0.005,
            "CRPIX1": (array.shape[1] + 1) / 2,
            "CRPIX2": (array.shape[0] + 1) / 2,
        }
        if array.is_ge:
            flash = float(number == 1)
            header |= {"COADD": 0, "STMFL_70": flash, "STMFL160": flash, "RSTP_70": 0, "RSTP160": 0}
        else:
            header |= {"IGN_FRM1": 1, "IGN_FRM2": 1, "CSM_PRED": 1929.0, "SATTHDIF": 3158}
        name = f"SPITZER_M{array.channel}_{aorkey}_{expid:04d}_{number:04d}_1_raw.fits"
        dces.append(Dce(name, header | cards, _cube(band, planes, rng)))
    return dces


def write_dces(folder, dces):
    """Into `folder`/raw. Returns `folder`."""
    for dce in dces:
        dce.write(folder / "raw")
    return folder


def write_calibration(folder, name, data, cards=None, **extensions):
    """Into `folder`/cal. Extensions are arrays or HDUs."""
    hdus = [each if hasattr(each, "header") else fits.ImageHDU(each, name=key) for key, each in extensions.items()]
    return write_file(folder / "cal" / name, fits.PrimaryHDU(data, fits.Header(cards or {})), *hdus)


def pmask(band):
    bits = dead_pixels(band) * np.int16(1 << 14)
    if band == 70:
        bits[:, 16:] |= 1 << 8
    return bits


def corners(observation, frame=0):
    """RA and Dec of the array's four outer corners."""
    rows, columns = observation.shape
    return np.array(observation.pointing.to_sky(frame, *np.meshgrid([-0.5, columns - 0.5], [-0.5, rows - 0.5])))


def assert_same(observation, clean, seconds=1e-5):
    np.testing.assert_array_equal(observation.reads, clean.reads)
    np.testing.assert_array_equal(observation.dead, clean.dead)
    for name in clean.dces.dtype.names:
        tolerance = seconds / 86400 if name == "mjd" else seconds
        np.testing.assert_allclose(observation.dces[name] * 1.0, clean.dces[name] * 1.0, 0, tolerance, err_msg=name)
    for frame in range(len(clean)):
        np.testing.assert_allclose(corners(observation, frame), corners(clean, frame), 0, 1e-9)
    assert observation.calibration.keys() == clean.calibration.keys()
    for kind, file in clean.calibration.items():
        np.testing.assert_array_equal(observation.calibration[kind].data, file.data)


def load_one(*paths, cal=None, **settings):
    """The only observation under `paths`, read with these import settings."""

    (observation,) = load_all(paths, cal=cal, settings=ImportSettings(**settings))
    return observation


def mentions(sentences, *words):
    return any(all(word in sentence for word in words) for sentence in sentences)
