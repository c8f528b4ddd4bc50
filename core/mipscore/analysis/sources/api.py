"""`mipscore.measure`."""

import math
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import Photometry, aperture_shapes, point_correction
from mipscore.analysis.sky.psf import ImagePsf, ModelPsf, Psf
from mipscore.analysis.sky.region_fluxes import measure_regions
from mipscore.analysis.sources.finding import detect_point_sources
from mipscore.analysis.sources.fitting import Fit, fit_sources, neighbours_within
from mipscore.analysis.sources.offset import measure_offset, search_radius
from mipscore.analysis.sources.places import Places, choose_aperture, is_region_file, sky_positions
from mipscore.analysis.sources.table import FLAG_MEANINGS, Row, SourceFlag, make_table
from mipscore.analysis.vetting.source import usual_aperture
from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.passbands import CALIBRATION_SPECTRUM, REFERENCE_WAVELENGTH, SourceSpectrum, colour_correction
from mipscore.io.regions.files import read_regions
from mipscore.io.regions.shapes import semi_axes, shape_of
from mipscore.mosaic.geometry.astrometry import AstrometrySettings
from mipscore.parallel import Progress, no_progress, serial_blas
from mipscore.pipeline.result import Result
from mipscore.robust import nanmedian
from mipscore.version import __version__
from mipscore.wording import count

if TYPE_CHECKING:
    from astropy.table import QTable

_LEAST_COVERED = 0.995
_LEAST_SKY_COVERED = 0.5
_LEAST_DEPTH = 0.5


def measure(
    image: Result | Path | str,
    positions: Any = None,
    *,
    radius: float | None = None,
    sky_inner: float | None = None,
    sky_outer: float | None = None,
    psf: bool = False,
    psf_file: Path | str | None = None,
    threshold: float = 5.0,
    temperature: float | None = None,
    index: float | None = None,
    catalogue: Any = None,
    band: int | None = None,
    progress: Progress = no_progress,
) -> "QTable":
    """Measure the fluxes of sources on a MIPS mosaic.

    Parameters
    ----------
    image
        A result, or the path of a mosaic: an exported one, or the archive's with its `munc` and `mcov` beside it.
    positions
        RA and Dec in ICRS degrees, as a pair or as rows of pairs; a `SkyCoord`; a table with RA and DEC; or the path of
        a table or of a DS9 region file (.reg). With None, the sources are found.
    radius, sky_inner, sky_outer
        The aperture and its sky annulus, in arcsec; by default the band's usual ones. With `sky_outer` 0, no sky is
        subtracted.
    psf
        Whether FLUX_TOTAL comes from a fit of the PSF, and not from the aperture.
    psf_file
        A FITS image of the PSF, to use in place of the model.
    threshold
        The least S/N of a source that is found.
    temperature, index
        The spectrum for a colour correction: a blackbody in K, F_ν ∝ ν^index, or their product.
    catalogue
        Reference positions, in any form but regions. The offset from them goes into `meta`.
    band
        24, 70 or 160, for an image whose header does not say.
    progress
        Called with the fraction that is done.

    Returns
    -------
    astropy.table.QTable
        A row for each source, with RA and DEC in degrees, FLUX, FLUX_ERR, FLUX_TOTAL, FLUX_TOTAL_ERR and CAL_ERR in
        Jy, and FLAGS. `meta["WARNINGS"]` lists sentences on whatever may make a flux wrong.

    Raises
    ------
    InputError
        If a file cannot be read, the image is not a MIPS map of surface brightness, or an argument is out of range.
    """
    if not 1 <= threshold < math.inf:
        raise InputError(f"threshold {threshold:g}: give a S/N of 1 or more")
    sky, warnings = _open(image, band)
    mips = sky.array.mips
    assert mips is not None
    aperture = choose_aperture(usual_aperture(mips), radius, sky_inner, sky_outer)
    has_spectrum = temperature is not None or index is not None
    spectrum = SourceSpectrum(temperature, index or 0.0) if has_spectrum else CALIBRATION_SPECTRUM
    shape = ImagePsf.read(Path(psf_file), mips) if psf_file else ModelPsf.of(sky.array, sky.grid, spectrum)
    assert shape is not None
    reference = None
    if catalogue is not None:
        listed = sky_positions(catalogue)
        reference = listed.degrees[np.isfinite(listed.degrees).all(axis=1)]
        warnings += listed.notes
    meta: dict[str, Any] = {
        "CREATOR": f"mipsview {__version__}",
        "IMAGE": sky.name or repr(image),
        "BAND": mips.band,
        "WAVELEN": REFERENCE_WAVELENGTH[mips.band],
        "METHOD": "psf" if psf else "aperture",
        "PSF": Path(psf_file).name if psf_file else "model",
        "CALERR": mips.calibration_error,
    }
    with serial_blas():
        found = (
            detect_point_sources(sky, shape, threshold, progress=progress)
            if positions is None or catalogue is not None
            else []
        )
        if is_region_file(positions):
            rows = _in_regions(
                sky, Path(positions), aperture=aperture, psf=shape, fit=psf, warnings=warnings, progress=progress
            )
        else:
            meta |= {"RADIUS": aperture.radius, "SKYINNER": aperture.inner, "SKYOUTER": aperture.outer}
            places = sky_positions(
                [sky.position_of(each.x, each.y) for each in found] if positions is None else positions
            )
            warnings += places.notes
            fits = found
            if psf and positions is not None:
                fits = fit_sources(sky, shape, *sky.grid.to_pixel(*places.degrees.T), progress=progress)
            rows = _at_positions(sky, places, aperture, shape, fits=fits if psf else None, progress=progress)
    rows = _flagged(sky, rows, shape)
    colour = colour_correction(mips.band, spectrum) if has_spectrum else None
    if colour is not None:
        meta |= {"SPECTRUM": str(spectrum), "COLOUR": float(f"{colour:.4g}")}
    if reference is not None:
        meta |= _offset_cards(sky, found, reference, psf=shape, warnings=warnings)
    meta["WARNINGS"] = warnings + _summary(rows)
    return make_table(rows, mips.calibration_error, colour, meta)


def _open(image: Result | Path | str, band: int | None) -> tuple[SkyMap, list[str]]:
    """The map, and warnings about it."""
    if not isinstance(image, Result | str | os.PathLike):
        raise InputError(f"cannot measure a {type(image).__name__}; give a result, or the path of a mosaic")
    sky = SkyMap.of(image) if isinstance(image, Result) else SkyMap.read(Path(image))
    name = repr(image) if sky.result else image
    mips = sky.array.mips
    if sky.result and sky.result.observation.mode == "sed":
        raise InputError(f"{name}: is a spectrum, and has no map to measure; see its `spectrum`")
    if not sky.has_flux:
        cause = f"its unit, {sky.unit}, cannot be converted to MJy/sr" if sky.unit else "states no unit"
        raise InputError(f"{name}: {cause}; set its BUNIT")
    if band not in (None, *ARRAYS) or (band and mips and band != mips.band):
        raise InputError(f"{name}: cannot be measured at {band} µm" + (f"; it is of {mips.band} µm" if mips else ""))
    if mips is None:
        if band is None:
            raise InputError(f"{name}: names no MIPS band; if it is a MIPS mosaic, give the band, as with --band 70")
        sky = replace(sky, stated_array=ARRAYS[band])
    header = sky.file.header if sky.file else {}
    is_filtered = "filtered=1" in str(header.get("FILTERS")) or "mfilt" in sky.name
    warnings = []
    if is_filtered:
        warnings.append("This mosaic is filtered, which takes flux from bright and extended sources")
    if sky.file and sky.file.err is None:
        warnings.append("The image has no uncertainties, so the errors rest on its scatter")
    return sky, warnings


def _corrected(sky: SkyMap, found: Photometry, position: tuple[float, float], psf: Psf) -> Photometry:
    """With the aperture correction of this PSF."""
    if found.correction is None:
        return found
    x, y = sky.pixel_of(position)
    return replace(found, correction=point_correction(found, found.correction.aperture, psf, sky.grid, x, y))


def _at_positions(
    sky: SkyMap, places: Places, aperture: Aperture, psf: Psf, *, fits: list[Fit] | None, progress: Progress
) -> list[Row]:
    """With `fits`, each aperture is centred where the PSF was fitted."""
    rows = []
    for number, (name, (ra, dec)) in enumerate(zip(places.names, places.degrees.tolist(), strict=True)):
        progress(number / len(places.names))
        best = fits[number] if fits else None
        place = sky.position_of(best.x, best.y) if best and math.isfinite(best.flux) else (ra, dec)
        measured = _corrected(sky, sky.measure(place, aperture, sky.array), place, psf)
        rows.append(Row(name, place[0], place[1], measured, aperture.radius, best))
    return rows


def _in_regions(
    sky: SkyMap, path: Path, *, aperture: Aperture, psf: Psf, fit: bool, warnings: list[str], progress: Progress
) -> list[Row]:
    regions, notes = read_regions(path, sky.pixels)
    warnings += [f"{path.name}: {note}" for note in notes]
    fluxes = measure_regions(sky, regions, aperture, sky.array, progress)
    rows = []
    if not fluxes:
        raise InputError(f"{path}: holds no source to measure; draw a point, circle, ellipse, box or polygon")
    if bare := sum(each.sky_from == "none" for each in fluxes):
        advice = "draw an annulus or a background region"
        warnings.append(f"No sky is subtracted from {count(bare, 'region')}; {advice}")
    for each in fluxes:
        radius = semi_axes(each.region)[0] if shape_of(each.region) == "circle" else math.nan
        rows.append(Row(each.name, *each.position, _corrected(sky, each.found, each.position, psf), radius))
    if fit:
        fits = fit_sources(sky, psf, *_pixels(sky, rows), progress=progress)
        rows = [replace(row, fit=each) for row, each in zip(rows, fits, strict=True)]
    return rows


def _pixels(sky: SkyMap, rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    return sky.grid.to_pixel([each.ra for each in rows], [each.dec for each in rows])


def _flagged(sky: SkyMap, rows: list[Row], psf: Psf) -> list[Row]:
    mosaic = sky.mosaic
    (x, y) = _pixels(sky, rows)
    flagged = []
    covered = mosaic.cov[mosaic.cov > 0]
    usual_depth = float(nanmedian(covered[:: len(covered) // 100000 + 1]))
    widest = np.nanmax([0.0, *(each.radius for each in rows)]) + psf.fwhm
    for row, column, line, others in zip(rows, x, y, neighbours_within(sky, x, y, widest), strict=True):
        found = row.found
        fit = row.fit
        window, core, _ = aperture_shapes(sky.grid, column, line, Aperture(psf.fwhm / 2))
        has_core = np.isfinite(mosaic.sci[window][core > 0.5 * core.max(initial=0)]).all()
        near = psf.fwhm if fit else row.radius + psf.fwhm
        applies = {
            SourceFlag.SATURATED: found.saturated or (found.core_missing and not has_core),
            SourceFlag.EDGE: found.covered < _LEAST_COVERED or found.sky_covered < _LEAST_SKY_COVERED,
            SourceFlag.LOW_COVERAGE: found.depth < _LEAST_DEPTH * usual_depth,
            SourceFlag.NO_DATA: math.isnan(fit.flux if fit else found.flux),
            SourceFlag.BLENDED: (sky.grid.separation((column, line), (x[others], y[others])) < near).any(),
            SourceFlag.POOR_FIT: fit is not None and fit.is_poor,
            SourceFlag.NOISE_ONLY: found.noise_only or (fit is not None and fit.error.noise_only),
        }
        flags = SourceFlag(sum(flag for flag, holds in applies.items() if holds))
        for caution in found.cautions:
            flags |= SourceFlag[caution.flag.upper()]
        flagged.append(replace(row, flags=flags))
    return flagged


def _summary(rows: list[Row]) -> list[str]:
    """A sentence for each flag that is set."""
    texts = {
        each.flag: f"the first is {row.name}. {each.text}" for row in reversed(rows) for each in row.found.cautions
    }
    counts = Counter(flag for row in rows for flag in row.flags)
    sentences = []
    for flag in filter(counts.get, SourceFlag):
        name = str(flag.name).lower()
        sentences.append(f"{count(counts[flag], 'source')} flagged {name}: {texts.get(name) or FLAG_MEANINGS[flag]}")
    return sentences if rows else ["There is no source in the table"]


def _offset_cards(
    sky: SkyMap, found: list[Fit], reference: np.ndarray, *, psf: Psf, warnings: list[str]
) -> dict[str, Any]:
    """The offset that is left, and the settings that would remove it along with any that was applied."""
    places = np.reshape([sky.position_of(each.x, each.y) for each in found if not each.is_poor], (-1, 2))
    offset = measure_offset(places, reference, psf.fwhm)
    if offset is None:
        within = f"within {search_radius(psf.fwhm):.0f}″"
        warnings.append(f"No offset: too few of the {len(places)} sources found agree on a catalogue match {within}")
        return {}
    header = sky.file.header if sky.file else {}
    east = float(header.get("ASTROMETRY EAST", 0))
    north = float(header.get("ASTROMETRY NORTH", 0))
    if sky.result and isinstance(applied := sky.result.plan.steps.get(AstrometrySettings.key), AstrometrySettings):
        east = applied.east
        north = applied.north
    figures = {"OFFEAST": offset.east, "OFFNORTH": offset.north, "OFFERR": offset.error}
    figures |= {"SETEAST": east + offset.east, "SETNORTH": north + offset.north}
    return {key: round(value, 2) for key, value in figures.items()} | {"NMATCH": offset.matches}
