import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from mipscore.errors import Cancelled, InputError
from mipscore.instrument.observation import MISSING
from mipscore.io import limits
from mipscore.io.archive.load import load_all
from support.raw_files import STEP, load_one, make_dces, mentions, pmask, write_calibration, write_dces
from support.shared import OBSERVATIONS, needs_shared


@pytest.mark.parametrize(
    ("band", "planes", "readout", "zero"),
    [(70, 8, "raw", 0), (160, 8, "raw", 0), (24, 8, "raw", 32768), (24, 2, "sur", 32768)],
)
def test_reads_are_stored_as_dn_plus_zero(tmp_path, band, planes, readout, zero):
    dces = make_dces(band, planes=planes)
    observation = load_one(write_dces(tmp_path, dces))
    assert (observation.name, observation.readout, observation.target) == (f"mips{band}", readout, "test field")
    assert observation.reads.dtype == np.uint16
    np.testing.assert_array_equal(observation.reads, [dce.data.astype(int) + zero for dce in dces])


def test_arrays_are_read_only_and_inputs_untouched(tmp_path):
    write_calibration(write_dces(tmp_path, make_dces()), "MIPS70_PMASK.fits", pmask(70))
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    seen = load_one(tmp_path)
    arrays = [seen.reads, seen.dces, seen.dead, seen.pointing.cd, seen.calibration["PMASK"].data]
    assert not any(array.flags.writeable for array in arrays)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_aors_merge_in_time_order_and_mixed_lengths_are_padded(tmp_path):
    write_dces(tmp_path / "a", make_dces(aorkey=1, start=1000, count=2, planes=12, EXPTYPE="scn"))
    write_dces(tmp_path / "b", make_dces(aorkey=2, count=3))
    observation = load_one(tmp_path / "a", tmp_path / "b")
    assert observation.dces["aorkey"].tolist() == [2, 2, 2, 1, 1]
    assert observation.dces["planes"].tolist() == [8, 8, 8, 12, 12]
    np.testing.assert_allclose(observation.dces["time"], [0, STEP, 2 * STEP, 1000, 1000 + STEP], atol=1e-6)
    assert (observation.reads[:3, 8:] == MISSING).all()
    assert observation.reads[3:, 8:, 20].all()


def test_limit_reads_the_first_dces_of_each_band_and_opens_no_others(tmp_path):
    write_dces(tmp_path, make_dces(70) + make_dces(160))
    whole = load_all([tmp_path])
    (tmp_path / "raw" / make_dces(70)[3].name).write_bytes(b"")
    for first, observation in zip(load_all([tmp_path], limit=2), whole, strict=True):
        np.testing.assert_array_equal(first.reads, observation.reads[:2])
        assert not first.report.skipped


def test_progress_rises_to_one_and_can_cancel(tmp_path):
    def cancel(fraction):
        if fraction > 0.3:
            raise Cancelled

    fractions = []
    load_all([write_dces(tmp_path, make_dces(70) + make_dces(160))], progress=fractions.append)
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    with pytest.raises(Cancelled):
        load_all([tmp_path], progress=cancel)


def test_nothing_usable_names_the_path_and_the_cause(tmp_path):
    with pytest.raises(InputError, match="absent: No such file"):
        load_all([tmp_path / "absent"])
    with pytest.raises(InputError, match=f"{tmp_path.name}: no usable raw MIPS DCEs"):
        load_all([tmp_path])
    (tmp_path / "a.fits").write_text("<html>")
    with pytest.raises(InputError, match=r"a\.fits: not a FITS file"):
        load_all([tmp_path])
    with pytest.raises(InputError, match="no 24 µm data, only 70 µm"):
        load_all([write_dces(tmp_path, make_dces(count=1))], band=24)


def test_a_stack_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STACK_BYTES", 50_000)
    with pytest.raises(InputError, match=r"raw\.fits: this observation of 4 frames .* beyond the limit"):
        load_all([write_dces(tmp_path, make_dces())])


def test_more_than_the_machine_can_reduce_is_refused_before_the_reading(tmp_path, monkeypatch):
    folder = write_dces(tmp_path, make_dces())
    one = limits.StackSize(70, 1, load_all([folder])[0].reads.shape[1], 1024)
    monkeypatch.setenv("MIPSVIEW_MEMORY_GB", str(limits.memory_needed([one._replace(dces=2.5)]) / 1e9))
    assert len(load_all([folder], limit=2)[0]) == 2
    monkeypatch.setattr("mipscore.io.archive.load.Reader", None)
    with pytest.raises(InputError, match=r"its 4 DCEs need about 0\.40 GB .* enough for about 2; .*--each"):
        load_all([folder])


def test_cubes_with_no_room_on_disk_count_as_memory(monkeypatch):
    scan = [limits.StackSize(24, 1414, 2, 128**2)]
    needed = []
    for space in (10**12, 0):
        monkeypatch.setattr(limits, "temporary_space", lambda space=space: space)
        needed.append(limits.memory_needed(scan))
    assert 550e6 < needed[0] < 800e6 and needed[1] > needed[0] + 500e6


def copy_with_new_numbers(folder, dce, count):
    content = dce.write(folder).read_bytes()
    for number in range(1, count):
        copy = content.replace(b"DCENUM  = %20d" % 0, b"DCENUM  = %20d" % number)
        (folder / f"{number}.fits").write_bytes(copy)


FEW_HANDLES = """
import resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
from mipscore.io.archive.load import load_all
print(len(load_all([sys.argv[1]])[0]), "astropy" in sys.modules)
"""


def test_2000_files_load_with_256_handles_and_without_astropy(tmp_path):
    pytest.importorskip("resource")
    copy_with_new_numbers(tmp_path, make_dces(160, count=1)[0], 2000)
    assert subprocess.check_output([sys.executable, "-c", FEW_HANDLES, tmp_path], text=True) == "2000 False\n"


def test_the_stack_is_never_copied_even_to_mirror_it(tmp_path):
    copy_with_new_numbers(tmp_path, make_dces(count=1, planes=32)[0], 200)
    tracemalloc.start()
    try:
        observation = load_one(tmp_path, mirror_frames="yes")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * observation.reads.nbytes


@needs_shared
@pytest.mark.parametrize(
    ("folder", "dces", "dead", "kinds"),
    [
        ("scan70", 684, 544, "DARK ENL IC PMASK SAT"),
        ("scan160", 1526, 25, "DARK ENL IC PMASK SAT"),
        ("sur24", 30, 22, "DARK FLAT LIN PMASK READ2"),
        ("raw24", 16, 22, "DARK FLAT LIN PMASK READ2"),
    ],
)
def test_the_reference_observations_load_as_astropy_reads_them(folder, dces, dead, kinds):
    observation = load_one(OBSERVATIONS / folder)
    assert (len(observation), observation.dead.sum(), sorted(observation.calibration)) == (dces, dead, kinds.split())
    assert not observation.report.assumed + observation.report.missing
    assert mentions(observation.report.found, "not mirrored")
    expected = fits.getdata(observation.files[-1]).astype(int) + observation.array.zero
    np.testing.assert_array_equal(observation.reads[-1], expected)
