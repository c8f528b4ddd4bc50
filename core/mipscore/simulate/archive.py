"""Write DCEs and calibration files as the Spitzer archive lays them out."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from astropy.io import fits

from mipscore.instrument.pointing import Pointing
from mipscore.simulate.parameters import Simulation

ORIGIN = "simulated"
BAD_HALF = 1 << 8
BAD_PIXEL = 1 << 14

Cards = dict[str, float | int | str | bool]

_EPOCH = datetime(2004, 11, 3, 12)
_EPOCH_MJD = 53312.5
_EPOCH_SCLK = 783950532.0
_BLOCK = 2880
_AOT_TYPES = {"scan": "MipsScan", "sed": "MipsSed", "total_power": "MipsTp"}
_EXPOSURE_TYPES = {"scan": "scn", "sed": "sed", "total_power": "tpm"}
_DARK_TYPES = {24: "d1", 70: "d2a", 160: "d3"}
_FIELDS_OF_VIEW = {
    24: (99, "MIPS_24um_small_FOV1"),
    70: (111, "MIPS_70um_default_small_FOV1"),
    160: (89, "MIPS_160um_small_FOV1"),
}


def image_file(data: np.ndarray, **extensions: np.ndarray) -> fits.HDUList:
    primary = fits.PrimaryHDU(data if data.dtype.kind == "i" else data.astype(np.float32))
    primary.header["ORIGIN"] = ORIGIN
    return fits.HDUList([primary, *(fits.ImageHDU(values, name=name) for name, values in extensions.items())])


def channel_folder(folder: Path, simulation: Simulation) -> Path:
    return folder / f"r{simulation.aorkey}" / f"ch{simulation.array.channel}"


class RawWriter:
    """Writes `_raw.fits` files from a template: astropy takes longer over a header than we do over its ramps."""

    def __init__(self, folder: Path, simulation: Simulation, pointing: Pointing) -> None:
        self._folder = folder
        self._simulation = simulation
        moving = ("CRVAL", "CD")
        wcs = {key: value for key, value in pointing.cards(0).items() if not key.startswith(moving)}
        self._template = _text(_fixed_cards(simulation) | wcs)

    def write(self, dces: np.ndarray, pointing: Pointing, cubes: np.ndarray) -> None:
        simulation = self._simulation
        planes, rows, columns = cubes.shape[1:]
        head = _text({"SIMPLE": True, "BITPIX": 16, "NAXIS": 3, "NAXIS1": columns, "NAXIS2": rows, "NAXIS3": planes})
        stored = (cubes ^ 0x8000).astype(">u2") if cubes.dtype.kind == "u" else cubes.astype(">i2")
        for dce, crval, cd, cube in zip(dces, pointing.crval.tolist(), pointing.cd.tolist(), stored, strict=True):
            cards = _dce_cards(simulation, dce) | {"CRVAL1": crval[0], "CRVAL2": crval[1]}
            cards |= {f"CD{i + 1}_{j + 1}": cd[i][j] for i in range(2) for j in range(2)}
            header = (head + self._template + _text(cards) + "END").encode("ascii")
            name = f"M{simulation.array.channel}_{simulation.aorkey}_{dce['expid']:04d}_{dce['dcenum']:04d}"
            content = _padded(header, b" ") + _padded(cube.tobytes(), b"\0")
            (self._folder / f"SPITZER_{name}_1_raw.fits").write_bytes(content)


def _padded(content: bytes, fill: bytes) -> bytes:
    return content + fill * (-len(content) % _BLOCK)


def _text(cards: Cards) -> str:
    return "".join(f"{key:<8}= {_value(value):<70}" for key, value in cards.items())


def _value(value: float | int | str | bool) -> str:
    if isinstance(value, str):
        return f"'{value:<8}'"
    if isinstance(value, bool):
        return f"{'T' if value else 'F':>20}"
    return f"{str(value).upper():>20}"


def _field_of_view(simulation: Simulation) -> tuple[int, str]:
    if simulation.mode == "sed":
        return 121, "MIPS_SED_1"
    if simulation.fine:
        return 118, "MIPS_70um_fine_small_FOV1"
    return (113, "MIPS_70um_scan") if simulation.mode == "scan" else _FIELDS_OF_VIEW[simulation.band]


def _fixed_cards(simulation: Simulation) -> Cards:
    array = simulation.array
    mode = simulation.mode
    fovid, fovname = _field_of_view(simulation)
    cards: Cards = {
        "ORIGIN": ORIGIN,
        "TELESCOP": "Spitzer",
        "INSTRUME": "MIPS",
        "CHNLNUM": array.channel,
        "PRIMEARR": 1,
        "RDOUTMOD": "SUR" if array.is_ge else simulation.readout.upper(),
        "AOT_TYPE": _AOT_TYPES.get(mode, "MipsPhot"),
        "EXPTYPE": _DARK_TYPES[array.band] if mode == "dark" else _EXPOSURE_TYPES.get(mode, "pht"),
        "OBJECT": "simulated field",
        "FOVID": fovid,
        "FOVNAME": fovname,
        "AORKEY": simulation.aorkey,
        "SAMPTIME": array.read_time,
    }
    if not array.is_ge:
        return cards | {"IGN_FRM1": 1, "IGN_FRM2": 1, "GAIN": array.gain}
    resets = {"RSTP_70": 0, "RSTP160": 0} | {"RSTP_70" if array.band == 70 else "RSTP160": simulation.plan.reset_after}
    return cards | {"COADD": 0, **resets, "BSCALE": 1, "BZERO": 32768}


def _dce_cards(simulation: Simulation, dce: np.void) -> Cards:
    time = simulation.plan.start + float(dce["time"])
    exptime = float(dce["exptime"])
    cards: Cards = {
        "EXPID": int(dce["expid"]),
        "DCENUM": int(dce["dcenum"]),
        "DATE_OBS": (_EPOCH + timedelta(seconds=time)).isoformat(timespec="milliseconds"),
        "MJD_OBS": _EPOCH_MJD + time / 86400,
        "SCLK_OBS": round(_EPOCH_SCLK + time, 6),
        "EXPTIME": round(exptime, 2),
    }
    if np.isfinite(dce["csm_pred"]):
        cards["CSM_PRED"] = float(dce["csm_pred"])
    if simulation.array.is_ge:
        return cards | {"STMFL_70": float(dce["flash"]), "STMFL160": float(dce["flash"])}
    return cards | {"SATTHDIF": round(60000 * simulation.array.read_time / exptime)}
