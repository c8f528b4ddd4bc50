"""Each Ge effect is added alone to an ideal detector, and measured in the files."""

from dataclasses import replace

import numpy as np
import pytest

from mipscore.instrument.arrays import MIPS70, MIPS_SECOND
from mipscore.simulate.parameters import IDEAL_GE, ObservingPlan, Simulation, Sky
from support.simulated import cal, read_raw, simulated, truth

DT = MIPS70.read_time
SHORT = ObservingPlan(legs=1, leg_dces=13, stim_period=6)
LIVE = np.s_[..., :12]


def observe(band=70, mode="scan", plan=SHORT, background=14.04, **effects):
    sky = Sky(kind="blank", stars=0, background=background)
    folder = simulated(Simulation(band=band, mode=mode, plan=plan, sky=sky, ge=replace(IDEAL_GE, **effects)))
    return folder, read_raw(folder)[1]


def rate(reads, first, last):
    """DN/s between two reads, counted from 1."""
    return (reads[..., last - 1, :, :] - reads[..., first - 1, :, :]) / ((last - first) * DT)


def extra(band=70, **effects):
    """What the effects add to the ideal reads."""
    folder, reads = observe(band, **effects)
    return folder, reads - observe(band)[1]


@pytest.mark.parametrize(("band", "factor"), [(70, 702.0), (160, 41.7)])
def test_the_calibration_files_turn_slopes_back_into_the_sky(band, factor):
    effects = {"stim_gradient": 4.0, "illumination_gradient": 0.2, "response_spread": 0.1, "dark": 0.02}
    folder, reads = observe(band, stim_warm_up=0.07, stim_cool_down=0.1, **effects)
    live = cal(folder, "PMASK") == 0
    slope = rate(reads[5], 1, 32)[live]
    stim = rate(reads[6], 5, 16)[live] - slope
    assert stim == pytest.approx(truth(folder, "STIM")[live], rel=1e-3)
    sky = (slope / stim - cal(folder, "DARK")[live]) / cal(folder, "IC")[live] * factor
    assert sky == pytest.approx(14.04, rel=3e-3)


def test_a_flash_warms_up_lasts_two_seconds_and_is_reset_after_read_20():
    steps = np.diff(observe(stim_warm_up=0.07)[1][0, :, 0, 0]) / DT
    assert steps[0] < 0.95 * 10200
    assert steps[4:15] == pytest.approx(10200, abs=10)
    assert steps[15:19] == pytest.approx(200, abs=10)
    assert steps[19] < -1e5


def test_the_mid_dce_reset_leaves_a_signature_on_four_reads():
    reads = observe(160)[1]
    assert reads[1, 40, 0, 0] == reads[1, 0, 0, 0]
    assert np.flatnonzero(extra(160, reset_signature=250.0)[1][1, :, 0, 0]).tolist() == [0, 40, 41, 42, 43]


def test_the_dead_pixels_are_where_flight_left_them():
    folder, reads = observe(dead_pixels=3)
    assert not reads[..., :8, 12:16].any()
    assert np.ptp(reads[..., 16:], axis=(0, 1)).max() == 0
    assert (cal(folder, "PMASK") == 0).sum() == 480 - 3
    assert (observe(160)[1].max(axis=(0, 1)) > 0).sum() == 35


def test_differences_have_the_variance_of_white_walk_and_photon_noise():
    steps = np.diff(extra(read_noise=10.0, walk_noise=6.0, photon_noise=2.0)[1][1:6][LIVE], axis=1)
    assert steps.var() == pytest.approx(2 * 10**2 + 6**2 + 4 * 200 * DT / 7.1, rel=0.02)
    assert (steps[:, 1:] * steps[:, :-1]).mean() == pytest.approx(-(10**2), rel=0.04)


def listed(folder, table, like):
    rows = truth(folder, table)
    cube = np.zeros_like(like)
    np.add.at(cube, (rows["DCENUM"], rows["READ"] - 1, rows["Y"] - 1, rows["X"] - 1), rows["DN"])
    return cube


def test_the_truth_lists_every_hit_at_the_first_read_after_it():
    folder, added = extra(hit_rate=1 / 12, hit_tail=0.0)
    assert np.abs(added - listed(folder, "HITS", added).cumsum(axis=1))[1:6].max() < 1.1
    assert len(truth(folder, "HITS")) == pytest.approx(10 * 480 * 32 * DT / 12, rel=0.08)


def test_a_hit_leaves_a_tail_at_70_and_a_steeper_slope_at_160():
    folder, added = extra(hit_rate=0.05, hit_tail=0.1)
    hits = listed(folder, "HITS", added)
    early = ~hits[1:6, 28:].any(axis=1)
    assert added[1:6, -1][early] == pytest.approx(1.1 * hits[1:6].sum(axis=1)[early], abs=1.1)

    folder, added = extra(160, hit_rate=0.05, hit_slope_change=0.05)
    hits = listed(folder, "HITS", added)[1:6]
    before = hits[:, :20].sum(axis=1)
    during = hits[:, 20:].any(axis=1)
    quiet = ~during & (cal(folder, "PMASK") == 0)
    assert before[quiet].max() > 1000
    expected = 0.05 * before / 1000 * 4000 * 14.04 / 41.7
    assert rate(added[1:6], 21, 40)[quiet] == pytest.approx(expected[quiet], abs=1)
    assert rate(added[1:6], 41, 80)[quiet] == pytest.approx(0, abs=0.5)


def test_spikes_last_one_read_and_readout_jumps_come_back():
    folder, added = extra(spike_rate=1e-3)
    assert added.min() < -100 < 100 < added.max()
    assert np.abs(added - listed(folder, "SPIKES", added)).max() < 1.1
    folder, added = extra(readout_jump_rate=1.0)
    assert np.abs(added - listed(folder, "READOUT_JUMPS", added).cumsum(axis=1)).max() < 1.1
    assert (added.any(axis=1).sum(axis=(1, 2)) == 32).all()
    assert not added[:, -1].any()


def test_steady_ramps_span_the_adc_range_and_the_enl_table_straightens_them():
    plan = ObservingPlan(leg_dces=2)
    folder, reads = observe(mode="steady", plan=plan, background=0.0, nonlinearity=0.015)
    ideal = observe(mode="steady", plan=plan, background=0.0)[1]
    assert reads[0, -1, 3, 3] == 65535
    ramp = reads[0, :72, 3, 3]
    straight = ideal[0, :72, 3, 3]
    assert straight[-1] - ramp[-1] > 400
    assert ramp + np.interp(ramp, cal(folder, "ENL", "NODES"), cal(folder, "ENL")[:, 3, 3]) == pytest.approx(
        straight, abs=1.6
    )


def test_ramps_level_off_just_above_each_pixels_saturation():
    folder, reads = observe(background=2000.0, saturation=50000.0)
    assert (reads[1, -1] - cal(folder, "SAT"))[LIVE] == pytest.approx(0.5)


def test_lost_reads_are_whole_rows_of_zeros():
    lost = observe(missing_rate=1.0)[1][LIVE] == 0
    assert (lost.any(axis=3) == lost.all(axis=3)).all()
    assert (lost.any(axis=(2, 3)).sum(axis=1) == 1).all()


def test_latents_follow_the_papers_equation_add_up_and_grow():
    a1 = np.linspace(0.01, 0.05, 1024).reshape(32, 32)
    _, added = extra(latent_a1=a1, latent_tau1=14.0, latent_a2=0.01, latent_tau2=5.0, latent_growth=20.0)
    length = 4 * MIPS_SECOND
    expected = 0
    for flash in (0, 6):
        t = (8 - flash) * length - 2 * MIPS_SECOND + np.array([DT, length])
        gathered = -a1 * 14 * np.diff(np.exp(-t / 14)) + 0.01 * 5 * np.diff(np.exp(-t / 5))
        expected += 10000 * (1 + 20 * flash * length / 3600) * gathered
    assert (added[8, -1] - added[8, 0])[LIVE] == pytest.approx(expected[LIVE], abs=2)
    assert not added[0, :16].any()


def test_flashes_scatter_as_the_truth_says_and_one_can_be_corrupt():
    folder, reads = observe(lamp_scatter=0.02, corrupt_flashes=(1,), corrupt_factor=0.4)
    flashes = truth(folder, "FLASHES")
    assert flashes["CORRUPT"].tolist() == [False, True, False]
    assert flashes["AMPLITUDE"] == pytest.approx([1, 0.4, 1], rel=0.08)
    assert rate(reads[::6], 5, 16)[:, 0, 0] - 200 == pytest.approx(10000 * flashes["AMPLITUDE"], abs=1)


def test_latent_scatter_scales_the_whole_latent_of_a_flash():
    steady = extra(latent_a1=0.05)[1][1, -1][LIVE].mean()
    folder, added = extra(latent_a1=0.05, latent_scatter=0.2)
    factor = truth(folder, "FLASHES")["LATENT"][0]
    assert abs(factor - 1) > 0.01
    assert added[1, -1][LIVE] == pytest.approx(steady * factor, abs=2)


def test_drifts_have_their_stated_size_and_shape():
    by_pixel = rate(extra(pixel_drift=2.0, drift_time=5.0)[1], 1, 16)[LIVE] * 702 / 10000
    assert by_pixel.std() == pytest.approx(2, rel=0.1)
    assert np.abs(by_pixel.mean()) < 0.1
    by_column = rate(extra(column_drift=2.0)[1][1], 1, 32)[LIVE]
    assert np.ptp(by_column, axis=0).max() < 0.6 < by_column.std()
    reads = observe(responsivity_drift=0.05)[1][LIVE]
    flash = rate(reads[6], 5, 16)
    sky = rate(reads[5], 1, 32)
    assert flash.std() / flash.mean() == pytest.approx(0.05, rel=0.15)
    assert sky / flash == pytest.approx(0.02 / 1.02, rel=0.005)


def test_stim_pairs_show_the_flux_nonlinearity():
    plan = ObservingPlan(leg_dces=13, second_flashes=(0.5, 2.0))
    folder, reads = observe(mode="stim_pairs", plan=plan, background=0.0, flux_nonlinearity=0.1)
    assert [header["STMFL_70"] for header in read_raw(folder)[0][::4]] == [1, 0.5, 1, 2]
    expected = [1, 0.5 * 1.1 / 1.05, 1, 2 * 1.1 / 1.2]
    assert rate(reads[::4], 5, 16)[:, 0, 0] / 10000 == pytest.approx(expected, rel=2e-4)


def test_a_dark_sequence_sees_only_the_dark():
    folder, reads = observe(mode="dark", plan=ObservingPlan(leg_dces=4), dark=0.01)
    assert read_raw(folder)[0][0]["EXPTYPE"] == "d2a"
    assert rate(reads[1], 1, 80)[LIVE] == pytest.approx(100, abs=0.1)


def test_stars_can_have_another_response_than_the_background():
    sky = Sky(kind="blank", stars=0, background=14.04, sources=((0, 0, 3.0),))
    plain, boosted = (
        rate(read_raw(simulated(plan=SHORT, sky=sky, ge=replace(IDEAL_GE, point_response=factor)))[1][5], 1, 32)[LIVE]
        for factor in (1.0, 1.2)
    )
    assert plain.max() > 2000
    assert boosted - 200 == pytest.approx(1.2 * (plain - 200), abs=0.6)


def brightness(sky, plan, **effects):
    """The folder, and (DCE, y, x) in MJy/sr, of a 70 µm scan without flashes."""
    folder = simulated(Simulation(plan=plan, sky=sky, ge=replace(IDEAL_GE, **effects)))
    return folder, rate(read_raw(folder)[1], 1, 32)[LIVE] / 10000 * 702


def test_afterglow_is_a_fading_share_of_the_sky_in_earlier_dces():
    sky = Sky(radius=70.0, peak=500.0, stars=0)
    plan = ObservingPlan(legs=1, leg_dces=25, stim_period=0)
    seen = brightness(sky, plan)[1] - 15
    folder, glowing = brightness(sky, plan, afterglow=0.1, afterglow_tau=20.0)
    share = truth(folder, "AFTERGLOW")[LIVE]
    fade = np.exp(-4 * MIPS_SECOND / 20)
    assert np.log(share).std() == pytest.approx(0.3, rel=0.15)
    lag = np.subtract.outer(np.arange(25), np.arange(25))
    mean = np.tensordot(np.where(lag > 0, (1 - fade) * fade ** (lag - 1.0), 0), seen, 1)
    kept = (1 - fade) * 20 / (4 * MIPS_SECOND)
    expected = share * kept / (1 + share * (1 - kept)) * mean
    assert expected.max() > 10
    assert glowing - 15 - seen == pytest.approx(expected, abs=0.03 * expected.max())


def test_only_the_unsteady_pixels_jump():
    plan = ObservingPlan(legs=1, leg_dces=300, stim_period=0)
    folder, seen = brightness(Sky(kind="blank", stars=0), plan, unsteady_pixels=8)
    unsteady = truth(folder, "UNSTEADY") > 0
    assert unsteady.sum() == 8 and np.ptp(seen[:, ~unsteady[LIVE]]) < 0.05
    offsets = seen[:, unsteady[LIVE]] - 15
    assert offsets.std() == pytest.approx(3, rel=0.2)
    assert (np.diff(offsets, axis=0) != 0).mean() == pytest.approx(1 - np.exp(-4 * MIPS_SECOND / 30), rel=0.2)


@pytest.mark.parametrize("scale", [0.0, 3.0])
def test_one_factor_scales_the_drift(scale):
    usual, scaled = (extra(pixel_drift=5.0, column_drift=3.0, drift_scale=each)[1] for each in (1.0, scale))
    assert np.abs(usual).max() > 100 and np.abs(scaled - scale * usual).max() <= 4
