"""Simulated files of ramps in the formats of JWST and WFC3/IR, with their truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from support.shared import DATA

MIRI_UNCAL = DATA / "real" / "miri_uncal.fits"
MIRI_RATEINTS = DATA / "real" / "miri_rateints.fits"
WFC3_RAW = DATA / "real" / "ibxy07q9q_raw.fits"

BIAS = 11_000.0
WFC3_TIMES = (0.0, 0.278, 7.624, 14.971, 22.317, 29.664, 37.010, 44.357, 51.703, 59.050)
_DETECTORS = {"MIRI": ("MIRIMAGE", 4.0), "NIRCAM": ("NRCA1", 2.05), "NIRISS": ("NIS", 1.61), "NIRSPEC": ("NRS1", 1.42)}
_WFC3_GAIN = 2.25
_CALWF3_GAIN = 2.35


@dataclass(frozen=True)
class Truth:
    path: Path
    rate: np.ndarray
    """(y, x) in DN/s; 0 in the reference pixels."""
    reference: np.ndarray
    hits: np.ndarray
    """Rows of integration, read, y and x, counted from 0. The read is the first after the hit."""


def _ramps(frame_times, rate, reference, *, integrations, gain, noise, hits, hit_dn, drift, rng):
    """(integration, read, y, x) in DN, and the hits. `frame_times` is (read, frame), and its rows are averaged."""
    shape = rate.shape
    reads = np.empty((integrations, len(frame_times), *shape), np.float32)
    bias = BIAS + 300 * rng.standard_normal(shape, np.float32)
    y, x = np.divmod(rng.choice(np.flatnonzero(~reference), hits, replace=False), shape[1])
    hit_reads = rng.integers(min(2, len(frame_times) - 1), len(frame_times), hits)
    table = np.column_stack([rng.integers(integrations, size=hits), hit_reads, y, x])
    for integration in range(integrations):
        charge = bias.copy()
        before = 0.0
        for read, times in enumerate(frame_times):
            now = (table[:, 0] == integration) & (table[:, 1] == read)
            charge[y[now], x[now]] += hit_dn
            total = np.zeros(shape, np.float32)
            for time in times:
                charge += rng.poisson(rate * gain * (time - before)) / gain
                total += charge + noise * rng.standard_normal(shape, np.float32)
                before = time
            reads[integration, read] = total / len(times) + (drift(read) if drift else 0)
    return reads, table


def _digitised(reads):
    return np.clip(np.rint(reads, out=reads), 0, 65535, out=reads).astype(np.uint16)


def _with_cards(header, cards):
    """A value of None removes the card."""
    return fits.Header([(key, value) for key, value in (header | (cards or {})).items() if value is not None])


def write_jwst(
    path,
    *,
    instrument="NIRCAM",
    integrations=2,
    groups=10,
    shape=(32, 40),
    start=(1, 1),
    frames=1,
    gap=0,
    frame_time=2.0,
    rate=5.0,
    noise=6.0,
    hits=6,
    hit_dn=300.0,
    drift=None,
    pixel_dq=None,
    group_dq=None,
    cards=None,
    seed=0,
):
    """An `_uncal` file; or a `_ramp` file, less its bias, if `pixel_dq` or `group_dq` is given.

    `start` is the subarray's first row and column, from 1. `rate` is in DN/s, and may be an image. `drift(read)` gives
    what the electronics add to a read, in DN. Each hit falls between two groups.
    """
    detector, gain = _DETECTORS[instrument]
    y, x = np.indices(shape) + np.reshape(start, (2, 1, 1)) - 1
    reference = (x < 4) | (x >= 1028) if instrument == "MIRI" else (np.minimum(x, y) < 4) | (np.maximum(x, y) >= 2044)
    rate = np.where(reference, 0.0, rate)
    frame_times = (np.arange(groups)[:, None] * (frames + gap) + np.arange(1, frames + 1)) * frame_time
    options = {"integrations": integrations, "gain": gain, "noise": noise, "hits": hits, "hit_dn": hit_dn}
    reads, table = _ramps(frame_times, rate, reference, **options, drift=drift, rng=np.random.default_rng(seed))
    divisor = 2 ** int(np.ceil(np.log2(frames)))
    header = {"TELESCOP": "JWST", "INSTRUME": instrument, "DETECTOR": detector, "TARGPROP": "SIMULATED"}
    header |= {"DATE-OBS": "2023-02-25", "TIME-OBS": "00:00:00", "EXPSTART": 60000.0, "NINTS": integrations}
    header |= {"NGROUPS": groups, "NFRAMES": frames, "FRMDIVSR": divisor, "GROUPGAP": gap, "TFRAME": frame_time}
    header |= {"TGROUP": (frames + gap) * frame_time, "SUBSTRT1": start[1], "SUBSTRT2": start[0]}
    if pixel_dq is None and group_dq is None:
        reads *= frames / divisor
        hdus = [fits.ImageHDU(_digitised(reads), name="SCI")]
    else:
        header |= dict.fromkeys(["S_GRPSCL", "S_SATURA", "S_SUPERB", "S_REFPIX", "S_LINEAR"], "COMPLETE")
        pixel_dq = np.where(reference, 2**31, 0 if pixel_dq is None else pixel_dq).astype(np.uint32)
        group_dq = np.broadcast_to(0 if group_dq is None else group_dq, reads.shape).astype(np.uint8)
        planes = {"SCI": reads - np.float32(BIAS), "PIXELDQ": pixel_dq, "GROUPDQ": group_dq}
        hdus = [fits.ImageHDU(data, name=name) for name, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(header=_with_cards(header, cards)), *hdus]).writeto(path)
    return Truth(Path(path), rate, reference, table)


def write_jwst_rates(path, ramps, rates, *, quality=0, cards=None):
    """The `_rate` (y, x) or `_rateints` (integration, y, x) file of the file `ramps`."""
    science = fits.ImageHDU(np.asarray(rates, np.float32), fits.Header({"BUNIT": "DN/s"}), name="SCI")
    flags = fits.ImageHDU(np.broadcast_to(quality, science.shape).astype(np.uint32), name="DQ")
    fits.HDUList([fits.PrimaryHDU(header=_with_cards(dict(fits.getheader(ramps)), cards)), science, flags]).writeto(
        path
    )
    return Path(path)


def _wfc3_read(version, data, quality, time, unit):
    """The five extensions of one read. Those that are the same in every pixel have no data."""

    def constant(name, value):
        cards = {"NPIX1": data.shape[1], "NPIX2": data.shape[0], "PIXVALUE": value}
        return fits.ImageHDU(None, fits.Header(cards), name=name, ver=version)

    science = fits.ImageHDU(data, fits.Header({"BUNIT": unit, "SAMPTIME": time}), name="SCI", ver=version)
    flags = fits.ImageHDU(quality.astype(np.int16), name="DQ", ver=version) if quality.any() else constant("DQ", 0)
    return [science, constant("ERR", 0.0), flags, constant("SAMP", 1), constant("TIME", time)]


def write_wfc3(
    path,
    *,
    times=WFC3_TIMES,
    shape=(42, 42),
    rate=5.0,
    noise=6.5,
    hits=6,
    hit_dn=300.0,
    drift=None,
    unit=None,
    quality=0,
    cards=None,
    seed=0,
):
    """A `_raw` file; or an `_ima` file if a `unit` such as "ELECTRONS/S" is given. `quality` is DQ (read, y, x)."""
    reference = np.pad(np.zeros(np.subtract(shape, 10), bool), 5, constant_values=True)
    rate = np.where(reference, 0.0, rate)
    options = {"integrations": 1, "gain": _WFC3_GAIN, "noise": noise, "hits": hits, "hit_dn": hit_dn}
    rng = np.random.default_rng(seed)
    (reads,), table = _ramps(np.array(times)[:, None], rate, reference, **options, drift=drift, rng=rng)
    header = {"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR", "ROOTNAME": "isim01aaq", "CCDGAIN": 2.5}
    header |= {"TARGNAME": "SIMULATED", "EXPSTART": 56000.0, "NSAMP": len(times), "NEXTEND": 5 * len(times)}
    if unit is None:
        reads = _digitised(reads)
    else:
        header |= dict.fromkeys(["BLEVCORR", "ZOFFCORR", "NLINCORR", "DARKCORR"], "COMPLETE")
        header |= {f"ATODGN{amplifier}": _CALWF3_GAIN for amplifier in "ABCD"}
        reads = reads - reads[0]
        # calwf3's estimate of the signal that came before the first read.
        reads[0] = rate * 2.9
        if unit.endswith("/S"):
            header["UNITCORR"] = "COMPLETE"
            reads[:, ~reference] /= np.array([2.9, *times[1:]])[:, None]
        if unit.startswith("ELECTRONS"):
            header["FLATCORR"] = "COMPLETE"
            reads[:, ~reference] *= _CALWF3_GAIN
    quality = np.broadcast_to(quality, reads.shape)
    hdus = [fits.PrimaryHDU(header=_with_cards(header, cards))]
    for version, read in enumerate(reversed(range(len(times))), 1):
        hdus += _wfc3_read(version, reads[read], quality[read], times[read], unit or "COUNTS")
    fits.HDUList(hdus).writeto(path)
    return Truth(Path(path), rate, reference, table)


def write_wfc3_rates(path, ramps, rates, *, quality=0):
    """The `_flt` file of the file `ramps`, from `rates` (y, x) in DN/s that include the reference pixels."""
    header = dict(fits.getheader(ramps)) | {f"ATODGN{amplifier}": _CALWF3_GAIN for amplifier in "ABCD"}
    trimmed = (np.asarray(rates)[5:-5, 5:-5] * _CALWF3_GAIN).astype(np.float32)
    hdus = _wfc3_read(1, trimmed, np.broadcast_to(quality, np.shape(rates))[5:-5, 5:-5], 0.0, "ELECTRONS/S")
    fits.HDUList([fits.PrimaryHDU(header=_with_cards(header, {"NEXTEND": 5})), *hdus]).writeto(path)
    return Path(path)
