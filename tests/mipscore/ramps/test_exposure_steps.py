import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.instrument.flags import ReadFlag
from mipscore.pipeline.recipe import plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps.settings import NoiseSettings
from support.exposures import write_jwst, write_wfc3

FIRST = np.array([0])
QUIET = {"rate": 0.0, "noise": 1.0, "hits": 0}


def corrector_of(path, **settings):
    recipe = mipscore.Recipe()
    for name, value in settings.items():
        recipe = recipe.set(name.replace("__", "."), value)
    observation = mipscore.load(path)
    return Reduction(observation).run_up_to(NoiseSettings, plan_for(recipe, observation))["corrector"]


def stripes(shape, *, turned=False):
    """Offsets of each amplifier's odd and even pixels, and a wave from line to line."""
    line, along = np.indices(shape)[:: -1 if turned else 1]
    levels = np.random.default_rng(1).normal(0, 20, (9, 8))
    return lambda read: levels[read][along // 512 * 2 + along % 2] + 10 * np.sin(line / 40 + read)


def miri_amplifiers(read):
    y, x = np.ogrid[:1024, :1032]
    return np.random.default_rng(read).normal(0, 20, (4, 2))[x % 4, y % 2]


DRIFTING = {
    "four amplifiers": lambda path: write_jwst(
        path, integrations=1, groups=4, shape=(128, 2048), drift=stripes((128, 2048)), cards={"NOUTPUTS": 4}, **QUIET
    ),
    "four amplifiers, turned": lambda path: write_jwst(
        path,
        instrument="NIRISS",
        integrations=1,
        groups=4,
        shape=(2048, 128),
        drift=stripes((2048, 128), turned=True),
        cards={"NOUTPUTS": 4, "FASTAXIS": -2},
        **QUIET,
    ),
    "one amplifier": lambda path: write_jwst(path, drift=lambda read: read * (3 + np.arange(40) % 2 * 5), **QUIET),
    "MIRI": lambda path: write_jwst(
        path, instrument="MIRI", integrations=1, groups=2, shape=(1024, 1032), drift=miri_amplifiers, **QUIET
    ),
    "WFC3": lambda path: write_wfc3(path, drift=lambda read: -4.0 * read, **QUIET),
}


@pytest.mark.parametrize("kind", DRIFTING)
def test_the_reference_pixels_leave_only_the_read_noise(tmp_path, kind):
    path = DRIFTING[kind](tmp_path / "a.fits").path
    left = {}
    for enabled in (True, False):
        reads, _ = corrector_of(path, reference__enabled=enabled)(FIRST)
        left[enabled] = np.sqrt(np.mean((reads[1:] - reads[0]) ** 2))
    # Two reads of 1 DN, rounded, differ by 1.47 DN.
    assert left[True] < 1.55
    assert left[False] > 15


def test_a_hit_or_a_gap_in_a_reference_pixel_moves_no_other(tmp_path):
    path = write_wfc3(tmp_path / "a.fits", **QUIET).path
    before, _ = corrector_of(path)(FIRST)
    with fits.open(path, mode="update") as hdus:
        hdus["SCI", 1].data[20, 2] += 20_000
        hdus["SCI", 10].data[21, 2] = 0
    assert np.abs(corrector_of(path)(FIRST)[0] - before).max() < 0.05


@pytest.mark.parametrize("options", [{"instrument": "MIRI"}, {"start": (99, 99)}, {"pixel_dq": 0}])
def test_the_correction_is_skipped_where_the_pipeline_skips_it_or_has_made_it(tmp_path, options):
    path = write_jwst(tmp_path / "a.fits", drift=lambda read: 9.0 * read, **options).path
    observation = mipscore.load(path)
    assert np.array_equal(corrector_of(path)(FIRST)[0], observation.raw_reads(0)[:, ~observation.dead])


def test_a_ramp_does_not_depend_on_the_rows_or_integrations_beside_it(tmp_path):
    shape = (16, 2048)
    truth = write_jwst(tmp_path / "a.fits", shape=shape, groups=4, drift=stripes(shape), cards={"NOUTPUTS": 4})
    corrector = corrector_of(truth.path)
    rows = slice(2, 15, 3)
    chosen = np.zeros((2, *shape), bool)
    chosen[1, rows] = True
    for whole, some in zip(corrector(np.array([0, 1])), corrector(np.array([1]), rows), strict=True):
        assert some.flags.c_contiguous
        assert np.array_equal(whole[:, chosen[:, ~truth.reference].ravel()], some)


S = ReadFlag.SATURATED
M = ReadFlag.MISSING
R = ReadFlag.RESET


@pytest.mark.parametrize(
    ("thousands", "settings", "expected"),
    [
        ([20, 35, 50, 60, 54, 53], {}, [0, 0, 0, S, S, S]),
        ([60, 60, 60, 60, 60, 60], {}, [S] * 6),
        ([20, 30, 40, 47, 47, 47], {}, [0, 0, 0, S, S, S]),
        ([20, 30, 40, 47, 47, 47], {"bad_reads__plateaus": False}, [0] * 6),
        ([11, 13, 15, 17, 17, 17], {}, [0] * 6),
        ([11, 12, 0, 14, 15, 16], {"bad_reads__first_reads": 1}, [R, 0, M, 0, 0, 0]),
        ([11, 12, 13, 14, 15, 16], {"bad_reads__saturation": 15_000}, [0, 0, 0, 0, S, S]),
        ([20, 35, 0, 60, 60, 60], {"bad_reads__enabled": False}, [0, 0, M, 0, 0, 0]),
    ],
)
def test_reads_are_rejected(tmp_path, thousands, settings, expected):
    path = write_jwst(tmp_path / "a.fits", groups=6, start=(99, 99)).path
    with fits.open(path, mode="update") as hdus:
        hdus["SCI"].data[0, :, 0, 0] = 1000 * np.array(thousands)
    assert corrector_of(path, **settings)(FIRST)[1][:, 0].tolist() == expected


def test_a_ramp_file_has_its_own_flags_and_no_other_limit(tmp_path):
    group_dq = np.zeros((2, 6, 32, 40), int)
    group_dq[0, :, 0, 0] = 1, 0, 0, 0, 2, 0
    path = write_jwst(tmp_path / "a.fits", groups=6, start=(99, 99), group_dq=group_dq).path
    with fits.open(path, mode="update") as hdus:
        hdus["SCI"].data[0, :, 0, 0] = -5, 0, np.nan, 70_000, 80_000, 80_000
    reads, flags = corrector_of(path)(FIRST)
    assert flags[:, 0].tolist() == [ReadFlag.FILE_FLAGGED, 0, M, 0, S, S]
    assert np.isfinite(reads).all()
    assert corrector_of(path, bad_reads__file_flags=False)(FIRST)[1][:, 0].tolist() == [0, 0, M, 0, 0, 0]
