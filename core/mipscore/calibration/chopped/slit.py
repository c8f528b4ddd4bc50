"""Find a point source in the SED slit, which lies along x, and sum its light in each row."""

from dataclasses import dataclass

import numpy as np

from mipscore.calibration.chopped.chopping import Differences
from mipscore.calibration.combine import Combined
from mipscore.instrument.observation import Frames, Observation
from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.robust import divide
from mipscore.settings import Settings, setting

REFERENCE_WAVELENGTH = 71.42
"""µm: that of the 70 µm band."""
_SEARCH_ROWS = slice(1, 20)
"""Where the spectrometer is most sensitive."""
_PIVOT_ROW = 11
_DETECTED = 5.0
"""σ."""
_SAME_POINTING = 0.3
"""Pixels."""
_HALF_SLIT = 1.0
"""Pixels."""
_LEAST_SEEN = 0.4
"""Of the light in the aperture: with less on good pixels, a row has no value."""
_FILL_ERROR = 0.2
"""Of the light put in for bad pixels, as the beam is no exact Gaussian."""


class ExtractionSettings(Settings):
    """Sum the source along the slit in each row. Each nod position is extracted by itself."""

    key = "extraction"
    title = "Extraction"

    column: float = setting(
        0.0,
        "Column",
        "The aperture's centre at the first position; at the others it follows the pointing. "
        "Automatic is the column that is brightest over rows 2 to 20.",
        unit="pixel",
        low=0.0,
        high=32.0,
        zero_means="automatic",
    )
    width: float = setting(5.0, "Width", "Along the slit. The archive sums five.", unit="pixels", low=1.0, high=16.0)
    tilt: float = setting(
        0.0, "Tilt", "How far the spectrum leans, about row 11.", unit="pixels/row", low=-0.2, high=0.2
    )


@dataclass(frozen=True, eq=False)
class SlitPosition:
    """The on-source DCEs at one pointing, and what was extracted from them. Columns count from 1."""

    dces: np.ndarray
    image: Combined
    """(y, x): the mean of on minus off, on the imaging scale of MJy/sr."""
    column: float
    """The aperture's centre."""
    offset: float
    """Columns by which the pointing has moved the sky since the first position."""
    centroid: float
    significance: float
    """σ, of the source over rows 2 to 20."""
    on_target: bool
    """False if the slit lay beside that of the first position, as in a raster."""
    lamp_errors: np.ndarray
    """(flash,): the fractional error that each flash gives the whole image. The image's own errors leave it out."""

    @property
    def detected(self) -> bool:
        return self.significance > _DETECTED

    @property
    def negative(self) -> bool:
        """Whether the strongest feature is a trough, as when on and off are swapped."""
        signal, noise = _collapsed(self.image)
        return bool(-signal.min() > max(signal.max(), _DETECTED * noise[signal.argmin()]))

    def trace(self, settings: ExtractionSettings) -> np.ndarray:
        """(y,): the aperture's centre in each row."""
        return self.column + settings.tilt * (np.arange(1, len(self.image.value) + 1) - _PIVOT_ROW)

    def profile(self) -> Combined:
        """(x,): the mean over the rows in which the source is sought."""
        return _along_slit(self.image)


def _along_slit(image: Combined) -> Combined:
    value = image.value[_SEARCH_ROWS]
    error = image.error[_SEARCH_ROWS]
    count = np.isfinite(value).sum(axis=0)
    return Combined(divide(np.nansum(value, axis=0), count), divide(np.sqrt(np.nansum(error**2, axis=0)), count))


def _collapsed(image: Combined) -> tuple[np.ndarray, np.ndarray]:
    signal, noise = _along_slit(image)
    return np.nan_to_num(signal), np.nan_to_num(noise, nan=np.inf)


def _pointings(observation: Observation, dces: np.ndarray) -> list[np.ndarray]:
    """Positions in `dces`, grouped by pointing. Those that lie on one slit with the largest group come first."""
    groups = []
    left = np.arange(len(dces))
    while len(left):
        apart = observation.pointing.separation(dces[left], dces[left[:1]])
        elsewhere = apart > _SAME_POINTING * observation.array.pixel_size
        groups.append(left[~elsewhere])
        left = left[elsewhere]
    largest = dces[max(groups, key=len)[0]]
    return sorted(groups, key=lambda rows: abs(_shift(observation, largest, dces[rows[0]])[1]) >= _HALF_SLIT)


def _shift(observation: Observation, first: int, other: int) -> np.ndarray:
    """Pixels in x and y by which the sky moves on the array from one DCE to another."""
    pointing = observation.pointing
    (ra, dec) = pointing.crval[first]
    (other_ra, other_dec) = pointing.crval[other]
    offset = ((ra - other_ra + 180) % 360 - 180) * np.cos(np.radians(dec)), dec - other_dec
    if not np.isfinite([*offset, *pointing.cd[other].ravel()]).all():
        return np.zeros(2)
    return np.linalg.pinv(pointing.cd[other]) @ offset


def find_positions(
    observation: Observation, differences: Differences, images: list[Combined], settings: ExtractionSettings
) -> list[SlitPosition]:
    """`images` are those of `position_images`. Where the source is too faint, the pointing places the aperture."""
    groups = _pointings(observation, differences.dces)
    dces = [differences.dces[rows] for rows in groups]
    shifts = np.array([_shift(observation, dces[0][0], each[0]) for each in dces])
    on_target = np.abs(shifts[:, 1]) < _HALF_SLIT
    profiles = [_collapsed(image) for image in images]
    peaks = np.array([signal.argmax() + 1.0 for signal, _ in profiles])
    heights = np.array([divide(signal, noise, fill=0)[signal.argmax()] for signal, noise in profiles])
    best = int(np.argmax(np.where(on_target, heights, -np.inf)))
    columns = np.where(heights > _DETECTED, peaks, (peaks[best] + shifts[:, 0] - shifts[best, 0]).round())
    offsets = shifts[:, 0].round(1).tolist()
    positions = []
    for number, (own, image, (signal, noise)) in enumerate(zip(dces, images, profiles, strict=True)):
        column = settings.column + offsets[number] if settings.column else float(columns[number])
        x = np.arange(1, len(signal) + 1)
        near = (np.abs(x - column) <= 1.5) & np.isfinite(noise)
        significance = float(divide(signal[near].sum(), np.sqrt(np.square(noise[near]).sum()), fill=0))
        centroid = _centroid(image.value, round(column) - 1) if significance > _DETECTED else column
        aimed = bool(on_target[number])
        lamp = differences.lamp_errors(groups[number])
        positions.append(
            SlitPosition(
                dces=own,
                image=image,
                column=column,
                offset=offsets[number],
                centroid=centroid,
                significance=significance,
                on_target=aimed,
                lamp_errors=lamp,
            )
        )
    return positions


def position_images(observation: Observation, differences: Differences) -> list[Combined]:
    """The mean of on minus off at each pointing."""
    return [differences.mean(rows) for rows in _pointings(observation, differences.dces)]


def _centroid(image: np.ndarray, index: int) -> float:
    """The column at which the light in the five pixels around `index` balances, in the rows that lack the fewest."""
    x = np.arange(max(index - 2, 0), min(index + 3, image.shape[1]))
    near = image[_SEARCH_ROWS, x]
    seen = np.isfinite(near).sum(axis=1)
    light = np.nansum(near[seen == seen.max()], axis=0).clip(0)
    return 1 + float(divide(light @ x, light.sum(), fill=index))


def aperture_levels(frames: Frames, positions: list[SlitPosition], settings: ExtractionSettings) -> Combined:
    """(DCE,): the mean over rows 2 to 20 before any subtraction, in the aperture of the nearest on-source DCE."""
    dces = np.arange(len(frames.sci))
    x = np.arange(1, frames.sci.shape[2] + 1)
    nearest = np.argmin([np.abs(dces[:, None] - each.dces).min(axis=1) for each in positions], axis=0)
    apertures = np.array([_inside(x, each.trace(settings)[_SEARCH_ROWS, None], settings.width) for each in positions])
    sci = frames.sci[:, _SEARCH_ROWS]
    err = frames.err[:, _SEARCH_ROWS]
    weight = np.where(np.isfinite(sci), apertures[nearest], 0)
    sums = np.nansum(weight * sci, axis=(1, 2)), np.sqrt(np.nansum(np.square(weight * err), axis=(1, 2)))
    return Combined(*(divide(each, weight.sum(axis=(1, 2))) for each in sums))


def _inside(x: np.ndarray, centre: np.ndarray | float, width: float) -> np.ndarray:
    """The share of each pixel that lies in the aperture."""
    return np.clip(width / 2 + 0.5 - np.abs(x - centre), 0, 1)


def beam_sigma(observation: Observation, wavelength: np.ndarray) -> np.ndarray:
    """Pixels: the width of a diffraction-limited core, taken as a Gaussian."""
    array = observation.array
    return array.fwhm / array.pixel_size / FWHM_PER_SIGMA * wavelength / REFERENCE_WAVELENGTH


def enclosed(width: float, sigma: np.ndarray) -> np.ndarray:
    """The share of the core that a centred aperture holds, each pixel's light being spread evenly over it."""
    from scipy.special import ndtr

    x = np.arange(-16, 17)[:, None]
    return (_inside(x, 0, width) * (ndtr((x + 0.5) / sigma) - ndtr((x - 0.5) / sigma))).sum(axis=0)


def extract(position: SlitPosition, sigma: np.ndarray, settings: ExtractionSettings) -> tuple[Combined, np.ndarray]:
    """The sum in the aperture for the first `len(sigma)` rows, and the share of it that stands in for bad pixels."""
    from scipy.special import ndtr

    value = position.image.value[: len(sigma)]
    error = position.image.error[: len(sigma)]
    trace = position.trace(settings)[: len(sigma), None]
    x = np.arange(1, value.shape[1] + 1)
    good = np.isfinite(value)
    inside = _inside(x, trace, settings.width)
    from_source = x - (trace + position.centroid - position.column)
    light = inside * (ndtr((from_source + 0.5) / sigma[:, None]) - ndtr((from_source - 0.5) / sigma[:, None]))
    seen = divide(np.where(good, light, 0).sum(axis=1), light.sum(axis=1), fill=0)
    scale = np.where(seen >= _LEAST_SEEN, divide(np.ones(1), seen), np.nan)
    total = np.nansum(inside * value, axis=1)
    variance = np.nansum(np.square(inside * error), axis=1)
    variance += np.square(_FILL_ERROR * (1 - seen) * total)
    return Combined(total * scale, np.sqrt(variance) * scale), 1 - seen
