import pytest

from mipscore.io.archive.load import load_all
from support.raw_files import load_one, make_dces, mentions, write_dces


def test_each_band_scale_mode_and_readout_is_an_observation_with_a_stable_name(tmp_path):
    dces = make_dces(160, count=1, EXPTYPE="scn") + make_dces(24, count=2, planes=2) + make_dces(24, count=1, expid=1)
    dces += make_dces(count=3) + make_dces(count=2, expid=1, FOVNAME="MIPS_70um_fine_small_FOV1")
    for expid, exptype in enumerate(["sed", "tpm", "d2a"], start=2):
        dces += make_dces(count=1, expid=expid, EXPTYPE=exptype)
    observations = load_all([write_dces(tmp_path, dces)])
    assert [(each.name, each.mode, len(each), each.array.fine) for each in observations] == [
        ("mips24", "photometry", 2, False),
        ("mips24raw", "photometry", 1, False),
        ("mips70", "photometry", 3, False),
        ("mips70fine", "photometry", 2, True),
        ("mips70sed", "sed", 1, False),
        ("mips70tp", "total_power", 1, False),
        ("mips70dark", "dark", 1, False),
        ("mips160", "scan", 1, False),
    ]
    assert [each.name for each in load_all([tmp_path], band=24)] == ["mips24", "mips24raw"]


def test_the_largest_observation_takes_the_plain_name(tmp_path):
    observations = load_all([write_dces(tmp_path, make_dces(count=1) + make_dces(count=2, expid=1, FOVID=118))])
    assert [(each.name, each.array.fine) for each in observations] == [("mips70", True), ("mips70wide", False)]


@pytest.mark.parametrize(
    ("settings", "expected"), [({}, (False, "photometry")), ({"scale_70": "fine", "mode": "dark"}, (True, "dark"))]
)
def test_scale_and_mode_can_be_set(tmp_path, settings, expected):
    observation = load_one(write_dces(tmp_path, make_dces(count=1, EXPTYPE="new")), **settings)
    assert (observation.array.fine, observation.mode) == expected
    assert mentions(observation.report.assumed, "import.mode") == (not settings)


def test_non_prime_and_invalid_frames_are_left_out(tmp_path):
    dces = make_dces(count=2) + make_dces(count=1, expid=1, PRIMEARR=2) + make_dces(count=1, expid=2, PRIMEARR=3)
    observation = load_one(write_dces(tmp_path, dces))
    assert len(observation) == 2
    assert mentions(observation.report.skipped, dces[2].name, "not the prime array")
    assert mentions(observation.report.skipped, dces[3].name, "not valid")
    assert len(load_one(tmp_path, non_prime="use")) == 3


def test_a_band_with_only_non_prime_frames_loads_when_asked_for(tmp_path):
    write_dces(tmp_path, make_dces(count=1) + make_dces(24, count=1, planes=2, PRIMEARR=2))
    assert load_one(tmp_path).band == 70
    assert mentions(load_all([tmp_path], band=24)[0].report.assumed, "another array was prime")
