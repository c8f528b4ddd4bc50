import numpy as np
import pytest

from mipscore.analysis.vetting.candidates import BINS, EDGES, Candidates
from mipscore.analysis.vetting.suspects import find_suspects
from mipscore.instrument.flags import JumpKind
from support.vetting import quiet_scan, reduced, usual_scan


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_pure_noise_follows_the_expected_curve(method):
    result = reduced(quiet_scan(), slopes={"method": method}, jumps={"threshold": 8, "bend": 0})
    candidates = find_suspects(result).candidates
    assert candidates.total == pytest.approx(30 * result.sky.usable.sum(), rel=1e-3)
    assert candidates.expected.sum() == pytest.approx(candidates.total)
    for sigma in (-2.4, -1, 1, 2.4):
        found, expected = candidates.beyond(sigma)
        assert found == pytest.approx(expected, rel=0.1)


def test_the_tail_past_the_threshold_is_the_jumps_that_were_found():
    result = reduced(usual_scan(), jumps={"upward_bonus": 0})
    jumps = result.calibrated.slopes.jumps
    jumps = jumps[(jumps["kind"] == JumpKind.JUMP) & result.sky.overlaps.used[jumps["dce"]]]
    found, expected = find_suspects(result).candidates.beyond(4.0)
    assert found == pytest.approx(np.count_nonzero(jumps["sigma"] > 4), abs=2)
    assert found > 50 * expected


def test_candidates_off_the_scale_still_count():
    tally = np.zeros(BINS, int)
    tally[[0, BINS // 2, -1]] = 3, 1000, 7
    candidates = Candidates(tally)
    assert candidates.counts[np.searchsorted(EDGES, 0.1) - 1] == 1000
    assert candidates.beyond(3.0) == pytest.approx((7, 1010 * 0.00135), rel=1e-3)
    assert candidates.beyond(-3.0)[0] == 3


def test_the_noise_fraction_is_the_part_of_candidates_that_are_not_hits():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=2_000_000)
    hits = rng.uniform(0, 20, 60_000)
    candidates = Candidates(np.bincount(np.digitize(np.concatenate([noise, hits]), EDGES), minlength=BINS))
    sigma = np.array([2.9, 3.3, 3.7])
    noisy, real = (np.sum(np.abs(each[:, None] - sigma) < 0.3, axis=0) for each in (noise, hits))
    np.testing.assert_allclose(candidates.noise_fraction(sigma), noisy / (noisy + real), atol=0.03)
