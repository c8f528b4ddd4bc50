import numpy as np
import pytest

from support.raw_files import (
    FLAT_24,
    PEDESTAL_24,
    assert_same,
    dead_pixels,
    load_one,
    make_dces,
    mentions,
    pmask,
    write_calibration,
    write_dces,
)

CASES = {
    "70 µm": (70, 8, "PMASK", pmask(70)),
    "70 µm, only side B marked": (70, 8, "PMASK", pmask(70) & 256),
    "160 µm by PMASK": (160, 8, "PMASK", pmask(160)),
    "160 µm by IC": (160, 8, "IC", np.where(dead_pixels(160), np.nan, 1.0)),
    "SUR by FLAT": (24, 2, "FLAT", FLAT_24),
    "RAW by DARK": (24, 4, "DARK", np.stack([PEDESTAL_24] * 4)),
}


def written(folder, case, frames=False, wcs=False, calibration=False):
    band, planes, kind, data = CASES[case]
    dces = make_dces(band, count=2, planes=planes)
    for dce in dces:
        dce.data = dce.data[..., ::-1] if frames else dce.data
        for keyword in ("CD1_1", "CD2_1", "A_2_0", "B_1_1") if wcs else ():
            dce.cards[keyword] *= -1
    write_calibration(folder, f"MIPS{band}_{kind}.fits", data[..., ::-1] if calibration else data)
    return write_dces(folder, dces)


@pytest.mark.parametrize("case", CASES)
def test_mirrored_frames_are_turned_with_or_without_their_wcs(tmp_path, case):
    clean = load_one(written(tmp_path / "clean", case))
    assert not clean.report.assumed
    for wcs in (False, True):
        observation = load_one(written(tmp_path / "mirrored", case, frames=True, wcs=wcs))
        assert_same(observation, clean)
        assert mentions(observation.report.assumed, "were turned", "import.mirror_frames")


@pytest.mark.parametrize("frames", [False, True])
def test_mirrored_70_um_calibration_files_are_turned(tmp_path, frames):
    clean = load_one(written(tmp_path / "clean", "70 µm"))
    assert_same(load_one(written(tmp_path / "mirrored", "70 µm", frames, frames, calibration=True)), clean)


def test_calibration_files_follow_frames_that_are_left_mirrored(tmp_path):
    observation = load_one(written(tmp_path, "160 µm by PMASK", frames=True), mirror_frames="no")
    np.testing.assert_array_equal(observation.dead, dead_pixels(160)[:, ::-1])


def test_a_flat_that_matches_neither_way_decides_nothing(tmp_path):
    write_calibration(tmp_path, "MIPS24_FLAT.fits", FLAT_24.T)
    assert mentions(load_one(write_dces(tmp_path, make_dces(24, planes=2))).report.assumed, "nothing in the data")


def test_without_pmask_side_b_is_opposite_the_dead_readout(tmp_path):
    write_dces(tmp_path, make_dces())
    np.testing.assert_array_equal(load_one(tmp_path).dead, pmask(70) > 0)
    np.testing.assert_array_equal(load_one(tmp_path, mirror_frames="yes").dead, pmask(70)[:, ::-1] > 0)
    np.testing.assert_array_equal(load_one(tmp_path, side_b="none").dead, dead_pixels(70))


def test_the_fatal_pattern_is_a_setting(tmp_path):
    bits = pmask(70)
    bits[31, 2] = 8
    write_calibration(write_dces(tmp_path, make_dces(count=1)), "MIPS70_PMASK.fits", bits)
    assert load_one(tmp_path).dead[31, 2]
    assert not load_one(tmp_path, fatal_pmask_bits=16640).dead[31, 2]
    bits = pmask(160)
    bits[0, 2] = 8
    write_calibration(write_dces(tmp_path / "160", make_dces(160, count=1)), "MIPS160_PMASK.fits", bits)
    assert not load_one(tmp_path / "160").dead[0, 2]


def test_a_stuck_pixel_is_dead_but_a_saturated_or_recovering_one_is_not(tmp_path):
    dces = make_dces(160, count=34)
    for dce in dces:
        dce.data[:, 2, :3] = 1234, 65535, 1234
    dces[0].data[3, 2, 0] = 0
    dces[1].data[3, 2, 2] = 2000
    assert load_one(write_dces(tmp_path, dces)).dead[2, :3].tolist() == [True, False, False]


def test_zero_slopes_in_the_dark_are_not_dead_pixels(tmp_path):
    dces = make_dces(24, planes=2)
    for dce in dces:
        dce.data[:, 5, 5] = 0
    assert np.argwhere(load_one(write_dces(tmp_path, dces)).dead).tolist() == [[5, 5]]
    for dce in dces:
        dce.data //= 300
    assert not load_one(write_dces(tmp_path, dces)).dead.any()
