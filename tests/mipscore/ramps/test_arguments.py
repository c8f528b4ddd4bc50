"""Units, masks and maps in the arguments of `fit_ramps`, and what it refuses."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData
from astropy.time import TimeDelta
from astropy.utils.masked import Masked

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps

READS = make_ramps(12, 20).reads.reshape(20, 3, 4).astype(float)
PLAIN = {"reads": READS, "read_time": READ_TIME, "gain": GAIN, "read_noise": READ_NOISE}
PLAIN |= {"correlated_noise": 3.0, "saturation": 4000.0}


def fit(**changes):
    return mipscore.fit_ramps(**PLAIN | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"read_time": 1000 * READ_TIME * u.ms},
        {"read_time": np.arange(20) * READ_TIME / 60 * u.min},
        {"read_time": [k * READ_TIME * u.s for k in range(20)]},
        {"read_time": TimeDelta(READ_TIME * u.s)},
        {"gain": GAIN * u.electron / u.adu, "read_noise": READ_NOISE * u.DN},
        {"gain": GAIN * u.electron / u.ct, "read_noise": READ_NOISE * GAIN * u.electron},
        {"correlated_noise": 3 * GAIN * u.electron, "saturation": np.full((3, 4), 4000 * GAIN) * u.electron},
    ],
)
def test_quantities_are_converted_and_plain_reads_give_plain_slopes(changes):
    found = fit(**changes)
    plain = fit()
    assert type(found.slope) is type(found.error) is np.ndarray
    np.testing.assert_allclose([found.slope, found.error], [plain.slope, plain.error], rtol=1e-5)


@pytest.mark.parametrize(
    ("per_dn", "gain"),
    [
        (1 * u.adu, GAIN),
        (1 * u.DN, GAIN * u.electron / u.adu),
        (GAIN * u.electron, 1),
        (2e-6 * u.V, GAIN / 2 * u.electron / u.uV),
    ],
)
def test_reads_with_a_unit_give_slopes_with_that_unit_per_second(per_dn, gain):
    levels = {name: PLAIN[name] * per_dn for name in ("reads", "read_noise", "correlated_noise", "saturation")}
    found = fit(gain=gain, **levels)
    plain = fit()
    assert found.slope.unit == found.error.unit == per_dn.unit / u.s
    assert u.allclose(found.slope, plain.slope * per_dn / u.s, rtol=1e-5)
    assert u.allclose(found.error, plain.error * per_dn / u.s, rtol=1e-5)


def test_reads_in_electrons_take_noise_in_dn_through_the_gain():
    levels = {name: PLAIN[name] * u.adu for name in ("read_noise", "correlated_noise", "saturation")}
    found = fit(reads=READS * GAIN * u.electron, gain=GAIN * u.electron / u.adu, **levels)
    np.testing.assert_allclose(found.error.value, fit().error * GAIN, rtol=1e-5)


@pytest.mark.parametrize(
    ("wrap", "has_unit"),
    [
        (np.ma.masked_array, False),
        (Masked, False),
        (lambda data, mask: list(np.ma.masked_array(data, mask)), False),
        (lambda data, mask: Masked(data * u.adu, mask), True),
        (lambda data, mask: np.ma.masked_array(data * u.adu, mask), True),
        (lambda data, mask: CCDData(data, mask=mask, unit="adu"), True),
        (lambda data, mask: [CCDData(d, mask=m, unit="adu") for d, m in zip(data, mask, strict=True)], True),
    ],
)
def test_every_kind_of_mask_is_honoured(wrap, has_unit):
    mask = np.random.default_rng(0).random(READS.shape) < 0.2
    found = fit(reads=wrap(READS + 20 * mask, mask))
    assert isinstance(found.slope, u.Quantity) == has_unit
    np.testing.assert_array_equal(np.asarray(found.slope), fit(reads=np.where(mask, np.nan, READS)).slope)


@pytest.mark.parametrize(
    ("name", "bad"),
    [(name, bad) for name in ("gain", "read_noise", "correlated_noise") for bad in (np.nan, np.inf, -1.0, np.ma.masked)]
    + [("gain", 0.0), ("saturation", np.nan), ("saturation", np.ma.masked), ("saturation", 0.0)],
)
def test_a_bad_pixel_in_a_map_costs_only_itself(name, bad):
    values = np.ma.masked_array(np.full((3, 4), PLAIN[name]))
    values[1, 2] = bad
    found = fit(**{name: values})
    expected = fit()
    expected.slope[1, 2] = expected.error[1, 2] = np.nan
    np.testing.assert_array_equal([found.slope, found.error], [expected.slope, expected.error])
    assert found.rejected[:, 1, 2].all()


def test_each_pixel_has_its_own_gain_noise_and_saturation():
    rng = np.random.default_rng(0)
    maps = {name: PLAIN[name] * rng.uniform(0.9, 1.2, (3, 4)) for name in ("gain", "read_noise", "saturation")}
    maps["saturation"][0, 0] = np.inf
    found = fit(**maps)
    for y, x in np.ndindex(3, 4):
        alone = fit(reads=READS[:, y, x], **{name: values[y, x] for name, values in maps.items()})
        assert (found.slope[y, x], found.error[y, x]) == (alone.slope, alone.error)
        assert found.rejected[READS[:, y, x] >= maps["saturation"][y, x], y, x].all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reads": [[1, 2], [3]]}, "reads must be real numbers in a regular array"),
        ({"reads": READS + 0j}, "reads must be real numbers.*complex"),
        ({"reads": "ramps.fits"}, "reads must be real numbers"),
        ({"reads": READS * u.DN / u.s}, "reads are in 'DN / s'.*accumulated"),
        ({"reads": [1 * u.V, 2 * u.DN]}, "items of reads must all have one unit"),
        ({"reads": READS * u.electron}, "in electrons, so gain must be 1"),
        ({"read_time": None}, "read_time must be real numbers"),
        ({"read_time": np.timedelta64(131, "ms")}, "read_time must be real numbers.*timedelta"),
        ({"read_time": np.nan}, "read_time must be positive"),
        ({"read_time": 3 * u.Hz}, "read_time is in 'Hz'"),
        ({"read_time": np.ones(19)}, "read_time.*all 20 reads"),
        ({"read_time": np.ones(20)}, r"rising order, but read_time\[1\]"),
        ({"read_time": [*range(19), np.nan]}, r"read_time\[19\] is masked or not finite"),
        ({"gain": np.zeros((3, 4))}, "gain must be finite and positive.*no pixel"),
        ({"gain": 2 * u.adu / u.electron}, "gain is in 'adu / electron'"),
        ({"read_noise": 2 * u.s}, "read_noise is in 's'"),
        ({"correlated_noise": -1}, "correlated_noise must be finite and not negative"),
        ({"saturation": np.nan}, "saturation must be a level"),
        ({"saturation": np.ones((4, 3))}, r"saturation.*\(3, 4\), not \(4, 3\)"),
        ({"threshold": np.nan}, "^threshold"),
        ({"upward_bonus": 9}, "^upward_bonus = 9"),
        ({"reject_first": 1.5}, "reject_first must be a whole number"),
        ({"reject_after_hit": -1}, "^reject_after_hit = -1"),
    ],
)
def test_a_refusal_names_the_argument_and_the_cause(changes, message):
    with pytest.raises(mipscore.InputError, match=message):
        fit(**changes)
