"""What the first two stages hand on."""

from dataclasses import dataclass

from mipscore.calibration.flux import Flats
from mipscore.calibration.germanium.stims import Stims
from mipscore.calibration.latents.applied import Latents
from mipscore.calibration.latents.stim_fit import FlashTrain
from mipscore.instrument.observation import Frames
from mipscore.ramps.slopes import RampFitter, Slopes
from mipscore.step import step


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Frames in MJy/sr, and what they were made from. What an observation does not have is None."""

    frames: Frames
    slopes: Slopes | None
    fitter: RampFitter | None
    """Fits any DCE again exactly as it was fitted for `slopes`."""
    stims: Stims | None
    latents: Latents | None
    flashes: FlashTrain | None = None
    """The flashes to which the amplitudes of stim latents refer."""
    flats: Flats | None = None
    flux_factor: float | None = None


@step(None, "calibrated")
def keep_calibrated(
    frames: Frames,
    slopes: Slopes | None = None,
    fitter: RampFitter | None = None,
    stims: Stims | None = None,
    latents: Latents | None = None,
    flashes: FlashTrain | None = None,
    flats: Flats | None = None,
    flux_factor: float | None = None,
) -> Calibrated:
    """Keep the frames as they are before any later step changes them."""
    return Calibrated(
        frames,
        slopes=slopes,
        fitter=fitter,
        stims=stims,
        latents=latents,
        flashes=flashes,
        flats=flats,
        flux_factor=flux_factor,
    )
