"""Raw 70 and 160 µm reads to corrected ramps: rejected reads, electronic nonlinearity and stim latents."""

from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.instrument.observation import MISSING, Observation
from mipscore.ramps.fitting.block import USED
from mipscore.ramps.saturation import flag_saturation
from mipscore.ramps.settings import LineariseSettings, RejectSettings
from mipscore.step import Notify, step
from mipscore.vectors import LANES, load_padded, store_padded, where

ADC_LEVELS = 65536
_MISSING = int(ReadFlag.MISSING)
_LOW = int(ReadFlag.LOW)
_SATURATED = int(ReadFlag.SATURATED)


@dataclass(frozen=True, eq=False)
class Decays:
    """Exponential signals, left by stim flashes, to take out of the ramps."""

    level: np.ndarray
    """(term, flash, y, x): DN/s as each flash ends, with what earlier ones left."""
    tau: np.ndarray
    """(term, y, x), s."""
    flash: np.ndarray
    """(DCE,): the latest flash that ended before each DCE."""
    elapsed: np.ndarray
    """(DCE,): s since then; infinite if there was none."""


def scheduled_flags(dces: np.ndarray, planes: int, settings: RejectSettings) -> np.ndarray:
    """(DCE, plane): the fates that follow from each DCE's timing alone."""
    plane = np.arange(planes)
    read_flags = np.zeros((len(dces), planes), np.uint8)
    # The settings count single reads, and a coadded plane goes if any of its reads would.
    size = dces["coadded"][:, None]
    reset = dces["reset_after"][:, None]
    first = plane * size
    outside = (first < settings.stim_first - 1) | (first + size > settings.stim_last)
    read_flags[dces["stim"][:, None] & outside] = ReadFlag.STIM_WINDOW
    if settings.enabled:
        read_flags[(reset > 0) & (plane >= reset) & ((plane - reset) * size < max(settings.after_reset, 1))] = (
            ReadFlag.RESET
        )
        read_flags[first < settings.first_reads] = ReadFlag.RESET
    read_flags[plane >= dces["planes"][:, None]] = ReadFlag.ABSENT
    return read_flags


@kernel(fastmath={"contract"})
def _convert(
    raw: np.ndarray,
    dces: np.ndarray,
    live: np.ndarray,
    scheduled: np.ndarray,
    low: int,
    high: np.ndarray,
    interval: np.ndarray,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    n = raw.shape[1]
    pixels = len(live)
    reads = np.empty((n, len(dces) * pixels), np.float32)
    read_flags = np.empty((n, len(dces) * pixels), np.uint8)
    values = np.empty(pixels, np.uint16)
    for d in range(len(dces)):
        for k in range(n):
            plane = raw[dces[d], k]
            read_flag = scheduled[dces[d], k]
            row = reads[k, d * pixels : (d + 1) * pixels]
            flag_row = read_flags[k, d * pixels : (d + 1) * pixels]
            for p in range(pixels):
                value = plane[live[p]]
                values[p] = value
                piece = interval[value]
                row[p] = table[piece, p, 0] + table[piece, p, 1] * np.float32(value)
            for p in range(pixels):
                value = values[p]
                own = _SATURATED if value > high[p] else _MISSING if value == MISSING else _LOW if value < low else USED
                flag_row[p] = own if read_flag == USED else read_flag
    return reads, read_flags


@kernel()
def _subtract_decay(reads: np.ndarray, total: np.ndarray, remaining: np.ndarray, reset: np.ndarray) -> None:
    """Subtract total × (1 − remainingᵏ) from read k: the integral of an exponential. A reset starts it afresh."""
    for first in range(0, reads.shape[1], LANES):
        start = left = load_padded(total, first)
        ratio = load_padded(remaining, first)
        restart = load_padded(reset, first)
        for k in range(1, len(reads)):
            start = where(restart == k, left, start)
            left = left * ratio
            store_padded(load_padded(reads, k, first) - (start - left), reads, k, first)


def _lookup_table(observation: Observation, live: np.ndarray, *, linearise: bool) -> tuple[np.ndarray, np.ndarray]:
    """The piece of the table that each ADC level falls in, and (piece, pixel, 2): corrected = a + b × raw."""
    nodes = np.array([0.0, ADC_LEVELS])
    added = np.zeros((2, len(live)))
    if linearise and (enl := observation.calibration.get("ENL")):
        nodes = enl.extensions["NODES"].astype(float).ravel()
        added = np.nan_to_num(enl.data.reshape(len(nodes), -1)[:, live])
    gradient = np.diff(added, axis=0) / np.diff(nodes)[:, None]
    table = np.stack([added[:-1] - gradient * nodes[:-1, None], 1 + gradient], axis=-1)
    piece = np.clip(np.searchsorted(nodes, np.arange(ADC_LEVELS), side="right") - 1, 0, len(nodes) - 2)
    return piece.astype(np.uint16), np.ascontiguousarray(table, np.float32)


class GeCorrector:
    """A `Corrector` for the Ge arrays."""

    def __init__(
        self, observation: Observation, reject: RejectSettings, linearise: LineariseSettings, latents: Decays | None
    ) -> None:
        self._dces = observation.dces
        self._latents = latents
        self._raw = observation.reads.reshape(*observation.reads.shape[:2], -1)
        self._raw.flags.writeable = False
        self._live = np.flatnonzero(~observation.dead).astype(np.uint32)
        self._scheduled = scheduled_flags(observation.dces, self._raw.shape[1], reject)
        self._low = reject.low if reject.enabled else 0
        self._high = np.full(len(self._live), reject.high if reject.enabled else ADC_LEVELS, np.int32)
        if reject.enabled and (sat := observation.calibration.get("SAT")):
            levels = sat.data.ravel()[self._live]
            self._high = np.fmin(self._high, np.where(levels > 0, levels, np.nan)).astype(np.int32)
        self._plateau = ADC_LEVELS / 2 if reject.enabled and reject.plateaus else np.inf
        self._table = _lookup_table(observation, self._live, linearise=linearise.enabled)

    def subtracting(self, latents: Decays) -> "GeCorrector":
        other = copy(self)
        other._latents = latents
        return other

    def __call__(self, dces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reads, read_flags = _convert(self._raw, dces, self._live, self._scheduled, self._low, self._high, *self._table)
        flag_saturation(reads, read_flags, self._plateau)
        if (latents := self._latents) is not None:
            reset = np.repeat(self._dces["reset_after"][dces].astype(np.int32), len(self._live))
            read_times, which = np.unique(self._dces["read_time"][dces], return_inverse=True)
            for level, tau in zip(latents.level, latents.tau, strict=True):
                tau = tau.take(self._live)
                start = level[latents.flash[dces]].reshape(len(dces), -1).take(self._live, axis=1)
                faded = np.exp(-np.minimum(latents.elapsed[dces, None] / tau, 40).astype(np.float32))
                remaining = np.exp(-read_times[:, None] / tau).astype(np.float32)[which]
                _subtract_decay(reads, ((start * tau).astype(np.float32) * faded).ravel(), remaining.ravel(), reset)
        return reads, read_flags


@step(RejectSettings, uses=("PMASK", "SAT"))
def note_read_limits(observation: Observation, note: Notify) -> None:
    """Say what stands in for the PMASK and SAT files. `correct_reads` does the rejecting."""
    detectors = observation.dead[::2] if observation.band == 160 else observation.dead
    instead = {
        "PMASK": f"{detectors.sum()} dead pixels found from the data",
        "SAT": "the high limit holds for all pixels",
    }
    missing = [kind for kind in instead if kind not in observation.calibration]
    text = "; ".join(f"no {kind} file, so {instead[kind]}" for kind in missing)
    note(text, "estimated" if "PMASK" in missing else "done")


@step(LineariseSettings, "corrector", uses=("ENL", "SAT"), even_if_off=True)
def correct_reads(
    observation: Observation, reject: RejectSettings, settings: LineariseSettings, note: Notify
) -> GeCorrector:
    """Reject bad reads and correct the electronic nonlinearity, in one pass whenever ramps are fitted.

    Returns
    -------
    GeCorrector
        From the indices of some DCEs to their reads (read, ramp) in DN, and each read's flag.
    """
    if enl := observation.calibration.get("ENL"):
        note(Path(enl.path).name)
    else:
        note("no ENL file", "skipped")
    return GeCorrector(observation, reject, settings, None)
