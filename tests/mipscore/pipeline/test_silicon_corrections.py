"""Each 24 µm correction removes its artifact, and switching it off brings that back at the paper's size."""

from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.instrument.flags import Flag, ReadFlag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps.silicon.reads import SiCorrections, coupled_signal
from mipscore.simulate import parameters
from mipscore.simulate.parameters import IDEAL_SI, Sky
from support.simulated import simulated

MJY_PER_DN = 0.0454 / 0.524288
"""For one DN per read."""
BLANK = slice(-30, None)
"""Rows that the source does not reach."""
both_readouts = pytest.mark.parametrize("readout", ["raw", "sur"])


class Bench:
    """A sky of 20 MJy/sr, seen by a detector that has only the given effects, and enough noise to dither its ADC."""

    def __init__(self, readout, seconds=4, dces=2, background=20.0, sources=(), **effects):
        sky = Sky(kind="blank", stars=0, background=background, sources=sources)
        si = replace(IDEAL_SI, **{"read_noise": 3.0} | effects)
        plan = parameters.ObservingPlan(legs=1, leg_dces=dces, dce_seconds=seconds)
        self.folder = simulated(band=24, mode="photometry", readout=readout, sky=sky, plan=plan, si=si)
        self.reduction = Reduction(mipscore.load(self.folder))
        self.plan = Plan.default(self.reduction.observation).changed("droop", enabled="droop" in effects)
        self.plan = self.plan.changed("latents", enabled="latent" in effects)

    def frames(self, step="flux", **values):
        return self.reduction.calibrate(self.plan.changed(step, **values)).frames

    def sci(self, step="flux", **values):
        return self.frames(step, **values).sci[1]

    def coadded(self, step, **values):
        """As `sci`, but after the steps that need the other frames."""
        return self.reduction.run(self.plan.changed(step, **values)).sky.frames.sci[1]


@both_readouts
def test_droop_adds_a_third_of_the_mean(readout):
    bench = Bench(readout, droop=0.33)
    assert bench.sci().mean() == pytest.approx(20, abs=0.01)
    assert bench.sci("droop", enabled=False).mean() == pytest.approx(20 * 1.33, abs=0.01)


@both_readouts
def test_pixels_that_collect_no_light_cause_no_droop(readout):
    # Taken for typical pixels, these would cost 20 × 800 / 128² × 0.33 / 1.33 = 0.24 MJy/sr.
    assert np.nanmean(Bench(readout, droop=0.33, dead_pixels=800).sci()) == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize("stuck_at", [0.0, 1e4, np.nan])
def test_a_stuck_readout_is_taken_for_a_typical_pixel(stuck_at):
    image = np.full((8, 8), 133.0)
    dead = np.eye(8, dtype=bool)
    image[dead] = stuck_at
    np.testing.assert_allclose(coupled_signal(image, ~dead, np.nonzero(dead), SiCorrections(droop=0.33)), 33, rtol=1e-6)


@both_readouts
def test_rowdroop_adds_a_percent_of_a_rows_mean_and_is_off_by_default(readout):
    bench = Bench(readout, sources=((0, 0, 0.5),), rowdroop=7.6e-5)
    corrected = bench.sci("rowdroop", enabled=True)
    np.testing.assert_allclose(corrected[:, :30].mean(axis=1), 20, atol=0.05)
    np.testing.assert_allclose((bench.sci() - corrected)[:, 0] / corrected.mean(axis=1), 7.6e-5 * 128, rtol=0.03)


@both_readouts
def test_the_dark_adds_its_current(readout):
    bench = Bench(readout, dark=1.45)
    assert bench.sci().mean() == pytest.approx(20, abs=0.005)
    assert bench.sci("dark", enabled=False).mean() - 20 == pytest.approx(1.45 * 0.0454, abs=0.005)


@both_readouts
def test_a_low_second_read_steepens_the_bottom_rows(readout):
    bench = Bench(readout, read2=-60.0)
    if readout == "raw":
        # The paper's fit, with nothing measured: measuring finds the low read, and rejects it.
        bench.plan = bench.plan.changed("jumps", enabled=False).changed("slopes", method="paper")
        assert bench.sci("read2", enabled=False)[0].mean() == pytest.approx(20, abs=0.02)
        bench.plan = bench.plan.changed("noise", source="given", white=3.0)
    assert bench.sci()[0].mean() == pytest.approx(20, abs=0.02)
    # An offset δ in the first of N = 7 reads changes the slope by −6δ / (N (N + 1)).
    assert bench.sci("read2", enabled=False)[0].mean() - 20 == pytest.approx(6 * 60 / 56 * MJY_PER_DN, rel=0.05)


@both_readouts
def test_nonlinearity_costs_ten_to_fifteen_percent_at_full_well(readout):
    bench = Bench(readout, seconds=10, background=270.0, nonlinearity=1.75e-6)
    assert bench.sci().mean() == pytest.approx(270, rel=1e-3)
    assert 0.10 < 1 - bench.sci("linearise", enabled=False).mean() / 270 < 0.15


def test_mirror_spots_need_the_flat_of_their_own_position():
    bench = Bench("sur", dces=7, spot_depth=0.18)
    assert bench.sci().min() > 20 * 0.98
    for values in ({"enabled": False}, {"by_mirror": False}):
        assert 0.15 < 1 - bench.sci("flat", **values).min() / 20 < 0.20


@both_readouts
def test_a_source_leaves_a_percent_after_five_seconds(readout):
    bench = Bench(readout, seconds=10, dces=3, sources=((0, 0, 0.2),), latent=0.01)
    kept, removed = (bench.frames("latents", enabled=on, source="paper").sci - 20 for on in (False, True))
    star = kept[1] > 30
    # The next DCE is fitted from 1.6 to 11 s after this one ends.
    assert kept[2][star].sum() / kept[1][star].sum() == pytest.approx(0.01 * np.exp((5 - 6.3) / 12), rel=0.05)
    assert abs(removed[2][star].sum() / kept[1][star].sum()) < 3e-4


def test_the_latent_of_an_overexposed_core_is_covered_by_its_error():
    frames = Bench("sur", seconds=10, dces=3, sources=((0, 0, 8.0),), latent=0.01).frames("latents", source="paper")
    core = np.isnan(frames.sci[1])
    assert (frames.mask[1][core] == Flag.SATURATED | Flag.NO_SLOPE).all()
    assert frames.sci[1][~core].min() > 19
    assert np.abs(frames.sci[2] - 20)[core].max() > 5
    assert (np.abs(frames.sci[2] - 20) / frames.err[2])[core].max() < 2


def test_the_first_difference_recovers_a_saturated_star():
    bench, true = (Bench("sur", seconds=seconds, sources=((0, 0, 0.8),), nonlinearity=1.75e-6) for seconds in (30, 3))
    peak = np.unravel_index(true.sci().argmax(), (128, 128))
    assert bench.frames().mask[1][peak] == Flag.SATURATED | Flag.FIRST_DIFFERENCE
    assert bench.sci()[peak] == pytest.approx(true.sci()[peak], rel=0.003)
    assert bench.sci("saturation", enabled=False)[peak] < 0.1 * true.sci()[peak]
    # The paper's choice: q (1 + 2) reads × the rate is lost.
    lost = 1.75e-6 * 3 * true.sci()[peak] / MJY_PER_DN
    assert 1 - bench.sci("saturation", linearise=False)[peak] / true.sci()[peak] == pytest.approx(lost, rel=0.25)


@pytest.mark.parametrize(
    ("readout", "step", "name"), [("sur", "saturation", "recover_early"), ("raw", "reject", "keep_reset")]
)
def test_a_core_that_is_full_by_the_third_read_is_recovered(readout, step, name):
    effects = {"nonlinearity": 1.75e-6, "droop": 0.33, "read2": -60.0, "dark": 1.45, "reset_signature": 120.0}
    bright, faint = (Bench(readout, sources=((0, 0, flux),), **effects) for flux in (6.0, 0.6))
    core = np.isnan(bright.sci(step, **{name: False}))
    frames = bright.frames()
    assert core.sum() >= 2
    np.testing.assert_allclose(frames.sci[1][core] - 20, 10 * (faint.sci()[core] - 20), rtol=0.015)
    assert (frames.mask[1][core] & Flag.SATURATED).all()
    assert not bright.reduction.run(bright.plan).warnings


def test_sur_frames_come_out_the_same_together_and_one_by_one():
    bench = Bench("sur", dces=5, sources=((0, 0, 6.0),), nonlinearity=1.75e-6, droop=0.33)
    fitter = bench.reduction.preview_fitter(bench.plan, 0)
    slopes = fitter.fit_all()
    assert (slopes.mask & Flag.FIRST_DIFFERENCE).any(axis=(1, 2)).sum() >= 3
    for dce, one in enumerate(map(fitter.fit, range(len(slopes.slope)))):
        together = slopes.slope[dce], slopes.error[dce], slopes.mask[dce]
        np.testing.assert_array_equal(together, (one.slope, one.error, one.mask))


def test_a_hit_in_the_first_difference_is_not_taken_for_saturation():
    bench = Bench("sur", seconds=10, droop=0.33, hit_rate=2e-3, hit_size=(4000.0, 9000.0))
    frames = bench.frames()
    assert not (frames.mask[1] & Flag.SATURATED).any()
    assert np.median(frames.sci[1]) > np.median(bench.sci("saturation", drop_early=False)) + 0.05


@both_readouts
def test_a_core_that_is_full_by_the_second_read_gets_a_warning(readout):
    bench = Bench(readout, sources=((0, 0, 15.0),))
    assert any("reads too low" in each for each in bench.reduction.run(bench.plan).warnings)


@pytest.mark.parametrize(("seconds", "threshold"), [(30, 1000), (10, 1000 * 59 / 19)])
def test_without_satthdif_the_threshold_scales_from_thirty_seconds(seconds, threshold):
    bench = Bench("sur", seconds=seconds)
    detail = inspect_dce(bench.reduction, bench.plan.changed("saturation", from_header=False), 1)
    assert detail.saturation_threshold == pytest.approx(threshold)


@both_readouts
def test_saturated_ramps_still_count_towards_droop(readout):
    bench = Bench(readout, seconds=10, sources=((0, 0, 3.0),), droop=0.33, read_noise=12.0)
    assert bench.sci()[BLANK].mean() == pytest.approx(20, abs=0.01)
    assert bench.sci("droop", extrapolate=False)[BLANK].mean() > 20.15


def test_first_dces_read_low_and_are_left_out():
    bench = Bench("raw", first_dce_loss=0.12)
    frames = bench.frames()
    assert frames.sci.mean(axis=(1, 2)) == pytest.approx([20 * 0.88, 20], abs=0.02)
    assert (frames.mask[:, 0, 0] & Flag.LEFT_OUT > 0).tolist() == [True, False]
    assert not bench.frames("first_dces", enabled=False).mask[0, 0, 0] & Flag.LEFT_OUT
    read_flags = inspect_dce(bench.reduction, bench.plan, 0).ramp(60, 60).read_flags
    assert read_flags[:4].tolist() == [ReadFlag.BIAS_BOOST, ReadFlag.BIAS_BOOST, ReadFlag.RESET, ReadFlag.USED]


def test_jailbars_are_levelled():
    bench = Bench("sur", dces=8, sources=((0, 0, 0.5),), jailbars=10.0)
    barred = bench.sci()[BLANK].reshape(-1, 4).mean(axis=0)
    levelled = bench.coadded("jailbars", enabled=True)[BLANK].reshape(-1, 4).mean(axis=0)
    assert np.ptp(barred) == pytest.approx(10 * 0.0454, rel=0.05)
    np.testing.assert_allclose(levelled, 20, atol=0.03)


def test_self_calibration_stands_in_for_a_missing_flat_and_spares_the_star():
    bench = Bench("sur", dces=11, sources=((0, 0, 0.1),), flat_spread=0.02)
    flattened = bench.sci()
    bench.plan = bench.plan.changed("flat", enabled=False)
    calibrated = bench.coadded("self_calibration", enabled=True)
    star = flattened > 25
    assert bench.sci()[BLANK].std() > 0.2 > 0.08 > calibrated[BLANK].std()
    assert calibrated[star].sum() == pytest.approx(flattened[star].sum(), rel=0.003)


@pytest.mark.parametrize("effect", [{"droop": 0.33}, {"nonlinearity": 1.75e-6}])
def test_the_implied_ramp_of_a_sur_frame_is_the_ramp_that_was_taken(effect):
    effects = effect | {"read2": -60.0, "dark": 1.45, "background": 200.0}
    raw, sur = (Bench(readout, **effects) for readout in ("raw", "sur"))
    taken, implied = (inspect_dce(bench.reduction, bench.plan, 1).ramp(3, 60) for bench in (raw, sur))
    assert implied.implied
    assert not taken.implied
    np.testing.assert_allclose(implied.raw - implied.raw.mean(), taken.raw - taken.raw.mean(), atol=12)
    assert implied.slope == sur.reduction.calibrate(sur.plan).slopes.slope[1, 3, 60]
