"""Take the frames file of an export apart into its frames."""

import numpy as np

from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.flags import Flag
from mipscore.instrument.pointing import Pointing
from mipscore.io.fits.data import Block
from mipscore.io.fits.file import FitsFile
from mipscore.io.fits.header import Header, Unreadable, get_int, text
from mipscore.io.units import SURFACE_BRIGHTNESS

NOT_IN_MOSAIC = int(Flag.OUTLIER | Flag.LEFT_OUT)
_CUBES = {"sci": "SCI", "error": "ERR", "mask": "MASK"}
_CARDS = {name: name for name in ("AORKEY", "EXPID", "DCENUM", "EXPTIME", "CSM_PRED")} | {"MJD_OBS": "MJD"}


def upgraded_frames_header(header: Header) -> Header:
    """The migration of frames that were exported before there was an APPLIED card.

    Those that were made from ramps had their latents removed by default.
    """
    if "APPLIED" in header:
        return header
    return header | {"APPLIED": "" if text(header, "READOUT") == "bcd" else "latents"}


def exported_frames(file: FitsFile) -> list[tuple[Header, dict[str, Block]]]:
    """For each science DCE with a pointing, a header like a per-DCE file's, and where its layers lie."""
    primary = file.header
    if text(primary, "OBSMODE") == "sed":
        raise Unreadable("holds SED frames, which make no map; to redo that reduction, use its recipe with --recipe")
    cubes = {role: file.required(name).block for role, name in _CUBES.items()}
    dces = file.required("DCES").columns()
    shared = primary | {"BUNIT": SURFACE_BRIGHTNESS}
    if array := ARRAYS.get(get_int(primary, "BAND", 0)):
        shared |= {"CHNLNUM": array.channel, "EXPTYPE": "scn" if text(primary, "OBSMODE") == "scan" else "pht"}
    sip = np.array(dces["SIP"], float)
    order = round((sip[0].size / 2) ** 0.5)
    crval = np.column_stack([dces["RA"], dces["DEC"]])
    crpix = dces["CRPIX"]
    cd = dces["CD"]
    pointing = Pointing(crval, np.array(crpix, float), np.array(cd, float), sip.reshape(-1, 2, order, order))
    columns = {keyword: dces[name].tolist() for keyword, name in _CARDS.items()}
    frames = []
    for row in np.flatnonzero(~dces["STIM"] & np.isfinite(crval[:, 0])).tolist():
        header = shared | {keyword: values[row] for keyword, values in columns.items()} | pointing.cards(row)
        frames.append((header, {role: cube.plane(row) for role, cube in cubes.items()}))
    return frames
