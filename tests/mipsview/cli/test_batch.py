"""`mipsview reduce --each`."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from mipscore.batch import tasks
from mipscore.io.spreadsheet import csv_bytes
from mipscore.pipeline.job import resolve
from mipscore.pipeline.recipe import Recipe
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Sky
from support.command import contents, mipsview, refused, succeeds
from support.simulated import compare, raw_files, tiny
from support.survey import make_survey, statuses, summary


@pytest.fixture
def survey(tmp_path):
    return make_survey(tmp_path / "survey", (1, 2))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def each(survey, out, *options):
    succeeds("reduce", "--each", survey, "-o", out, *options)
    return statuses(out)


def products(folder):
    found = contents(folder, "mips*.fits")
    assert found
    return found


def test_each_aor_and_band_comes_out_as_if_reduced_alone(survey, out, tmp_path):
    make_survey(survey, [2], band=70)
    printed = succeeds("reduce", "--each", survey, "-o", out, "--set", "jumps.threshold=5")
    rows = [(row["aorkey"], row["observation"], row["dces"]) for row in summary(out)]
    assert rows == [("1", "mips160", "10"), ("2", "mips70", "10"), ("2", "mips160", "10")]
    assert ["2", "mips70", "done", "10"] in [line.split()[:4] for line in printed.splitlines()]
    succeeds("reduce", survey / "r2", "-o", tmp_path / "alone", "--set", "jumps.threshold=5")
    assert products(out / "r2") == products(tmp_path / "alone")
    assert each(survey, tmp_path / "one band", "--band", 160, "--set", "import.aorkeys=2") == ["done"]


def test_the_figures_are_those_of_the_simulation(out):
    effects = GeEffects(hit_rate=0.05, hit_size=(500.0, 3000.0), lamp_scatter=0.02, pixel_drift=0.0, column_drift=0.0)
    scan = tiny(ge=effects, sky=Sky(kind="blank", stars=0), plan=ObservingPlan(legs=3, leg_dces=36, stim_period=7))
    each(scan, out)
    (row,) = summary(out)
    assert float(row["jumps_per_pixel_per_s"]) == pytest.approx(0.05, rel=0.2)
    assert float(row["stim_repeatability_percent"]) == pytest.approx(2.0, rel=0.4)
    real_noise = compare(out / "r91000001" / "mips70_mosaic.fits", scan).pixel_noise
    assert float(row["noise_mjy_sr"]) == pytest.approx(real_noise, rel=0.3)


@pytest.mark.parametrize("layout", ["zip", "one folder", "cal above"])
def test_aors_are_told_apart_however_they_are_stored(survey, out, tmp_path, layout):
    each(survey, tmp_path / "usual")
    if layout == "zip":
        survey = Path(shutil.make_archive(str(tmp_path / "download"), "zip", survey))
    else:
        shutil.move(survey / "r1" / "ch3" / "cal", survey / "cal")
        shutil.rmtree(survey / "r2" / "ch3" / "cal")
        for number, path in enumerate(raw_files(survey) if layout == "one folder" else ()):
            path.rename(survey / f"{number}.fits")
    assert each(survey, out) == ["done", "done"]
    succeeds("reduce", "--recipe", out / "r2" / "mips160_recipe.toml", "-o", tmp_path / "again")
    for folder in (out / "r2", tmp_path / "again"):
        wanted = fits.getdata(tmp_path / "usual" / "r2" / "mips160_mosaic.fits", "SCI")
        np.testing.assert_array_equal(fits.getdata(folder / "mips160_mosaic.fits", "SCI"), wanted)
    assert each(survey, tmp_path / "reused", "--recipe", out / "r2" / "mips160_recipe.toml") == ["done", "done"]


def test_an_aor_borrows_no_files_from_its_neighbour_in_a_folder_called_cal(tmp_path, out):
    survey = make_survey(tmp_path / "cal" / "survey", (1, 2))
    shutil.rmtree(survey / "r2" / "ch3" / "cal")
    each(survey, out)
    first, second = (row["remarks"] for row in summary(out))
    assert "missing" not in first
    assert "MIPS160_DARK.fits" in second
    assert "dead pixels" in second.partition("estimated")[2]


def test_failures_are_listed_and_stop_nothing(tmp_path, out):
    survey = make_survey(tmp_path / "survey", (1, 2, 3))
    for path in raw_files(survey / "r1"):
        path.write_bytes(path.read_bytes()[:1000])
    for path in raw_files(survey / "r2"):
        fits.setval(path, "STMFL160", value=0.0)
    raw_files(survey / "r3")[5].write_text("damaged")
    (survey / "lost.zip").write_bytes(b"PK\3\4")
    outcome = mipsview("reduce", "--each", survey, "-o", out)
    assert outcome.status == 2
    assert outcome.err == f"mipsview: 2 of 3 reductions failed; {out / 'summary.csv'} says why\n"
    assert statuses(out) == ["failed", "failed", "done"]
    for row, cause in zip(summary(out), ("truncated", "no stim flashes", "0005_1_raw.fits"), strict=True):
        assert cause in row["remarks"]
        assert row["remarks"] in outcome.out
    assert "lost.zip: not a complete zip" in outcome.out
    assert each(make_survey(survey, (1, 2)), out) == ["done", "done", "kept"]


def test_an_unexpected_error_is_a_row_too(survey, out, monkeypatch):
    def reduce_all(observations, *rest, usual=tasks.reduce_all):
        if observations[0].dces["aorkey"][0] == 1:
            raise MemoryError("no room\nat all")
        return usual(observations, *rest)

    monkeypatch.setattr(tasks, "reduce_all", reduce_all)
    assert "1 of 2" in refused("reduce", "--each", survey, "-o", out)
    assert statuses(out) == ["failed", "done"]
    assert summary(out)[0]["remarks"] == "MemoryError: no room at all"


def test_a_second_copy_of_an_aor_is_remarked_on(survey, out):
    shutil.copytree(survey / "r1", survey / "copy")
    each(survey, out)
    assert ["another version" in row["remarks"] for row in summary(out)] == [True, False]


def test_a_rerun_keeps_what_is_finished_with_its_figures(survey, out):
    each(survey, out, "--set", "jumps.threshold=5", "coadd.weighting=equal")
    first = summary(out)
    dates = [path.stat().st_mtime_ns for path in out.glob("r*/*")]
    same = "--set", "coadd.weighting=equal", "jumps.threshold=5.0", "mips70.jumps.threshold=9"
    assert each(survey, out, *same) == ["kept", "kept"]
    assert [row | {"status": "done"} for row in summary(out)] == first
    assert [path.stat().st_mtime_ns for path in out.glob("r*/*")] == dates
    copy = shutil.copytree(out, out.with_name("copy"), copy_function=shutil.copyfile)
    assert each(make_survey(survey, [3]), copy, *same) == ["kept", "kept", "done"]
    assert each(survey, copy, *same, "--overwrite") == ["done"] * 3


def test_a_rerun_with_another_recipe_leaves_nothing_of_the_old_one(survey, out, tmp_path):
    each(survey, out, "--per-dce")
    assert each(survey, out, "--set", "jumps.threshold=6") == ["done", "done"]
    each(survey, tmp_path / "fresh", "--set", "jumps.threshold=6")
    assert contents(out, "*.fits") == contents(tmp_path / "fresh", "*.fits")


@pytest.mark.parametrize("changed", ["r1/ch3/cal/MIPS160_DARK.fits", "r1/ch3/raw/*0003_1_raw.fits", "product"])
def test_a_rerun_redoes_an_aor_whose_files_have_changed_or_gone(survey, out, changed):
    each(survey, out)
    if changed == "product":
        (out / "r1" / "mips160_frames.fits").unlink()
    else:
        os.utime(next(survey.glob(changed)), (1e9, 1e9))
    assert each(survey, out) == ["done", "kept"]


def test_a_rerun_redoes_what_was_interrupted_between_two_products(survey, out, tmp_path, monkeypatch):
    def write_one(writers, overwrite, usual=tasks.write_all_or_nothing):
        usual(dict([next(iter(writers.items()))]), overwrite)
        (out / "r1" / ".partial-0123abcd-mips160_frames.fits").write_text("half")
        raise KeyboardInterrupt

    each(survey, out)
    whole = contents(out, "*.fits")
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "write_all_or_nothing", write_one)
        assert mipsview("reduce", "--each", survey, "-o", out, "--set", "jumps.threshold=6").status == 130
    assert contents(out, "*.fits") != whole
    assert each(survey, out) == ["done", "kept"]
    assert contents(out, "*.fits") == whole


@pytest.mark.parametrize("touched", ["mips160_recipe.toml", "mips160_batch.json"])
def test_products_that_the_batch_cannot_vouch_for_are_not_replaced_unasked(survey, out, touched):
    each(survey, out)
    (out / "r1" / touched).write_text("# tuned by hand")
    before = contents(out / "r1")
    refused("reduce", "--each", survey, "-o", out)
    assert statuses(out) == ["failed", "kept"]
    assert "use --overwrite" in summary(out)[0]["remarks"]
    assert contents(out / "r1") == before


def test_another_file_called_summary_is_not_replaced_unasked(survey, out):
    out.mkdir()
    (out / "summary.csv").write_text("my,own")
    assert "summary.csv: already exists" in refused("reduce", "--each", survey, "-o", out)
    assert contents(out) == {"summary.csv": b"my,own"}


def test_the_output_may_lie_within_the_survey(survey):
    assert each(survey, survey / "out", "--per-dce") == ["done", "done"]
    assert each(survey, survey / "out", "--per-dce") == ["kept", "kept"]


def test_the_bar_advances_by_aor_and_names_the_step(survey, out):
    shown = []
    tasks.run_batch(tasks.make_tasks(resolve(Recipe(), [survey]), out)[0], show=lambda *both: shown.append(both))
    assert ("0 of 2 · r1 mips160: Reading", 0.0) in shown
    assert ("1 of 2 · r2 mips160: Coadd", 0.5) in shown


def test_no_text_cell_can_be_read_as_a_formula(survey, out, monkeypatch):
    for path in raw_files(survey / "r1"):
        fits.setval(path, "OBJECT", value="=1+1")
    monkeypatch.setattr(tasks.Task, "failure", lambda task, _: [tasks.Row(2, task.name, "failed", remarks="@SUM(A1)")])
    for path in raw_files(survey / "r2"):
        path.write_text("damaged")
    refused("reduce", "--each", survey, "-o", out)
    assert (summary(out)[0]["target"], summary(out)[1]["remarks"]) == ("1+1", "'@SUM(A1)")
    assert csv_bytes([["=a", "+a", "-a", " =a", "\ta", "a=", -1.5, None]]) == b"'=a,'+a,'-a,' =a,'\ta,a=,-1.5,\r\n"
