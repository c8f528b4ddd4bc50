"""Ge ramps from simulated files to slopes, against what the simulator put in."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps.germanium import Decays, GeCorrector
from mipscore.ramps.settings import LineariseSettings, RejectSettings
from mipscore.simulate.parameters import IDEAL_GE, GeEffects, Sky
from support.simulated import tiny, truth

NOISY = replace(IDEAL_GE, read_noise=18.0, walk_noise=13.0, photon_noise=1.0)
BLANK = Sky(kind="blank", stars=0)


@functools.cache
def opened(band=70, ge=GeEffects(), **changes):  # noqa: B008 (frozen)
    folder = tiny(band, ge=ge, **changes)
    observation = mipscore.load(folder, band)
    return folder, Reduction(observation), Plan.default(observation)


def slopes_of(reduction, plan):
    return reduction.calibrate(plan).slopes


def true_events(folder, observation, name, select=lambda rows: slice(None)):
    """As a set of (DCE, y, x, read), counted from 0."""
    rows = truth(folder, name)
    rows = rows[select(rows)]
    index = {(row["expid"], row["dcenum"]): number for number, row in enumerate(observation.dces)}
    events = {(index[r[0], r[1]], r[3] - 1, r[2] - 1, r[4] - 1) for r in rows.tolist()}
    return {event for event in events if not observation.dead[event[1:3]]}


def found_events(slopes, kind):
    return set(slopes.jumps[slopes.jumps["kind"] == kind][["dce", "y", "x", "read"]].tolist())


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_large_hits_are_found_and_few_jumps_are_false(method):
    folder, reduction, plan = opened()
    observation = reduction.observation
    found = found_events(slopes_of(reduction, plan.changed("slopes", method=method)), JumpKind.JUMP)
    found = {event for event in found if not observation.dces["stim"][event[0]]}
    large = true_events(folder, observation, "HITS", lambda r: (r["DN"] > 300) & (r["READ"] >= 5) & (r["READ"] <= 29))
    assert len(large & found) > 0.93 * len(large) > 500
    assert len(found - true_events(folder, observation, "HITS")) < 0.1 * len(found)


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_spikes_and_readout_jumps_are_told_from_hits(method):
    folder, reduction, plan = opened(ge=replace(NOISY, spike_rate=1e-3, readout_jump_rate=0.3))
    slopes = slopes_of(reduction, plan.changed("slopes", method=method))
    observation = reduction.observation
    for name, kind in (("SPIKES", JumpKind.SPIKE), ("READOUT_JUMPS", JumpKind.READOUT)):
        events = true_events(folder, observation, name, lambda r: (r["READ"] > 3) & (r["READ"] < 30))
        events = {event for event in events if not observation.dces["stim"][event[0]]}
        assert len(events & found_events(slopes, kind)) > 0.9 * len(events) > 100
        assert len(events & found_events(slopes, JumpKind.JUMP)) < 0.05 * len(events)


@pytest.mark.parametrize(("white", "walk"), [(18.0, 13.0), (40.0, 5.0), (8.0, 30.0)])
def test_both_parts_of_each_pixels_noise_are_measured(white, walk):
    folder, reduction, plan = opened(ge=GeEffects(read_noise=white, walk_noise=walk))
    noise = reduction.calibrate(plan).fitter.noise
    live = ~reduction.observation.dead
    measured = np.sqrt(2 * noise.white + noise.walk)[live]
    true = np.sqrt(2 * truth(folder, "READ_NOISE") ** 2 + truth(folder, "WALK_NOISE") ** 2)[live]
    assert np.median(measured / true) == pytest.approx(1, abs=0.03)
    assert np.corrcoef(measured, true)[0, 1] > 0.95
    assert np.sqrt(np.median(noise.white[live])) == pytest.approx(white, abs=2)
    assert np.sqrt(np.median(noise.walk[live])) == pytest.approx(walk, abs=2)


def test_given_noise_overrides_the_measurement():
    _, reduction, plan = opened(ge=NOISY, sky=BLANK)
    errors = [
        np.nanmedian(slopes_of(reduction, plan.changed("noise", source="given", white=w, gain=50)).error)
        for w in (100, 200)
    ]
    assert errors[1] / errors[0] == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("band", [70, 160])
@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_slope_errors_match_the_scatter_on_blank_sky(band, method):
    _, reduction, plan = opened(band, NOISY, sky=BLANK)
    slopes = slopes_of(reduction, plan.changed("slopes", method=method))
    observation = reduction.observation
    slope, error = (cube[~observation.dces["stim"]][:, ~observation.dead] for cube in (slopes.slope, slopes.error))
    assert np.nanstd((slope - np.nanmean(slope)) / error) == pytest.approx(1, abs=0.06)


def test_reads_are_rejected_by_the_schedule():
    _, reduction, plan = opened(160, IDEAL_GE)
    dces = reduction.observation.dces
    (y, x) = np.argwhere(~reduction.observation.dead)[0]
    science = np.argmin(dces["stim"])
    stim = np.argmax(dces["stim"])
    reset = dces["reset_after"][science]
    assert reset > 0
    assert np.flatnonzero(inspect_dce(reduction, plan, science).ramp(y, x).read_flags).tolist() == [
        0,
        *range(reset, reset + 4),
    ]
    assert np.flatnonzero(inspect_dce(reduction, plan, stim).ramp(y, x).read_flags == ReadFlag.USED).tolist() == list(
        range(4, 16)
    )


@pytest.mark.parametrize("band", [70, 160])
def test_a_hit_costs_three_reads_at_70_and_all_until_the_reset_at_160(band):
    _, reduction, plan = opened(band, IDEAL_GE)
    observation = reduction.observation
    dce = np.argmin(observation.dces["stim"])
    pixel = tuple(np.argwhere(~observation.dead)[0])
    reads = observation.reads.copy()
    end = observation.dces["reset_after"][dce] or None
    reads[(dce, slice(6, end), *pixel)] += 900
    ramp = inspect_dce(Reduction(replace(observation, reads=reads)), plan, dce).ramp(*pixel)
    assert np.flatnonzero(ramp.read_flags == ReadFlag.AFTER_HIT).tolist() == list(range(6, 9 if band == 70 else end))
    assert ramp.jumps["dn"] == pytest.approx([900], abs=2)


@pytest.mark.parametrize("read", [0, 42, 44])
def test_a_hit_in_the_reads_after_a_reset_is_found_from_the_level_at_160(read):
    _, reduction, plan = opened(160, NOISY, sky=BLANK)
    observation = reduction.observation
    dce = np.argmin(observation.dces["stim"])
    pixel = tuple(np.argwhere(~observation.dead)[0])
    before = inspect_dce(reduction, plan, dce).ramp(*pixel)
    reads = observation.reads.copy()
    end = 40 if read < 40 else 80
    reads[(dce, slice(read, end), *pixel)] += (600 + 20 * np.arange(end - read)).astype(np.uint16)
    struck = Reduction(replace(observation, reads=reads))
    slopes, unchecked = (slopes_of(struck, plan.changed("jumps", reset_level=on)) for on in (True, False))
    assert abs(slopes.slope[dce][pixel] - before.slope) < 3 * before.error < unchecked.slope[dce][pixel] - before.slope
    (found,) = slopes.jumps[(slopes.jumps["sigma"] > 6) & (slopes.jumps["dce"] == dce)]
    assert (found["read"], found["hand"]) == (1 if read < 40 else 44, False)
    assert np.count_nonzero(np.isin(slopes.jumps["read"], (1, 44))) < 0.003 * slopes.slope.size


def test_the_lookup_table_undoes_the_electronic_nonlinearity():
    _, linear, plan = opened(ge=IDEAL_GE)
    _, bent, _ = opened(ge=replace(IDEAL_GE, nonlinearity=0.05))
    stim = linear.observation.dces["stim"]
    plan = plan.changed("noise", source="given")

    def worst_error(plan):
        return np.nanmax(np.abs(slopes_of(bent, plan).slope / slopes_of(linear, plan).slope - 1)[stim])

    assert worst_error(plan) < 1e-3 < 0.01 < worst_error(plan.changed("linearise", enabled=False))


def test_saturated_ramps_keep_their_slope_or_are_nan_and_never_an_unflagged_zero():
    bright = Sky(kind="blank", stars=0, sources=((0.0, 0.0, 1500.0),))
    _, reduction, plan = opened(ge=replace(IDEAL_GE, saturation=60000.0), sky=bright)
    slopes = slopes_of(reduction, plan)
    saturated = slopes.mask & Flag.SATURATED > 0
    assert np.isnan(slopes.slope[saturated]).any() and np.isfinite(slopes.slope[saturated]).any()
    assert np.nanmin(slopes.slope[saturated]) > 10_000
    np.testing.assert_array_equal(np.isnan(slopes.slope), slopes.mask & (Flag.NO_SLOPE | Flag.DEAD) > 0)


class TestHandEdits:
    @pytest.fixture
    def hit(self):
        """A ramp with one large hit, and a function that edits it."""
        _, reduction, plan = opened()
        slopes = slopes_of(reduction, plan)
        observation = reduction.observation
        alone = np.unique(slopes.jumps[["dce", "y", "x"]], return_index=True, return_counts=True)
        jumps = slopes.jumps[alone[1][alone[2] == 1]]
        wanted = (jumps["dn"] > 1000) & (abs(jumps["read"] - 15) < 4) & ~observation.dces["stim"][jumps["dce"]]
        dce, y, x, read = jumps[wanted & (jumps["kind"] == JumpKind.JUMP)][["dce", "y", "x", "read"]][0].tolist()

        def edited(*edits, **settings):
            made = (Edit.at(action, observation, dce, (y, x), reads) for action, reads in edits)
            changed = plan.with_edits(*made).changed("jumps", **settings)
            after = slopes_of(reduction, changed)
            ramp = inspect_dce(reduction, changed, dce).ramp(y, x)
            assert after.slope[dce, y, x] == ramp.slope
            assert np.count_nonzero(after.mask & Flag.HAND_EDITED) == bool(edits)
            return ramp

        return read, edited

    def test_a_vetoed_jump_is_gone(self, hit):
        read, edited = hit
        assert edited().jumps["read"].tolist() == [read]
        assert read not in edited(("veto_jump", (read, read))).jumps["read"]

    def test_an_added_jump_stays_with_the_search_off(self, hit):
        read, edited = hit
        by_hand = edited(("add_jump", (read, read)), enabled=False)
        assert by_hand.jumps["hand"].tolist() == [True]
        assert by_hand.slope == pytest.approx(edited().slope, abs=0.5)
        assert edited(enabled=False).slope > by_hand.slope + 100

    def test_the_later_of_two_edits_holds(self, hit):
        read, edited = hit
        read_flags = edited(
            ("mask_reads", (2, 6)), ("unmask_reads", (4, 4)), ("unmask_reads", (read + 1, read + 2))
        ).read_flags
        assert np.flatnonzero(read_flags == ReadFlag.HAND_MASKED).tolist() == [2, 3, 5, 6]
        assert np.flatnonzero(read_flags == ReadFlag.AFTER_HIT).tolist() == [read]


def test_the_latent_taken_from_a_ramp_starts_afresh_at_a_reset():
    observation = opened(160)[1].observation
    count = len(observation)
    reset = observation.dces["reset_after"][1]
    interval = observation.dces["read_time"][1]
    images = np.ones((1, *observation.shape))
    decays = Decays(100 * images[None], 5 * images, np.zeros(count, int), np.full(count, 2.0))
    steps = RejectSettings(), LineariseSettings()
    plain, corrected = (GeCorrector(observation, *steps, each)(np.array([1]))[0] for each in (None, decays))
    read = np.arange(len(plain))
    start = np.where(read < reset, 0, reset - 1)
    gathered = 500 * (np.exp(-(2 + start * interval) / 5) - np.exp(-(2 + read * interval) / 5))
    assert reset > 0
    np.testing.assert_allclose((plain - corrected)[:, 0], gathered, atol=0.01)


def test_a_shape_and_an_end_read_that_all_mips_ramps_share_are_taken_out():
    _, reduction, plan = opened(ge=NOISY, sky=BLANK)
    observation = reduction.observation
    clean = reduction.calibrate(plan).slopes
    read = np.arange(observation.reads.shape[1])
    # Even about the middle of the reads that are used, so that it has no slope.
    fault = 45 * np.cos((read - (len(read) - 1) / 2) / 2.2) + 300 * (read == read[-1]) + 50
    faulty = replace(observation, reads=observation.reads + np.rint(fault).astype(np.uint16)[:, None, None])
    science = ~observation.dces["stim"][:, None, None] & ~observation.dead

    def figures(plan):
        slopes = Reduction(faulty).calibrate(plan).slopes
        change = ((slopes.slope - clean.slope) / clean.error)[science]
        return (
            np.mean(slopes.mask[science] & Flag.JUMP.value > 0),
            np.median(slopes.error[science] / clean.error[science]),
            np.median(change),
        )

    jumps, error, change = figures(plan)
    assert jumps < np.mean(clean.mask[science] & Flag.JUMP.value > 0) + 0.01
    assert error == pytest.approx(1, abs=0.05) and abs(change) < 0.2
    jumps, error, _ = figures(plan.changed("noise", shared_shape=False))
    assert jumps > 0.9 and error > 1.1
