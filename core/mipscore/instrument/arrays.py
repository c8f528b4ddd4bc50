"""The three MIPS arrays. Figures that the documents leave uncertain are only defaults of settings."""

from dataclasses import dataclass, replace

MIPS_SECOND = 1.048576
READOUT_SHAPE_70 = (8, 4)
"""Rows and columns of one 70 µm readout."""


@dataclass(frozen=True)
class Array:
    """One detector array behind one optical train. Angles are in arcsec, times in s."""

    band: int
    channel: int
    shape: tuple[int, int]
    read_time: float
    gain: float
    """Electrons per DN."""
    read_noise: float
    """Nominal, DN per read."""
    flux_factor: float
    """MJy/sr per stim unit (Ge) or per DN/s (24 µm)."""
    pixel_size: float
    mosaic_pixel: float
    fwhm: float
    zero: int = 0
    """What is added to a DN to store it as an unsigned 16-bit integer."""
    fine: bool = False
    wavelength: float = 0.0
    """Effective, in µm."""
    calibration_error: float = 0.0
    """The fractional uncertainty of the flight flux calibration."""
    mosaics_of: "Array | None" = None
    """For images that are MIPS mosaics, and so have no detector's pixels: the array that they were made with."""

    @property
    def mips(self) -> "Array | None":
        """The MIPS array that received the light; None for another instrument."""
        return self if self.band else self.mosaics_of

    @property
    def is_ge(self) -> bool:
        return self.band != 24

    def readout_of(self, y: int, x: int) -> tuple[slice, slice]:
        """The pixels that share a readout with pixel (y, x), counted from 0."""
        if self.band == 24:
            return slice(None), slice(x % 4, None, 4)
        rows, columns = READOUT_SHAPE_70 if self.band == 70 else (1, 5)
        top = y - y % rows
        left = x - x % columns
        return slice(top, top + rows), slice(left, left + columns)


# "Handbook" is the MIPS Instrument Handbook, and "SSC" the Spitzer Science Center. "Unconfirmed" marks a figure that
# has not been checked against a publication. Channels are CHNLNUM; read times are from the Handbook.
MIPS24 = Array(
    band=24,
    channel=1,
    shape=(128, 128),  # Handbook
    read_time=MIPS_SECOND / 2,
    gain=5.0,  # GAIN in archive headers
    read_noise=5.4,  # 27 electrons, unconfirmed
    flux_factor=0.0454,  # Engelbracht et al. 2007
    pixel_size=2.55,  # SSC cookbook
    mosaic_pixel=2.45,  # archive mosaics
    fwhm=5.9,  # Handbook
    zero=32768,  # reads are taken to be signed, since ramps start near −31000 DN
    wavelength=23.68,
    calibration_error=0.02,  # Engelbracht et al. 2007
)
MIPS70 = Array(
    band=70,
    channel=2,
    shape=(32, 32),  # SSC sample data
    read_time=MIPS_SECOND / 8,
    gain=7.1,  # MIPS team's in-orbit checkout reports
    read_noise=14.1,  # the 100 electrons assumed in those reports
    flux_factor=702.0,  # FLUXCONV in archive headers (pipeline S18.12)
    pixel_size=9.98,  # SSC cookbook
    mosaic_pixel=4.0,  # archive mosaics
    fwhm=18.0,  # unconfirmed
    wavelength=71.42,
    calibration_error=0.07,  # SSC
)
# All five fine-scale figures are unconfirmed.
MIPS70_FINE = replace(
    MIPS70, flux_factor=2894.0, pixel_size=5.3, mosaic_pixel=2.0, fwhm=16.0, fine=True, calibration_error=0.1
)
MIPS160 = Array(
    band=160,
    channel=3,
    shape=(3, 20),  # two rows and the gap between them (Handbook); unconfirmed as the layout of the files
    read_time=MIPS_SECOND / 8,
    gain=7.1,  # MIPS team's in-orbit checkout reports
    read_noise=14.1,  # the 100 electrons assumed in those reports
    flux_factor=41.7,  # Stansberry et al. 2007
    pixel_size=16.0,  # SSC cookbook
    mosaic_pixel=8.0,  # archive mosaics
    fwhm=39.0,  # 38 to 40, unconfirmed
    wavelength=155.9,  # NOMWAVE in archive headers
    calibration_error=0.12,  # Stansberry et al. 2007
)

ARRAYS = {array.band: array for array in (MIPS24, MIPS70, MIPS160)}
BAND_OF_CHANNEL = {array.channel: band for band, array in ARRAYS.items()}
