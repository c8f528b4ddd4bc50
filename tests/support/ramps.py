"""Ramps with known slopes and hits, and stcal's fitters as peers."""

import warnings
from dataclasses import dataclass

import numpy as np

READ_TIME = 0.131072
GAIN = 7.1
READ_NOISE = 15.0


@dataclass
class Ramps:
    reads: np.ndarray
    hits: np.ndarray
    """DN, at the first read after each hit."""


def make_ramps(count, n=80, rate=500.0, hit_interval=None, read_noise=READ_NOISE, walk=0.0, zero=3000.0, seed=0):
    """Poisson ramps in DN, with a hit every `hit_interval` s, log-uniform from 10 to 3000 DN."""
    rng = np.random.default_rng(seed)
    steps = rng.poisson(rate * READ_TIME * GAIN, (n, count)) / GAIN
    if walk:
        steps += rng.normal(0, walk, steps.shape)
    hits = np.zeros(steps.shape)
    if hit_interval:
        struck = rng.random(steps.shape) < READ_TIME / hit_interval
        struck[0] = False
        hits[struck] = np.exp(rng.uniform(np.log(10), np.log(3000), struck.sum()))
    steps[0] = 0
    reads = zero + np.cumsum(steps + hits, axis=0) + rng.normal(0, read_noise, steps.shape)
    return Ramps(reads.astype(np.float32), hits)


def flicker(n, count, index=1.0, seed=0):
    """(n, count) of noise whose power falls as frequency^−index, cut from a far longer series; rms 1 in a ramp."""
    frequency = np.fft.rfftfreq(16 * n)[1:, None]
    rng = np.random.default_rng(seed)
    spectrum = rng.normal(size=(len(frequency), count, 2)).view(complex)[..., 0] * frequency ** (-index / 2)
    series = np.fft.irfft(np.pad(spectrum, ((1, 0), (0, 0))), axis=0)[:n]
    return series / np.sqrt(series.var(axis=0).mean())


def stcal_fit(reads, algorithm, read_time=READ_TIME, gain=GAIN, read_noise=READ_NOISE, frames=1, skipped=0):
    """Slope, error and jumps of (reads, y, x) ramps by stcal: "LIKELY", or its jump step and then "OLS_C"."""
    from stcal.jump.jump import detect_jumps_data
    from stcal.jump.jump_class import JumpData
    from stcal.ramp_fitting.ramp_fit import ramp_fit_data
    from stcal.ramp_fitting.ramp_fit_class import RampData

    flags = {"GOOD": 0, "DO_NOT_USE": 1, "SATURATED": 2, "JUMP_DET": 4, "CHARGELOSS": 128, "PERSISTENCE": 32}
    flags |= {"NO_GAIN_VALUE": 2**19, "UNRELIABLE_SLOPE": 2**24, "REFERENCE_PIXEL": 2**31}
    data = np.array(reads[None], np.float32)
    shape = data.shape[2:]
    group_dq = np.zeros(data.shape, np.uint8)
    pixel_dq = np.zeros(shape, np.uint32)

    def maps():
        # stcal takes the noise of a difference of two reads, and scales both arrays in place.
        return np.full(shape, read_noise * np.sqrt(2), np.float32), np.full(shape, gain, np.float32)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if algorithm == "OLS_C":
            noise, gains = maps()
            jump = JumpData(gain2d=gains, rnoise2d=noise, dqflags=flags)
            jump.init_arrays_from_arrays(data.copy(), group_dq, pixel_dq)
            jump.nframes = 1
            jump.flag_4_neighbors = False
            jump.max_cores = "1"
            jump.dt_group = np.ones(1)
            jump.n_reads_groupdiff = np.full(1, 2.0)
            group_dq, pixel_dq = detect_jumps_data(jump)[:2]
        ramp = RampData()
        ramp.set_arrays(data, group_dq, pixel_dq, np.zeros(shape, np.float32))
        ramp.set_meta("MIPS", read_time, read_time * (frames + skipped), skipped, frames)
        ramp.algorithm = algorithm
        ramp.set_dqflags(flags)
        ramp.start_row = 0
        ramp.num_rows = shape[0]
        image = ramp_fit_data(ramp, False, *maps(), algorithm, "optimal", "1")[0]
    return image["slope"], image["err"], (ramp.groupdq[0] & flags["JUMP_DET"]) > 0
