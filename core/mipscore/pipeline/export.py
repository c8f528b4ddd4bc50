"""Write results as FITS files and a recipe, all or none."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.calibration.germanium.flashes import FLASH_LABELS, FlashState
from mipscore.calibration.latents.model import PARAMETERS, LatentSettings
from mipscore.errors import InputError
from mipscore.instrument.cautions import LEAK, NONLINEAR
from mipscore.instrument.observation import Observation
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles
from mipscore.io import products
from mipscore.io.archive.moving_target import MOVING_TARGET
from mipscore.io.atomic import Writer, write_all_or_nothing
from mipscore.io.observation_cards import Cards, band_cards, time_cards
from mipscore.io.products import Cube, image
from mipscore.io.units import SURFACE_BRIGHTNESS
from mipscore.mosaic.filters import MedianFilterSettings
from mipscore.mosaic.geometry.astrometry import AstrometrySettings
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.selfcal.settings import JailbarSettings, SelfCalibrationSettings
from mipscore.parallel import Progress, no_progress
from mipscore.pipeline.error_records import error_record_hdus
from mipscore.pipeline.export_chopped import spectrum_cards, spectrum_hdus, total_power_cards, total_power_columns
from mipscore.pipeline.export_slopes import slopes_writer
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.provenance import add_record_of_run
from mipscore.pipeline.recipe_file import recipe_writer
from mipscore.pipeline.reduced import Reduced
from mipscore.pipeline.steps import stages_of
from mipscore.ramps.slopes import JUMP_DTYPE
from mipscore.robust import nanmedian

if TYPE_CHECKING:
    from astropy.io import fits

_LATENT_UNITS = {"tau1": "s", "tau2": "s", "growth": "1/h"}


def _linearity_cards(result: Reduced) -> Cards:
    array = result.observation.array.mips
    return {"FLUXNL": (result.linearised, "The Ge flux nonlinearity is corrected")} if array and array.is_ge else {}


def _science_cards(result: Reduced) -> Cards:
    """What one needs to measure the mosaic, and to publish the number."""
    observation = result.observation
    flags = {each.flag for each in result.cautions}
    cards = time_cards(observation, result.frames_used) | band_cards(observation) | _linearity_cards(result)
    if LEAK in flags:
        cards["WARNLEAK"] = True, "Blue leak: any star is about 15x too bright"
    if NONLINEAR in flags:
        cards["WARNFLNL"] = True, "Flux nonlinearity: bright sources read low"
    return cards


def provenance(result: Reduced, product: str) -> fits.Header:
    """The version, the calibration files, every setting, and what each step did."""
    header = products.primary_header(result.observation, product)
    header.update(_science_cards(result))
    if result.total_power is not None:
        header.update(total_power_cards(result.total_power))
    if result.spectrum is not None:
        header.update(spectrum_cards(result.spectrum))
    for aorkey, offset in result.sky.aor_offsets.items():
        header[f"HIERARCH OFFSET {aorkey}"] = round(offset, 5), "[MJy/sr] Subtracted from this AOR"
    if known := result.sky.uncertainty:
        if np.isfinite(known.sky_rms):
            header["SKYRMS"] = float(f"{known.sky_rms:.3g}"), "[MJy/sr] Diffuse structure found in the sky"
            header["DRIFTRMS"] = float(f"{known.drift_rms:.3g}"), "[MJy/sr] Drift found in the detector"
        header["LSERR"] = float(f"{known.large_scale:.3g}"), "[MJy/sr] Error when smoothed to 3 beams"
        if known.tilt:
            header["TILTERR"] = float(f"{known.tilt:.3g}"), "[MJy/sr] Rms error of a plane, beyond LSERR"
    if halves := result.sky.halves:
        header["HALFDIFF"] = float(f"{halves.rms:.3g}"), "[MJy/sr] Rms of (early - late)/2 at 3 beams"
    add_record_of_run(header, result)
    return header


def _mosaic_planes(result: Reduced) -> list[tuple[str, np.ndarray, str]]:
    mosaic = result.sky.mosaic
    return [("SCI", mosaic.sci, SURFACE_BRIGHTNESS), ("ERR", mosaic.err, SURFACE_BRIGHTNESS), ("COV", mosaic.cov, "")]


def mosaic_writer(result: Reduced) -> Writer:
    # Most programs read only the header of the image that they show.
    cards = {**result.sky.mosaic.grid.cards(), **_science_cards(result)}
    hdus = [partial(image, *plane, cards) for plane in _mosaic_planes(result)]
    return products.writer(lambda: hdus + error_record_hdus(result.sky), provenance(result, "mosaic"))


def split_writers(result: Reduced, stem: Path) -> dict[Path, Writer]:
    """Each plane of the mosaic as the primary image of its own file, STEM_sci.fits and so on."""
    from astropy.io import fits

    writers = {}
    for name, data, unit in _mosaic_planes(result):
        header = fits.Header(list(result.sky.mosaic.grid.cards().items()) + [("BUNIT", unit)] * bool(unit))
        header.extend(provenance(result, "mosaic"), strip=False, end=True)
        writers[stem.with_name(f"{stem.name}_{name.lower()}.fits")] = products.writer(list, header, data)
    return writers


def report_writer(result: Reduced) -> Writer:
    def write(path: Path) -> None:
        # It imports matplotlib, which is slow.
        from mipscore.pipeline.report.page import report_page

        path.write_bytes(report_page(result))

    return write


def _stim_table(result: Reduced) -> fits.BinTableHDU:
    observation = result.observation
    stims = result.calibrated.stims
    if stims is None:
        return products.table("STIMS", products.dce_keys(observation, slice(0)))
    flashes = stims.flashes
    labels = np.array([FLASH_LABELS[state] for state in FlashState], "S")
    columns = products.dce_keys(observation, flashes.dce) | {"TIME": observation.dces["time"][flashes.dce]}
    columns |= {"USED": flashes.good.any(axis=(1, 2)), "STATE": labels[flashes.state]}
    columns["MEDIAN"] = nanmedian(flashes.signal.reshape(len(flashes), -1), axis=1)
    columns |= {"SIGNAL": flashes.signal, "ERROR": flashes.error, "PIXEL_STATE": flashes.pixel_state}
    return products.table("STIMS", columns, {"TIME": "s", "MEDIAN": "DN/s", "SIGNAL": "DN/s", "ERROR": "DN/s"})


def _as_placed(result: Reduced) -> Observation:
    """With the pointing that the mosaic used."""
    return replace(result.observation, pointing=result.sky.overlaps.pointing)


def _dce_table(result: Reduced) -> fits.BinTableHDU:
    observation = _as_placed(result)
    levels = {}
    if observation.mode not in ROLES_BY_MODE:
        return products.dce_table(observation)
    if result.total_power is not None:
        levels = total_power_columns(result.total_power)
    columns = {"ROLE": frame_roles(observation, result.plan.edits).astype("S4")} | levels
    return products.dce_table(observation, columns, dict.fromkeys(levels, SURFACE_BRIGHTNESS))


def _frame_hdus(result: Reduced) -> list[Any]:
    observation = result.observation
    frames = result.sky.frames
    slopes = result.calibrated.slopes
    brightness = {"BUNIT": SURFACE_BRIGHTNESS}
    rate = {"BUNIT": products.fits_unit("DN/s")}
    hdus = [
        Cube("SCI", frames.sci, brightness),
        Cube("ERR", frames.err, brightness),
        Cube("MASK", frames.mask, products.mask_cards(), np.int32),
    ]
    if slopes is not None:
        hdus += [Cube("SLOPE", slopes.slope, rate), Cube("SLOPE_ERR", slopes.error, rate)]
    if frames.sci is not (before := result.sky.before.sci):
        hdus.append(Cube("REMOVED", before, brightness, minus=frames.sci))
    jumps = np.empty(0, JUMP_DTYPE) if slopes is None else slopes.jumps
    # The tables are made last, while the disk is still busy with the cubes.
    tables = partial(_dce_table, result), partial(_stim_table, result), partial(products.jump_table, observation, jumps)
    return [*hdus, *tables]


def _latent_hdus(result: Reduced) -> list[Any]:
    assert result.calibrated.latents is not None
    model = result.calibrated.latents.applied
    applied = result.notes["latents"].state != "off"
    hdus = []
    for name in PARAMETERS:
        values = getattr(model, name) * (applied or name not in ("a1", "a2"))
        hdus.append(image(name.upper(), np.where(result.observation.dead, np.nan, values), _LATENT_UNITS.get(name, "")))
    return hdus


def _steps_applied(result: Reduced) -> list[str]:
    """The corrections that must not be made again when the frames are read back."""
    once = (LatentSettings, JailbarSettings, SelfCalibrationSettings, RedundancySettings, MedianFilterSettings)
    done = {key for key, note in result.notes.items() if note.state in ("done", "estimated")} & {
        each.key for each in once
    }
    earlier = {key for key, frames in result.observation.corrected.items() if frames.all()}
    if result.sky.overlaps.pointing is not result.observation.pointing:
        done.add(AstrometrySettings.key)
    return sorted(done | earlier | ({MOVING_TARGET} if result.observation.target_epoch else set()))


def _per_dce_files(result: Reduced, folder: Path) -> dict[Path, Writer]:
    """Three files for each DCE in the mosaic, and the three lists of them that MOPEX asks for."""
    folder = _path(result, folder, "dces")
    header = products.primary_header(result.observation, "frame")
    header.update(_linearity_cards(result), APPLIED=" ".join(_steps_applied(result)))
    each = [
        products.single_dce_writers(_as_placed(result), result.sky.frames, int(dce), header=header, folder=folder)
        for dce in np.flatnonzero(result.sky.overlaps.used)
    ]
    writers = {path: write for one in each for path, write in one.items()}
    for kind, paths in zip(("images", "uncertainties", "masks"), zip(*each, strict=True), strict=True):
        writers[folder / f"{kind}.txt"] = partial(_write_text, "".join(f"{path.name}\n" for path in paths))
    return writers


def _write_text(text: str, path: Path) -> None:
    path.write_text(text)


def _path(result: Outcome, folder: Path, ending: str) -> Path:
    return folder / f"{result.observation.stem}_{ending}"


def _mosaic_file(result: Reduced, folder: Path) -> dict[Path, Writer]:
    return {_path(result, folder, "mosaic.fits"): mosaic_writer(result)}


def _spectrum_file(result: Reduced, folder: Path) -> dict[Path, Writer]:
    if result.spectrum is None:
        return {}
    hdus = partial(spectrum_hdus, result, result.spectrum)
    return {_path(result, folder, "spectrum.fits"): products.writer(hdus, provenance(result, "spectrum"))}


def _frames_file(result: Reduced, folder: Path) -> dict[Path, Writer]:
    header = provenance(result, "frames")
    header["APPLIED"] = " ".join(_steps_applied(result))
    return {_path(result, folder, "frames.fits"): products.writer(lambda: _frame_hdus(result), header)}


def _latent_file(result: Reduced, folder: Path) -> dict[Path, Writer]:
    if result.calibrated.latents is None:
        return {}
    header = provenance(result, "latent")
    return {_path(result, folder, "latent.fits"): products.writer(lambda: _latent_hdus(result), header)}


@dataclass(frozen=True)
class Product:
    """One thing that an export can write. The window's Export dialog has a check box for each."""

    title: str
    help: str
    writers: Callable[[Any, Path], dict[Path, Writer]]
    """From the result of an observation to which it `applies`, and the output folder to the product's files."""
    applies: Callable[[Observation], bool] = lambda observation: observation.exposure is None
    by_default: bool = True


def _makes_mosaic(observation: Observation) -> bool:
    return observation.mode not in ("sed", "ramps")


PRODUCTS = {
    "slopes": Product(
        "Slopes",
        "each integration's slopes, errors, flags and jumps",
        lambda result, folder: {_path(result, folder, "slopes.fits"): slopes_writer(result)},
        lambda observation: observation.exposure is not None,
    ),
    "mosaic": Product(
        "Mosaic",
        "the image, its uncertainty and its coverage",
        _mosaic_file,
        _makes_mosaic,
    ),
    "spectrum": Product(
        "Spectrum", "the extracted SED spectrum", _spectrum_file, lambda observation: observation.mode == "sed"
    ),
    "frames": Product("Frames", "every calibrated DCE and its flags, in one file", _frames_file),
    "latent": Product(
        "Latent parameters",
        "the values applied to each pixel",
        _latent_file,
        lambda observation: any(LatentSettings in rows for rows in stages_of(observation).values()),
    ),
    "report": Product(
        "Report",
        "an HTML page of checks, warnings and citations",
        lambda result, folder: {_path(result, folder, "report.html"): report_writer(result)},
        by_default=False,
    ),
    "split": Product(
        "Split mosaic",
        "one image to a file, for Montage and SWarp",
        lambda result, folder: split_writers(result, folder / result.observation.name),
        _makes_mosaic,
        by_default=False,
    ),
    "per_dce": Product(
        "Files for MOPEX", "an image, uncertainty and mask for each DCE", _per_dce_files, by_default=False
    ),
}
"""The recipe is not among them, because it is always written."""


def choose_products(**wanted: bool) -> tuple[str, ...]:
    """The keys of the default products, with these switched on or off, as in `choose_products(per_dce=True)`."""
    return tuple(key for key, product in PRODUCTS.items() if wanted.get(key, product.by_default))


DEFAULT_PRODUCTS = choose_products()


def writers_for(result: Outcome, folder: Path, chosen: Collection[str] = DEFAULT_PRODUCTS) -> dict[Path, Writer]:
    """For the recipe, and for those of the `chosen` keys of `PRODUCTS` that the observation has."""
    writers: dict[Path, Writer] = {}
    for key, product in PRODUCTS.items():
        if key in chosen and product.applies(result.observation):
            writers |= product.writers(result, folder)
    recipe = _path(result, folder, "recipe.toml")
    return writers | {recipe: recipe_writer(result.recipe, recipe)}


def refuse_inputs(paths: Sequence[Path], results: Sequence[Outcome]) -> None:
    """Even with `overwrite`, a file that the reduction read is never replaced."""
    existing = {path.resolve(): path for path in paths if os.path.lexists(path)}
    if not existing:
        return
    for result in results:
        named = [getattr(step, name) for step in result.plan.steps.values() for name in step.file_settings()]
        for name in (
            *result.observation.files,
            *(result.observation.archive.files if result.observation.archive else ()),
            *(file.path for file in result.observation.calibration.values()),
            *named,
        ):
            if name and (path := existing.get(Path(name).resolve())):
                raise InputError(f"{path}: is an input of this reduction; write to another place")


def export(
    results: Sequence[Outcome],
    folder: Path,
    *,
    overwrite: bool = False,
    chosen: Collection[str] = DEFAULT_PRODUCTS,
    progress: Progress = no_progress,
) -> list[Path]:
    writers = {path: write for result in results for path, write in writers_for(result, folder, chosen).items()}
    refuse_inputs(list(writers), results)
    return write_all_or_nothing(writers, overwrite, progress)
