"""What to simulate. A field left at `AUTO` takes the value that suits the band and mode (see `defaults`)."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mipscore.instrument.arrays import ARRAYS, MIPS70_FINE, Array

AUTO: Any = None

PerPixel = float | np.ndarray
"""A number is the array's median, about which pixels scatter. An array shaped (y, x) is taken exactly."""

Mode = Literal["scan", "photometry", "sed", "total_power", "dark", "flat", "steady", "stim_pairs"]
SkyKind = Literal["nebula", "cirrus", "blank"]


@dataclass(frozen=True)
class Galaxy:
    """An inclined exponential disc with a bulge, two arms and knots, at the centre of the field."""

    flux: float = 50.0
    """In all, Jy."""
    radius: float = 300.0
    """Arcsec along the major axis at which the disc ends, five scale lengths out."""
    inclination: float = 55.0
    """Degrees from face on."""
    angle: float = 30.0
    """Of the major axis, in degrees east of north."""


@dataclass(frozen=True)
class Transient:
    """An asteroid or a variable star, with a Gaussian PSF. It is in the frames, and not in the truth's sky."""

    east: float
    north: float
    """Arcsec from the centre of the field, at the `epoch`."""
    flux: float
    """The mean, Jy."""
    motion: tuple[float, float] = (0.0, 0.0)
    """East and north, in arcsec per hour."""
    amplitude: float = 0.0
    """Of a cosine, as a fraction of the flux. It peaks at the `epoch`."""
    period: float = 172800.0
    epoch: float = 0.0
    """Seconds, on the clock of `ObservingPlan.start`."""


@dataclass(frozen=True)
class Sky:
    """Angles in arcsec, brightness in MJy/sr, flux in Jy."""

    kind: SkyKind = AUTO
    file: Path | None = None
    """A FITS image with a WCS, in MJy/sr, to observe in place of a made-up sky."""
    convolve: bool = False
    """Blur `file` by the PSF. Leave it off for an image that a telescope has already blurred."""
    centre: tuple[float, float] = AUTO
    """RA and Dec in degrees."""
    background: float = AUTO
    gradient: float = 0.0
    """Northward slope of the background, per arcminute."""
    radius: float = AUTO
    """Of the nebula."""
    peak: float = AUTO
    """Of the nebula, above the background."""
    cirrus_rms: float = AUTO
    cirrus_index: float = -3.0
    """Slope of the power spectrum."""
    galaxy: Galaxy | None = None
    """Added to a sky of any kind."""
    confusion: float = 0.0
    """Rms of a crowd of faint galaxies, added to a sky of any kind."""
    transients: tuple[Transient, ...] = ()
    stars: int = AUTO
    star_flux: tuple[float, float] = AUTO
    """Faintest and brightest; the rest are spaced evenly in the logarithm."""
    star_spacing: float = AUTO
    """Stars keep this far apart for as long as there is room."""
    star_field: float | None = None
    """Radius within which stars fall. Give it to see the same stars at any scan angle. None fills the map."""
    sources: tuple[tuple[float, float, float], ...] = ()
    """Further stars, each as (east, north, flux)."""
    psf: Literal["gaussian", "telescope"] = "gaussian"
    """Of stars. The command and the demo use the telescope's, as photometry does. Diffuse light gets a Gaussian."""


@dataclass(frozen=True)
class ObservingPlan:
    """Where the telescope points, and when. Angles in arcsec."""

    legs: int = AUTO
    """Scan legs, or exposures in the other modes. Each has its own EXPID."""
    leg_dces: int = AUTO
    """DCEs in each, stim flashes included."""
    dce_seconds: int = AUTO
    """In MIPS seconds: 3, 4, 10 or, at 24 µm, 30."""
    angle: float = 154.4
    """Position angle of the array's y axis, along which it scans, in degrees east of north."""
    step: float = AUTO
    """Advance of a scan per DCE."""
    leg_spacing: float = AUTO
    dither: float = AUTO
    """Largest offset along each axis, in Ge photometry and in flat sequences."""
    stim_period: int = AUTO
    """DCEs from one flash to the next; 0 for no flashes. Flashes also open and close every leg."""
    reset_after: int = AUTO
    """Reads before the mid-DCE reset of a Ge science DCE; 0 for none."""
    second_flashes: tuple[float, ...] = (0.25, 0.5, 1.5, 2.0)
    """Stim pairs: the amplitudes that alternate with the standard flash."""
    chop: float = 120.0
    """SED: distance to the off position."""
    start: float = AUTO
    """Seconds after 2004-11-03 12:00. By default successive AORKEYs are a day apart."""


@dataclass(frozen=True)
class GeEffects:
    """The 70 and 160 µm arrays. Zero switches an effect off, except where 1 is said to."""

    stim: PerPixel = AUTO
    """The standard flash, DN/s."""
    stim_gradient: float = AUTO
    """Ratio of the flash at the two ends of the array; 1 for none."""
    stim_warm_up: float = 0.07
    """Time constant, s."""
    stim_cool_down: float = 0.11
    lamp_scatter: float = 0.003
    """Fractional rms from flash to flash."""
    corrupt_flashes: tuple[int, ...] = ()
    """Which flashes, counted from 0, have `corrupt_factor` times the amplitude that their header states."""
    corrupt_factor: float = 0.5
    illumination_gradient: float = 0.15
    """Fractional vignetting of the sky at the corners."""
    response_spread: float = 0.1
    """Fractional rms of the responsivity, and a fifth of that in the illumination correction."""
    dark: PerPixel = AUTO
    """In stim units."""
    read_noise: PerPixel = 18.0
    """White, DN per read."""
    walk_noise: PerPixel = 13.0
    """Random walk, DN per read."""
    noise_spread: float = 0.25
    """Of the logarithm, from pixel to pixel; also that of the dark."""
    photon_noise: float = 1.0
    """As a multiple of what the gain implies."""
    reset_signature: float = 250.0
    """DN by which the first read is low. After a mid-DCE reset it fades over four reads."""
    hit_rate: float = 1 / 12
    """Per pixel per second."""
    hit_size: tuple[float, float] = (20.0, 6300.0)
    """DN, uniform in the logarithm."""
    hit_tail: float = AUTO
    """Further charge over the next three reads, as a fraction of the hit."""
    hit_slope_change: float = AUTO
    """Fractional rise of the slope until the next reset, per 1000 DN of hit."""
    spike_rate: float = 3e-4
    """Per read."""
    spike_size: tuple[float, float] = (100.0, 1000.0)
    readout_jump_rate: float = AUTO
    """Per DCE."""
    readout_jump_size: tuple[float, float] = (200.0, 1200.0)
    nonlinearity: float = AUTO
    """Electronic: the fraction lost at the top of the ADC range."""
    saturation: float = 60000.0
    """Median level, DN. With 0, only the ADC limits a ramp."""
    missing_rate: float = 0.005
    """Per DCE: some rows of one read are lost."""
    dead: bool = True
    """Side B and one readout at 70 µm; one readout at 160 µm."""
    dead_pixels: int = 0
    """Further single pixels."""
    responsivity_drift: float = 0.03
    """Fractional rms."""
    pixel_drift: float = AUTO
    """Additive, rms in MJy/sr."""
    column_drift: float = AUTO
    drift_time: float = 900.0
    """The shortest period in any drift, s."""
    drift_scale: float = 1.0
    """A factor on all three drifts."""
    unsteady_pixels: int = 0
    """How many working pixels have an offset that jumps from one random level to another."""
    unsteady_size: float = 3.0
    """Rms of those levels, MJy/sr."""
    unsteady_time: float = 30.0
    """Mean time between the jumps, s."""
    afterglow: PerPixel = 0.0
    """The share that a pixel keeps of its running mean of the sky above the background."""
    afterglow_tau: PerPixel = AUTO
    """The time constant of that mean, s. By default it is each pixel's `latent_tau1`."""
    afterglow_spread: float = 0.3
    """Of the logarithm of the share, from pixel to pixel."""
    latent_a1: PerPixel = AUTO
    """As a fraction of the pixel's own flash."""
    latent_tau1: PerPixel = AUTO
    latent_a2: PerPixel = 0.0
    latent_tau2: PerPixel = 20.0
    latent_spread: float = 0.3
    """Of the logarithm of the amplitudes, from pixel to pixel. Time constants scatter by 0.4 of it."""
    latent_growth: float = 0.3
    """Fractional, per hour since the first DCE."""
    latent_scatter: float = 0.0
    """Fractional rms from flash to flash, shared by all pixels."""
    latent_pixel_scatter: float = 0.0
    """The same, but drawn anew for each pixel."""
    flux_nonlinearity: float = 0.0
    """k in: response = x (1 + k) / (1 + k x), for light x in stim units."""
    flux_nonlinearity_spread: float = 0.0
    """Rms of k from pixel to pixel."""
    point_response: float = 1.0
    """Response to stars over that to diffuse light; 1 for no difference."""
    point_response_spread: float = 0.0


@dataclass(frozen=True)
class FlightFaults:
    """Faults of the 24 µm array that its calibration files do not know of. `flight_faults` gives the whole set."""

    smooth_flat: float = 0.0
    """Fractional rms, drawn anew for each AOR."""
    pixel_flat: float = 0.0
    old_dark_latents: float = 0.0
    """The largest fraction of the response that stars of an earlier AOR have taken."""
    bright_latent: float = 0.0
    """MJy/sr at its peak in the first DCE. It fades over hours."""
    spots: float = 0.0
    """The largest fractional error that the flat leaves at the shadows of dust."""
    spot_rate: float = 0.17
    """Pixels that they move along y for each count of CSM_PRED; of either sign."""
    gradient: float = 0.0
    """Fraction of the background that the top row gains, with the mirror 100 counts above its centre."""
    frame_offsets: float = 0.0
    """Rms from DCE to DCE, MJy/sr."""
    drift: float = 0.0
    """Rms of the slow part of the offsets, MJy/sr."""
    early_dces: float = 0.0
    """Fraction of the response lost in the second DCE of an exposure. The third loses 0.4 of that."""
    jailbars: float = 0.0
    """Typical MJy/sr by which a saturated star lowers a readout."""
    droop_error: float = 0.0
    """Share of the droop from light beyond saturation that stays in the frame."""
    new_dark_latents: float = 0.0
    """Fraction of the response that a pixel loses once a star has saturated it deeply."""


def flight_faults(strength: float = 1.0, *, spot_rate: float = FlightFaults.spot_rate) -> FlightFaults:
    """Every fault, at `strength` times about its size in flight."""
    return FlightFaults(
        smooth_flat=0.002 * strength,
        pixel_flat=0.0015 * strength,
        old_dark_latents=0.018 * strength,
        bright_latent=0.2 * strength,
        spots=0.02 * strength,
        spot_rate=spot_rate,
        gradient=0.005 * strength,
        frame_offsets=0.02 * strength,
        drift=0.04 * strength,
        early_dces=0.017 * strength,
        jailbars=0.5 * strength,
        droop_error=0.08 * strength,
        new_dark_latents=0.02 * strength,
    )


@dataclass(frozen=True)
class SiEffects:
    """The 24 µm array. Zero switches an effect off."""

    read_noise: float = 5.4
    """DN per read."""
    photon_noise: float = 1.0
    reset_signature: float = 120.0
    """DN by which the reset read is low."""
    first_dce_loss: float = 0.12
    """Fraction of the response lost in a bias-boost DCE."""
    dark: float = 1.45
    """DN/s."""
    read2: float = -60.0
    """DN in the bottom row; it fades upwards."""
    rowdroop: float = 0.0
    """7.6e-5 on the ground."""
    droop: float = 0.33
    nonlinearity: float = 1.75e-6
    """q in: measured = s - q s²."""
    flat_spread: float = 0.02
    spot_depth: float = 0.18
    latent: float = 0.01
    """Fraction of the signal above the background that remains 5 s after a DCE."""
    latent_tau: float = 12.0
    hit_rate: float = 2e-4
    """Per pixel per second."""
    hit_size: tuple[float, float] = (50.0, 5000.0)
    jailbars: float = 0.0
    """DN/s by which the readout that holds a frame's brightest pixel is low."""
    dead_pixels: int = 22
    flight: FlightFaults = FlightFaults()


@dataclass(frozen=True)
class SedSource:
    """The point source in the slit."""

    flux: float = 10.0
    """Jy at 71.42 µm."""
    index: float = -1.0
    """F_ν goes as wavelength to this power, unless there is a `temperature`."""
    temperature: float | None = None
    """Of a blackbody, K."""
    columns: tuple[float, ...] = (8.0,)
    """Where the source falls along the slit, counted from 1. Successive exposures nod through these."""


@dataclass(frozen=True)
class Simulation:
    """One array's part of one AOR."""

    band: int = 70
    mode: Mode = "scan"
    """A "flat" is dithered blank sky in any band; "steady" ramps span the ADC range."""
    readout: Literal["sur", "raw"] = AUTO
    """24 µm only."""
    fine: bool = False
    """The 70 µm fine scale."""
    seed: int = 0
    """Fixes the sky and the detector and, together with the mode and the AORKEY, the noise."""
    detector_seed: int = AUTO
    """To see different skies with one detector."""
    aorkey: int = 91000001
    sky: Sky = Sky()
    plan: ObservingPlan = ObservingPlan()
    ge: GeEffects = GeEffects()
    si: SiEffects = SiEffects()
    sed: SedSource = SedSource()
    offset: float = AUTO
    """Total Power: the instrument's own signal, seen at both mirror positions, in MJy/sr."""
    calibration: bool = True
    """Whether to write `cal/`."""

    @property
    def array(self) -> Array:
        return MIPS70_FINE if self.fine else ARRAYS[self.band]

    def random(self, of: Literal["sky", "detector", "noise"], effect: str) -> np.random.Generator:
        """Each effect has its own stream, so that switching one off leaves the others as they were."""
        keys = {
            "sky": [self.seed],
            "detector": [self.detector_seed, self.band],
            "noise": [self.seed, self.band, self.aorkey, zlib.crc32(self.mode.encode())],
        }
        return np.random.default_rng([zlib.crc32(f"{of} {effect}".encode()), *keys[of]])


IDEAL_GE = GeEffects(
    stim_gradient=1.0,
    stim_warm_up=0.0,
    stim_cool_down=0.0,
    lamp_scatter=0.0,
    illumination_gradient=0.0,
    response_spread=0.0,
    dark=0.0,
    read_noise=0.0,
    walk_noise=0.0,
    noise_spread=0.0,
    photon_noise=0.0,
    reset_signature=0.0,
    hit_rate=0.0,
    spike_rate=0.0,
    readout_jump_rate=0.0,
    nonlinearity=0.0,
    saturation=0.0,
    missing_rate=0.0,
    responsivity_drift=0.0,
    pixel_drift=0.0,
    column_drift=0.0,
    latent_a1=0.0,
    latent_spread=0.0,
    latent_growth=0.0,
)
"""No effect but the dead pixels, and no noise but rounding. Add effects with `dataclasses.replace`."""

IDEAL_SI = SiEffects(
    read_noise=0.0,
    photon_noise=0.0,
    reset_signature=0.0,
    first_dce_loss=0.0,
    dark=0.0,
    read2=0.0,
    droop=0.0,
    nonlinearity=0.0,
    flat_spread=0.0,
    spot_depth=0.0,
    latent=0.0,
    hit_rate=0.0,
    dead_pixels=0,
)
