"""Stim flashes: each one minus its background, and whether it can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from mipscore.instrument.edits import FLASH_ACTIONS, Edit, located, only
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Observation
from mipscore.ramps.slopes import Slopes
from mipscore.robust import nanmedian, robust_std
from mipscore.settings import Switchable, setting

_LONGEST_PAUSE = 10.0
"""s between a background DCE and its flash; after a longer pause the response may have changed."""


class StimSettings(Switchable):
    """Divide by the stim signal, interpolated between flashes, to follow each pixel's changing response."""

    key = "stims"
    title = "Stim flashes"

    interpolation: Literal["line", "spline", "nearest"] = setting(
        "line",
        "Interpolation",
        "The paper's weighted line, the archive's cubic spline, or the nearest flash. "
        "With the step off, each pixel is divided by its median flash.",
    )
    flashes: int = setting(2, "Flashes per side", "How many the line is fitted to.", low=1, high=10)
    corrupt: float = setting(
        10.0,
        "Corrupt beyond",
        "A flash this far from its neighbours, and 5σ too, is not used.",
        unit="%",
        low=0.0,
        high=100.0,
        zero_means="off",
    )
    pointing: float = setting(
        0.5,
        "Background offset",
        "A flash is not used if its background DCE points further away than this.",
        unit="pixels",
        low=0.01,
        high=5.0,
    )


class FlashState(IntEnum):
    GOOD = 0
    NO_BACKGROUND = 1
    BACKGROUND_ELSEWHERE = 2
    NO_SLOPE = 3
    CORRUPT = 4
    EXCLUDED = 5
    OTHER_LEVEL = 6


FLASH_LABELS = {
    FlashState.GOOD: "good",
    FlashState.NO_BACKGROUND: "no background DCE",
    FlashState.BACKGROUND_ELSEWHERE: "background points elsewhere",
    FlashState.NO_SLOPE: "no slope",
    FlashState.CORRUPT: "corrupt",
    FlashState.EXCLUDED: "excluded by hand",
    FlashState.OTHER_LEVEL: "not the standard level",
}


@dataclass(frozen=True, eq=False)
class Flashes:
    """Every stim DCE of an observation, usable or not."""

    dce: np.ndarray
    """(flash,): index of the stim DCE."""
    level: np.ndarray
    """(flash,): commanded brightness over the standard one."""
    signal: np.ndarray
    """(flash, y, x): stim minus background, DN/s; NaN without a background."""
    error: np.ndarray
    state: np.ndarray
    """(flash,): the `FlashState` of the flash as a whole."""
    pixel_state: np.ndarray
    """(flash, y, x): only pixels that are `GOOD` here are used."""
    hit: np.ndarray
    """(flash, y, x): true where the flash or its background had a jump."""

    def __len__(self) -> int:
        return len(self.dce)

    @property
    def good(self) -> np.ndarray:
        return self.pixel_state == FlashState.GOOD


def _background_state(observation: Observation, dce: np.ndarray, settings: StimSettings) -> np.ndarray:
    before = np.maximum(dce - 1, 0)
    stim = observation.dces[dce]
    background = observation.dces[before]
    pause = stim["time"] - background["time"] - background["planes"] * background["read_time"]
    same_exposure = stim["expid"] == background["expid"]
    follows = np.where(same_exposure, stim["dcenum"] == background["dcenum"] + 1, stim["dcenum"] == 0)
    present = (dce > 0) & ~background["stim"] & (stim["aorkey"] == background["aorkey"]) & follows
    # Written so that an unknown pointing, as in a dark sequence, does not count as a different one.
    moved = observation.pointing.separation(dce, before) > settings.pointing * observation.array.pixel_size
    if observation.mode in ("sed", "total_power"):
        moved |= np.abs(stim["csm_pred"] - background["csm_pred"]) > 5
    state = np.where(moved & (observation.mode != "dark"), FlashState.BACKGROUND_ELSEWHERE, FlashState.GOOD)
    return np.where(present & (pause < _LONGEST_PAUSE), state, FlashState.NO_BACKGROUND).astype(np.uint8)


def _against_neighbours(signal: np.ndarray) -> np.ndarray:
    """Each flash over the median of the five nearest, minus 1."""
    first = np.clip(np.arange(len(signal)) - 2, 0, max(len(signal) - 5, 0))
    nearest = signal[first + np.arange(min(5, len(signal)))[:, None]]
    return signal / nanmedian(nearest, axis=0) - 1


def _find_corrupt(signal: np.ndarray, error: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Of one AOR's flashes (flash, pixel): those that are wrong across the array, and those wrong in one pixel."""
    deviation = _against_neighbours(signal)
    overall = nanmedian(deviation, axis=1)
    whole = np.abs(overall) > np.fmax(tolerance, 5 * robust_std(overall) if len(signal) > 6 else 0)
    scatter = np.hypot(error / signal, np.nan_to_num(robust_std(deviation)))
    return whole, np.abs(deviation) > np.fmax(tolerance, 5 * scatter)


def measure_flashes(
    observation: Observation, slopes: Slopes, settings: StimSettings, edits: Iterable[Edit] = ()
) -> Flashes:
    dce = np.flatnonzero(observation.dces["stim"])
    before = np.maximum(dce - 1, 0)
    state = _background_state(observation, dce, settings)
    signal = slopes.slope[dce] - slopes.slope[before]
    signal[state != FlashState.GOOD] = np.nan
    error = np.hypot(slopes.error[dce], slopes.error[before])
    mask = slopes.mask[dce] | slopes.mask[before]
    level = observation.dces["stim_level"][dce] / standard_level(observation)
    state[(state == FlashState.GOOD) & (np.abs(level - 1) > 0.01)] = FlashState.OTHER_LEVEL

    pixel_state = np.select(
        [np.isnan(signal), mask & Flag.HAND_DROPPED.value > 0, signal <= 0],
        [FlashState.NO_SLOPE, FlashState.EXCLUDED, FlashState.CORRUPT],
        FlashState.GOOD,
    ).astype(np.uint8)
    usable = state == FlashState.GOOD
    if settings.corrupt:
        for aorkey in np.unique(observation.dces["aorkey"][dce]):
            own = np.flatnonzero(usable & (observation.dces["aorkey"][dce] == aorkey))
            if len(own) >= 3:
                trusted = np.where(pixel_state[own] == FlashState.GOOD, signal[own], np.nan).reshape(len(own), -1)
                whole, single = _find_corrupt(trusted, error[own].reshape(len(own), -1), settings.corrupt / 100)
                state[own[whole]] = FlashState.CORRUPT
                pixel_state[own] = np.where(
                    single.reshape(-1, *observation.shape), FlashState.CORRUPT, pixel_state[own]
                )
    # A lamp that did not light leaves noise about zero.
    failed = (pixel_state == FlashState.CORRUPT)[:, ~observation.dead].mean(axis=1) > 0.3
    state[usable & failed] = FlashState.CORRUPT
    pixel_state = np.where((state != FlashState.GOOD)[:, None, None], state[:, None, None], pixel_state)

    for index, edit in located(only(edits, FLASH_ACTIONS), observation):
        for flash in np.flatnonzero(usable & (dce == index)):
            where = (flash, *(edit.pixel or ()))
            wanted = FlashState.EXCLUDED if edit.action == "exclude_flash" else FlashState.GOOD
            pixel_state[where] = np.where(signal[where] > 0, wanted, pixel_state[where])
            if edit.pixel is None:
                state[flash] = wanted
    return Flashes(
        dce=dce,
        level=level,
        signal=signal,
        error=error,
        state=state,
        pixel_state=pixel_state,
        hit=mask & Flag.JUMP.value > 0,
    )


def standard_level(observation: Observation) -> float:
    """The commonest commanded brightness, or of equally common ones that nearest to 1."""
    levels, counts = np.unique(observation.dces["stim_level"][observation.dces["stim"]], return_counts=True)
    common = levels[counts >= 0.6 * counts.max(initial=0)]
    return float(common[np.argmin(np.abs(common - 1))]) if len(common) else 1.0
