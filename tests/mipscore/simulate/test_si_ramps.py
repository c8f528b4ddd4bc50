"""Each 24 µm effect is added alone to an ideal detector, and measured in the files."""

from dataclasses import replace

import numpy as np
import pytest

from mipscore.instrument.arrays import MIPS24
from mipscore.simulate.parameters import IDEAL_SI, FlightFaults, ObservingPlan, Simulation, Sky
from support.simulated import cal, read_raw, simulated, truth

DT = MIPS24.read_time
RATE = 20 / 0.0454


def observe(star=0.0, **effects):
    sky = Sky(kind="blank", stars=0, sources=((0, 0, star),))
    plan = ObservingPlan(legs=1, leg_dces=3, dce_seconds=4)
    folder = simulated(band=24, mode="photometry", readout="raw", sky=sky, plan=plan, si=replace(IDEAL_SI, **effects))
    return folder, read_raw(folder)[1]


def signal(**arguments):
    """DN above the dark ramp in the DCEs after the first."""
    folder, reads = observe(**arguments)
    return folder, reads[1:] - cal(folder, "DARK")


@pytest.mark.parametrize(("seconds", "exptime"), [(3, 2.62), (4, 3.67), (10, 9.96), (30, 30.93)])
def test_sur_frames_are_the_on_board_fit_to_the_same_ramps(seconds, exptime):
    sky = Sky(kind="blank", stars=0, sources=((0, 0, 4.0),))
    base = Simulation(band=24, mode="photometry", sky=sky, plan=ObservingPlan(legs=1, leg_dces=2, dce_seconds=seconds))
    (headers, sur), (_, raw) = (read_raw(simulated(base, readout=readout)) for readout in ("sur", "raw"))
    assert (headers[1]["EXPTIME"], raw.shape[1]) == (exptime, 2 * seconds)
    for planes, ramp in zip(sur, (raw[0, 2:], raw[1]), strict=True):
        slope = np.polyfit(np.arange(len(ramp) - 1), ramp[1:].reshape(len(ramp) - 1, -1), 1)[0]
        assert np.abs(slope - planes[0].ravel() - 0.5).max() < 0.5001
        kept = planes[1] != 0
        assert 0 < kept.sum() < 200
        assert (planes[1] == ramp[2] - ramp[1])[kept].all()


def test_a_first_dce_opens_with_two_zero_frames_and_reads_low():
    reads = observe(first_dce_loss=0.12)[1]
    assert not reads[0, :2].any()
    assert (reads[0, 2] == reads[1, 0]).all()
    assert (reads[0, 7] - reads[0, 2]).mean() == pytest.approx(0.88 * RATE * 5 * DT, abs=0.6)


def test_the_calibration_files_undo_dark_read2_droop_nonlinearity_and_flat():
    effects = {"dark": 1.45, "read2": -60.0, "droop": 0.33, "nonlinearity": 2e-6, "flat_spread": 0.02}
    folder, ramps = signal(spot_depth=0.18, **effects)
    ramps[:, 1] -= cal(folder, "READ2")
    ramps -= ramps.mean(axis=(2, 3), keepdims=True) * 0.33 / 1.33
    flats = cal(folder, "FLAT")[np.searchsorted(cal(folder, "FLAT", "CSM_PRED"), [2149.5, 1907.5])]
    linear = RATE * flats[:, None] * DT * np.arange(8)[:, None, None]
    assert np.abs(ramps - (linear - cal(folder, "LIN") * linear**2)).max() < 0.6
    assert np.abs(flats[0] / flats[1] - 1).max() > 0.1


def test_droop_counts_charge_beyond_the_adc_limit():
    assert observe(star=8.0)[1].max() == 32767
    plain, drooped = (signal(star=8.0, droop=droop)[1][0, -1, 0, 0] for droop in (0.0, 0.33))
    star = 8.0 / (23.5045e-6 * 2.49 * 2.60 * 128**2) / 0.0454
    assert drooped - plain == pytest.approx(0.33 * (RATE + star) * 7 * DT, rel=0.01)


def test_rowdroop_is_a_fixed_share_of_the_counts_in_the_row():
    plain, drooped = (signal(star=0.3, rowdroop=k)[1] for k in (0.0, 7.6e-5))
    assert np.abs(drooped - 7.6e-5 * drooped.sum(axis=3, keepdims=True) - plain).max() < 1.1


def test_a_star_leaves_a_latent_of_one_percent_after_five_seconds():
    reads = observe(star=0.3, latent=0.01)[1]
    plain = observe(star=0.3)[1]
    star = (plain[0, 7] - plain[0, 2]) / (5 * DT) - RATE
    t = 2 * DT + np.array([0, 7 * DT])
    expected = 0.01 * star * -12 * np.diff(np.exp(-(t - 5) / 12))
    assert expected.max() > 50
    assert np.abs((reads - plain)[1, -1] - expected).max() < 1.1


def test_hits_are_listed_by_their_plane_in_the_file():
    folder, reads = observe(hit_rate=0.002)
    steps = np.diff(reads - observe()[1], axis=1)
    hits = truth(folder, "HITS")
    assert (np.abs(steps) > 3).sum() == len(hits) > 100
    assert steps[hits["DCENUM"], hits["READ"] - 2, hits["Y"] - 1, hits["X"] - 1] == pytest.approx(hits["DN"], abs=2)


def test_faults_of_flight_reach_the_reads_and_not_the_calibration_files():
    folder, low = signal(flight=FlightFaults(early_dces=0.02))
    clean_folder, clean = signal()
    np.testing.assert_allclose(low[:, -1].mean(axis=(1, 2)) / clean[:, -1].mean(axis=(1, 2)), [0.98, 0.992], atol=5e-4)
    np.testing.assert_array_equal(cal(folder, "FLAT"), cal(clean_folder, "FLAT"))


def test_jailbars_lower_one_column_in_four():
    columns = (signal(jailbars=10.0)[1] - signal()[1])[0, -1].mean(axis=0).reshape(32, 4)
    assert np.sort(columns.mean(axis=0)) == pytest.approx([-10 * 7 * DT, 0, 0, 0], abs=1)


def test_noise_is_read_noise_plus_photons():
    last = signal(read_noise=5.4, photon_noise=1.0)[1][:, -1]
    assert last.var() == pytest.approx(5.4**2 + RATE * 7 * DT / 5, rel=0.03)
