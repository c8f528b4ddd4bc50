from copy import copy

import numpy as np
import pytest
from scipy.stats import norm

from mipscore.analysis.vetting.injection import Recovery, inject_jumps
from mipscore.errors import Cancelled, InputError
from mipscore.ramps.fitting.block import RampBlock
from mipscore.ramps.slopes import RampFitter
from support.vetting import quiet_scan, reduced, usual_scan


def test_recovery_in_a_random_walk_follows_the_gaussian_integral():
    """With no read noise the differences are independent, so a step of size s has significance s/σ ± 1."""
    fitter = reduced(quiet_scan(), jumps={"readout_threshold": 0, "upward_bonus": 0}).calibrated.fitter

    class Walking(RampFitter):
        def block(self, dces):
            part = self.part(dces)
            dces = part.dces
            shape = (32, len(dces) * len(part.pixels))
            reads = np.random.default_rng(dces[0] + 100).normal(0, 20, shape).cumsum(axis=0).astype(np.float32)
            noise = (np.full(shape[1], variance, np.float32) for variance in (0, 400, 0))
            return RampBlock(reads, np.zeros(shape, np.uint8), np.zeros(shape, np.uint8), *noise)

    recovery = inject_jumps(Walking(quiet_scan(), None, None, fitter.jumps, fitter.slopes), largest=160, trials=1500)
    sigma = 20 * np.sqrt(31 / 30)
    # A step of significance z passes for a spike if either neighbouring difference falls by over (√2 − 1) z.
    z = np.linspace(4, 14, 1001)[:, None]
    expected = np.trapezoid(norm.pdf(z - recovery.sizes / sigma) * norm.cdf((np.sqrt(2) - 1) * z) ** 2, z, axis=0)
    np.testing.assert_allclose(recovery.fraction, expected, atol=0.04)
    assert recovery.size_at(0.5) == pytest.approx(4 * sigma, rel=0.04)
    assert recovery.injected.mean() == pytest.approx(1500, rel=0.03)
    # A missed step of 10 DN is shared out over 31 differences.
    assert recovery.bias[0] == pytest.approx(10 / 31 / (20 / np.sqrt(31)), rel=0.1)


@pytest.mark.parametrize("band", [70, 160])
def test_a_higher_threshold_needs_larger_jumps_and_the_results_are_untouched(band):
    result = reduced(usual_scan(band))
    slopes = result.calibrated.slopes
    fitter = result.calibrated.fitter
    slope = slopes.slope.copy()
    jumps = slopes.jumps.copy()
    usual = inject_jumps(fitter, trials=300)
    wary = inject_jumps(reduced(usual_scan(band), jumps={"threshold": 7}).calibrated.fitter, trials=300)
    assert usual.fraction[0] < 0.1
    assert usual.fraction[-1] > 0.95
    assert wary.size_at(0.5) / usual.size_at(0.5) == pytest.approx(6.3 / 3.3, rel=0.15)
    for each in (slopes, fitter.fit_all()):
        np.testing.assert_array_equal(each.slope, slope)
        np.testing.assert_array_equal(each.jumps, jumps)


def test_it_can_be_cancelled():
    def progress(_):
        raise Cancelled

    with pytest.raises(Cancelled):
        inject_jumps(reduced(usual_scan()).calibrated.fitter, progress=progress)


def test_ramps_with_no_usable_read_are_refused():
    fitter = reduced(quiet_scan()).calibrated.fitter

    def saturated(dces):
        reads, read_flags = fitter.corrector(dces)
        return reads, np.full_like(read_flags, 5)

    with pytest.raises(InputError, match="enough usable reads"):
        inject_jumps(RampFitter(quiet_scan(), saturated, fitter.noise, fitter.jumps, fitter.slopes))


def test_a_fraction_that_the_curve_never_crosses_has_no_size():
    recovery = Recovery(np.array([10.0, 20, 30]), np.full(3, 10), np.array([2, 4, 8]), np.zeros(3))
    assert recovery.size_at(0.5) == pytest.approx(22.5)
    assert np.isnan([recovery.size_at(0.1), recovery.size_at(0.9)]).all()


def test_a_jump_before_the_mid_dce_reset_does_not_outlast_it():
    fitter = copy(reduced(usual_scan(160)).calibrated.fitter)
    blocks = []
    fit = fitter.fit
    fitter.fit = lambda dces, block=None: blocks.append((dces, block)) or fit(dces, block=block)
    inject_jumps(fitter, largest=1600, trials=20)
    steps = np.hstack([block.reads - fitter.block(dces).reads for dces, block in blocks])
    before = steps[39] > 50
    after = steps[-1] > 50
    assert before.sum() > 50 and after.sum() > 50 and not (before & after).any()
