"""The source or region whose flux the user cares about."""

from dataclasses import dataclass

from mipscore.analysis.sky.apertures import Aperture, standard_apertures
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import Photometry
from mipscore.instrument.arrays import Array
from mipscore.pipeline.result import Result


@dataclass(frozen=True)
class ChosenSource:
    position: tuple[float, float]
    """RA and Dec in degrees."""
    aperture: Aperture


def usual_aperture(array: Array) -> Aperture:
    """The first tabulated aperture, or else one of two beams with a sky annulus."""
    scaled = Aperture(*(round(beams * array.fwhm, 1) for beams in (2, 2.5, 4)))
    return next((each.aperture for each in standard_apertures(array)), scaled)


def measure_source(result: Result, source: ChosenSource) -> Photometry:
    """Its flux and error in Jy, as the Mosaic tab measures them; NaN if it lies off the mosaic."""
    return SkyMap.of(result).measure(source.position, source.aperture, result.observation.array)
