"""Divide by the flat or the illumination correction, and convert to MJy/sr."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import CalibrationFile, Frames, Observation
from mipscore.io.calibration_files import parse_calibration_name
from mipscore.parallel import Progress
from mipscore.robust import divide
from mipscore.settings import Settings, setting
from mipscore.spill import new_cube, over_frames
from mipscore.step import Notify, step


@dataclass(frozen=True, eq=False)
class Flats:
    """Indexed by DCE, it gives that DCE's flat (y, x), which is NaN where it is unusable."""

    planes: np.ndarray
    plane_of: np.ndarray
    unmatched: int = 0
    """DCEs whose mirror position has no plane."""

    @classmethod
    def same(cls, flat: np.ndarray, count: int) -> "Flats":
        """One flat (y, x) for all `count` DCEs."""
        return cls(flat[None], np.zeros(count, int))

    def __getitem__(self, dce: int | slice | np.ndarray) -> np.ndarray:
        return self.planes[self.plane_of[dce]]


class FluxSettings(Settings):
    """Convert to MJy/sr."""

    key = "flux"
    title = "Flux factor"

    factor: float = setting(
        0.0,
        "Factor",
        "MJy/sr per stim unit, or per DN/s at 24 µm. Automatic is the FLUXCONV file's value, or else the flight one: "
        "0.0454 at 24 µm, 702 at 70 µm, 2894 in its fine scale, and 41.7 at 160 µm.",
        low=0.0,
        high=100000.0,
        zero_means="automatic",
    )


def flux_factor(observation: Observation, settings: FluxSettings) -> tuple[float, str]:
    """The factor, and where it comes from."""
    if settings.factor:
        return settings.factor, "as set"
    file = observation.calibration.get("FLUXCONV")
    if file is None:
        return observation.array.flux_factor, "the flight value"
    # Other kinds of file serve both scales, but the two factors are four times apart.
    if observation.array.fine and (parse_calibration_name(Path(file.path).name) or ("",))[-1] != "fine":
        return observation.array.flux_factor, "the flight value, as the FLUXCONV file is not named for the fine scale"
    return factor_in(file), "from the FLUXCONV file"


def factor_in(file: CalibrationFile) -> float:
    factor = file.cards.get("FLUXCONV")
    if isinstance(factor, str | bool | None) or not 0 < factor < np.inf:
        raise InputError(f"{file.path}: needs a card FLUXCONV with a positive number")
    return float(factor)


def to_surface_brightness(frames: Frames, flat: np.ndarray | None, factor: float) -> Frames:
    """frames / flat × factor, flagging the pixels that this leaves without a value."""
    scale = np.float32(factor) if flat is None else divide(np.float32(factor), flat).astype(np.float32, copy=False)
    sci = frames.sci * scale
    empty = ~np.isfinite(sci)
    explained = frames.mask & (Flag.DEAD | Flag.STIM | Flag.NO_SLOPE | Flag.HAND_DROPPED).value > 0
    err = frames.err * scale
    sci[empty] = err[empty] = np.nan
    mask = frames.mask.copy()
    mask[empty & ~explained] |= np.uint16(Flag.UNCALIBRATED)
    return Frames(sci, err, mask)


@step(None, "flux_factor", uses=("FLUXCONV",))
def choose_flux_factor(observation: Observation, settings: FluxSettings, note: Notify) -> float:
    """MJy/sr per stim unit, or per DN/s at 24 µm."""
    factor, origin = flux_factor(observation, settings)
    note(f"{factor:g} MJy/sr per {'stim unit' if observation.array.is_ge else 'DN/s'}; {origin}", about=FluxSettings)
    return factor


@step(FluxSettings, "frames")
def convert_to_surface_brightness(
    frames: Frames, flux_factor: float, progress: Progress, flats: Flats | None = None
) -> Frames:
    """Divide each frame by its flat, and multiply it by the flux factor.

    Parameters
    ----------
    frames
        (DCE, y, x), in stim units, or in DN/s at 24 µm.
    flux_factor
        MJy/sr for one of that unit.

    Returns
    -------
    Frames
        In MJy/sr.
    """
    given = frames.sci, frames.err, frames.mask
    sci, err, mask = (new_cube(cube.shape, cube.dtype) for cube in given)

    def work(rows: slice) -> None:
        part = to_surface_brightness(
            Frames(*(cube[rows] for cube in given)), flats[rows] if flats else None, flux_factor
        )
        sci[rows] = part.sci
        err[rows] = part.err
        mask[rows] = part.mask

    over_frames(work, *given, sci, err, mask, progress=progress)
    return Frames(sci, err, mask)
