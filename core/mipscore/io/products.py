"""The FITS products. They do not say when they were written, so a reduction always gives the same bytes."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.instrument.flags import FLAG_LABELS, Flag, JumpKind
from mipscore.instrument.observation import Frames, Observation
from mipscore.io.atomic import start_saving
from mipscore.io.calibration_files import FORMAT_VERSION
from mipscore.io.fits.header import BLOCK
from mipscore.io.observation_cards import band_cards, data_set_cards, time_cards
from mipscore.io.units import SURFACE_BRIGHTNESS
from mipscore.spill import over_frames
from mipscore.version import __version__

if TYPE_CHECKING:
    from astropy.io import fits

_FITS_UNITS = {"DN": "adu", "DN/s": "adu/s", "1/DN": "adu-1", "1/h": "h-1"}
_SPELT_OUT = str.maketrans(
    {"µ": "u", "τ": "tau", "σ": "sigma", "″": " arcsec", "×": "x", "–": "-", "−": "-", "±": "+-", "⁻": "^-", "⁶": "6"}
)
_ARCHIVE_BITS = {Flag.JUMP: 9, Flag.DEAD: 11, Flag.SATURATED: 13}
_UNUSABLE_BIT = 14
_SUM_CARDS = {"CHECKSUM": ("0" * 16, "HDU checksum"), "DATASUM": ("0", "Data checksum")}
_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


@dataclass(frozen=True)
class Cube:
    """An image extension that is written a few planes at a time, so that no whole copy of it is made."""

    name: str
    values: np.ndarray
    cards: Mapping[str, Any]
    dtype: type = np.float32
    """Of four bytes."""
    minus: np.ndarray | None = None
    """What to subtract from the values."""

    def append_to(self, path: Path) -> None:
        from astropy.io import fits

        plane: np.ndarray = np.zeros((1, *self.values.shape[1:]), self.dtype)
        header = fits.ImageHDU(plane, name=self.name).header
        header.update({**self.cards, **_SUM_CARDS}, NAXIS3=len(self.values))
        size = len(self.values) * plane.nbytes
        lock = threading.Lock()

        def work(some: slice) -> int:
            planes = self.values[some] if self.minus is None else self.values[some] - self.minus[some]
            planes = np.ascontiguousarray(planes, self.dtype)
            stored = planes.astype(planes.dtype.newbyteorder(">"))
            first = start + some.start * plane.nbytes
            with lock:
                stream.seek(first)
                stream.write(stored.data)
            start_saving(stream, first, stored.nbytes)
            return int(planes.view(np.uint32).sum(dtype=np.uint64))

        with path.open("rb+") as stream:
            header_start = stream.seek(0, os.SEEK_END)
            start = header_start + len(header.tostring())
            total = sum(over_frames(work, *(each for each in (self.values, self.minus) if each is not None)))
            stream.seek(start + size)
            stream.write(bytes(-size % BLOCK))
            # astropy would need the whole cube in memory. Two words with the same sum stand in for it.
            stand_in = fits.ImageHDU(np.array([total], ">u8").view(">i4"))
            stand_in.header.clear()
            stand_in.header.extend(header, strip=False)
            _add_checksums(stand_in)
            stream.seek(header_start)
            stream.write(stand_in.header.tostring().encode())


def _add_checksums(hdu: Any) -> None:
    """With comments of our own, as astropy's would hold the time."""
    hdu.header.update(_SUM_CARDS)
    hdu.add_datasum(when=_SUM_CARDS["DATASUM"][1])
    hdu.add_checksum(when=_SUM_CARDS["CHECKSUM"][1], override_datasum=True)


def ascii_text(text: str) -> str:
    """Text that a FITS card can hold."""
    return text.translate(_SPELT_OUT).encode("unicode_escape").decode().replace("\\\\", "\\")


def fits_unit(unit: str) -> str:
    """A unit as the FITS standard spells it."""
    return _FITS_UNITS.get(unit, unit)


def opening_cards(product: str) -> fits.Header:
    """Those that every product has."""
    from astropy.io import fits

    header = fits.Header()
    header["LONGSTRN"] = "OGIP 1.0", "Long values go on in CONTINUE cards"
    header["CREATOR"] = f"mipsview {__version__}"
    header["PRODUCT"] = product
    header["FORMATV"] = FORMAT_VERSION, "Version of this file's layout"
    return header


def primary_header(observation: Observation, product: str) -> fits.Header:
    """The provenance cards of a product of MIPS data or of calibrated frames."""
    header = opening_cards(product)
    # A per-DCE file that named MIPS would be read back as having an array's pixels, which a mosaic has not.
    if (array := observation.array.mips) and (observation.band or product != "frame"):
        header["TELESCOP"] = "Spitzer"
        header["INSTRUME"] = "MIPS"
        header["BAND"] = array.band, "[um]"
        if array.fine:
            header["FOVNAME"] = "MIPS_70um_fine"
    header["OBJECT"] = ascii_text(observation.target)
    header["OBSMODE"] = observation.mode
    header["READOUT"] = observation.readout
    header["NDCE"] = len(observation), "DCEs read"
    header["AORKEYS"] = " ".join(map(str, np.unique(observation.dces["aorkey"])))
    if product != "frame":
        header.update(data_set_cards(tuple(map(ascii_text, observation.data_sets))))
    if observation.target_epoch is not None:
        header["FOLLOWS"] = True, "The WCS moves with the target"
        if np.isfinite(observation.target_epoch):
            header["FOLLWMJD"] = observation.target_epoch, "[d] When it holds for the stars too"
    for kind, file in sorted(observation.calibration.items()):
        header[f"HIERARCH CAL {kind}"] = ascii_text(Path(file.path).name)[:45]
    return header


def add_settings(header: fits.Header, steps: Mapping[str, Mapping[str, Any]]) -> None:
    """A card for each setting, by step and name. Of a path, only as much of the file's name as fits is kept."""
    for step, values in steps.items():
        for name, value in values.items():
            key = f"HIERARCH {step} {name}".upper()
            shown = value if step == "import" or not isinstance(value, str) else Path(value).name
            header[key] = ascii_text(shown)[: 70 - len(key)] if isinstance(shown, str) else shown


def writer(
    make: Callable[[], list[Any]], header: fits.Header, data: np.ndarray | None = None
) -> Callable[[Path], None]:
    """Writes the primary HDU and then the extensions that `make` gives, building one at a time."""
    from astropy.io import fits

    def write(path: Path) -> None:
        # astropy would choose a compression by the name, which could then not be appended to.
        plain = path.with_name(f"{path.name}.fits") if path.suffix in _PACKERS else path
        try:
            primary = fits.PrimaryHDU(None if data is None else _stored(data), header)
            if extensions := make():
                primary.header.set("EXTEND", True, after=f"NAXIS{primary.header['NAXIS'] or ''}")
            _add_checksums(primary)
            fits.HDUList([primary]).writeto(plain)
            for hdu in extensions:
                made = hdu() if callable(hdu) else hdu
                if isinstance(made, Cube):
                    made.append_to(plain)
                else:
                    _append(made, plain)
            if plain != path:
                path.write_bytes(_PACKERS[path.suffix](plain.read_bytes()))
        finally:
            if plain != path:
                plain.unlink(missing_ok=True)

    return write


def _append(hdu: Any, path: Path) -> None:
    """astropy settles a table's cards only as it writes them, so the sums are taken from the file."""
    from astropy.io import fits

    hdu.header.update(_SUM_CARDS)
    fits.append(path, hdu.data, hdu.header, verify=False)
    with fits.open(path, do_not_scale_image_data=True) as hdus, path.open("rb+") as stream:
        written = hdus[-1]
        _add_checksums(written)
        stream.seek(written.fileinfo()["hdrLoc"])
        stream.write(written.header.tostring().encode())


def _stored(data: np.ndarray) -> np.ndarray:
    return data.astype(">f4") if data.dtype.kind == "f" else data


def image(name: str, data: np.ndarray, unit: str = "", cards: Mapping[str, Any] | None = None) -> fits.ImageHDU:
    from astropy.io import fits

    hdu = fits.ImageHDU(_stored(data), name=name)
    hdu.header.update(cards or {})
    if unit:
        hdu.header["BUNIT"] = fits_unit(unit)
    return hdu


def table(name: str, columns: Mapping[str, np.ndarray], units: Mapping[str, str] | None = None) -> fits.BinTableHDU:
    from astropy.io import fits

    rows = np.empty(
        len(next(iter(columns.values()))), [(key, each.dtype, each.shape[1:]) for key, each in columns.items()]
    )
    for key, each in columns.items():
        rows[key] = each
    hdu = fits.BinTableHDU(rows, name=name)
    for key, unit in (units or {}).items():
        hdu.columns[key].unit = fits_unit(unit)
    return hdu


def mask_cards() -> dict[str, str]:
    return {f"BIT{flag.bit_length() - 1}": label for flag, label in FLAG_LABELS.items()}


def dce_keys(observation: Observation, dces: np.ndarray | slice) -> dict[str, np.ndarray]:
    return {name.upper(): observation.dces[name][dces] for name in ("aorkey", "expid", "dcenum")}


def dce_table(
    observation: Observation, more: Mapping[str, np.ndarray] | None = None, units: Mapping[str, str] | None = None
) -> fits.BinTableHDU:
    """One row for each plane of the cubes, with its world coordinates and any `more` columns."""
    names = ("time", "mjd", "exptime", "read_time", "planes", "stim", "csm_pred")
    columns = dce_keys(observation, slice(None)) | {name.upper(): observation.dces[name] for name in names}
    pointing = observation.pointing
    columns |= {"RA": pointing.crval[:, 0], "DEC": pointing.crval[:, 1], "CRPIX": pointing.crpix, "CD": pointing.cd}
    columns["SIP"] = pointing.sip
    columns["FILE"] = np.array(
        [ascii_text(Path(name).name) or " " for name in observation.files] or [" "] * len(observation), "S"
    )
    usual = {"TIME": "s", "MJD": "d", "EXPTIME": "s", "READ_TIME": "s", "RA": "deg", "DEC": "deg"}
    return table("DCES", {**columns, **(more or {})}, {**usual, **(units or {})})


def jump_columns(jumps: np.ndarray) -> dict[str, np.ndarray]:
    """All but the DCE. Pixels and reads count from 1."""
    kinds = np.array(["", *(kind.name.lower() for kind in JumpKind)], "S")
    columns = {name.upper(): jumps[name] + 1 for name in ("x", "y", "read")}
    return columns | {"DN": jumps["dn"], "SIGMA": jumps["sigma"], "KIND": kinds[jumps["kind"]], "HAND": jumps["hand"]}


def jump_table(observation: Observation, jumps: np.ndarray) -> fits.BinTableHDU:
    return table("JUMPS", dce_keys(observation, jumps["dce"]) | jump_columns(jumps))


def single_dce_writers(
    observation: Observation, frames: Frames, dce: int, *, header: fits.Header, folder: Path
) -> dict[Path, Callable[[Path], None]]:
    """The image, uncertainty and mask of one DCE, named and flagged as the archive's BCDs are."""
    row = observation.dces[dce]
    every = tuple(map(ascii_text, observation.data_sets))
    data_sets = tuple(each for each in every if each.endswith(f"#{row['aorkey']:010d}")) or every

    def make(kind: str) -> Callable[[Path], None]:
        def write(path: Path) -> None:
            own = header.copy()
            own.update({key: int(value) for key, value in dce_keys(observation, dce).items()})  # type: ignore[arg-type]
            own.update(observation.pointing.cards(dce) | observation.pointing.inverse_cards(dce, observation.shape))
            own.update(time_cards(observation, [dce]) | band_cards(observation) | data_set_cards(data_sets))
            own.remove("EXPTOTAL", ignore_missing=True)
            own.update(EXPTIME=row["exptime"], CHNLNUM=observation.array.channel)
            own.update(
                {
                    key: row[name]
                    for key, name in (("MJD_OBS", "mjd"), ("CSM_PRED", "csm_pred"))
                    if np.isfinite(row[name])
                }
            )
            if observation.band:
                own["FOVNAME"] = "MIPS_70um_fine" if observation.array.fine else f"MIPS_{observation.band}um"
            if kind in ("bcd", "bunc"):
                data = (frames.sci if kind == "bcd" else frames.err)[dce]
                own["BUNIT"] = SURFACE_BRIGHTNESS
            else:
                flags = frames.mask[dce]
                unusable = np.isnan(frames.sci[dce]) | (flags & Flag.OUTLIER.value > 0)
                data = unusable.astype(np.int16) << _UNUSABLE_BIT
                for flag, bit in _ARCHIVE_BITS.items():
                    data |= (unusable & (flags & flag.value > 0)).astype(np.int16) << bit
            writer(list, own, np.array(data))(path)

        return write

    stem = f"SPITZER_M{observation.array.channel}_{row['aorkey']}_{row['expid']:04d}_{row['dcenum']:04d}_1"
    kinds = ("bcd", "bunc", "bbmsk" if observation.band == 24 else "bmask")
    return {folder / f"{stem}_{kind}.fits": make(kind) for kind in kinds}
