import codecs
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mipscore
from mipscore import InputError, Recipe
from mipscore.calibration.latents.model import LatentTuning
from mipscore.instrument.edits import Edit
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.job import resolve
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import plan_for, recipe_of
from mipscore.pipeline.recipe_file import PRESETS
from support.simulated import tiny

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def scan():
    return mipscore.load(tiny(160))


def values(declared):
    if declared.choices:
        return st.sampled_from(declared.choices)
    if declared.kind is str:
        return st.text(st.characters(categories=["L", "N", "Zs"], include_characters="\"'#"), min_size=1).map(
            "/{}".format
        )
    return {bool: lambda *_: st.booleans(), int: st.integers, float: st.floats}[declared.kind](
        declared.low, declared.high
    )


small = st.integers(1, 3)
edits = st.builds(
    Edit,
    action=st.sampled_from(["add_jump", "mask_reads", "accept"]),
    aorkey=small,
    expid=small,
    dcenum=small,
    x=small,
    y=small,
    read=small,
)
tunings = st.builds(
    LatentTuning, parameter=st.just("tau1"), value=st.floats(1, 80), pixels=st.lists(st.tuples(small, small))
)
regions = st.builds(SkyRegion, ra=st.floats(0, 360), dec=st.floats(-90, 90), radius=st.floats(1, 100))


@seeded
@given(st.data(), st.lists(edits), st.lists(tunings), st.lists(regions))
def test_any_plan_survives_the_round_trip(scan, tmp_path_factory, data, edits, tunings, regions):
    plan = replace(Plan.default(scan), edits=tuple(edits), tunings=tuple(tunings), regions=tuple(regions))
    for key, step in plan.steps.items():
        drawn = {each.name: data.draw(values(each)) for each in step.declarations() if each.applies_to(160)}
        plan = plan.changed(key, **drawn)
    path = tmp_path_factory.getbasetemp() / "round trip.toml"
    recipe_of((scan, plan)).save(path, overwrite=True)
    assert plan_for(Recipe.load(path), scan) == plan


@seeded
@given(st.data())
def test_a_damaged_recipe_opens_or_is_refused_by_name(scan, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    recipe_of((scan, Plan.default(scan).with_edits(Edit.at("drop_ramp", scan, 1, (0, 0))))).save(path, overwrite=True)
    lines = path.read_text().splitlines()
    line = data.draw(st.integers(1, len(lines) - 1))
    wrong = data.draw(st.sampled_from(["", "= []", "= {}", "= -1", "= nan", "= 'x'", "= true", "= 1979-05-27"]))
    lines[line] = wrong and lines[line].partition("=")[0] + wrong
    path.write_text("\n".join(lines))
    try:
        assert plan_for(Recipe.load(path), scan).steps.keys() == Plan.default(scan).steps.keys()
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
    ],
)
def test_a_recipe_saved_by_a_windows_editor_opens(scan, tmp_path, mark, encoding):
    path = tmp_path / "recipe.toml"
    path.write_bytes(mark + "# 160 µm\r\nformat = 1\r\n[all.jumps]\r\nthreshold = 6.5\r\n".encode(encoding))
    assert plan_for(Recipe.load(path), scan).steps["jumps"].threshold == 6.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 2\n[all.jumps]\ntreshold = 5", "did you mean jumps.threshold"),
        ("format = 2\n[mips70.jmups]\nthreshold = 5", "did you mean 'jumps'"),
        ("format = 2\n[jumps]\nthreshold = 5", r"did you mean \[all.jumps\]"),
        ("format = 2\n[all.jumps]\nthreshold = 500", "jumps.threshold = 500.*less than or equal to 20"),
        ("format = 2\n[[mips70.edits]]\naction = 'add_jump'\nx = 1\ny = 1", "entry 1: add_jump needs aorkey"),
        ("format = 3", "has format 3.*upgrade"),
        ("format = '1'", "no quotes"),
        ("[project]", "is not a recipe"),
        ("SIMPLE  =  T", "is not a TOML recipe"),
    ],
)
def test_a_wrong_recipe_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "wrong.toml").write_text(text)
    with pytest.raises(InputError, match=f"wrong.toml: .*{cause}"):
        Recipe.load(tmp_path / "wrong.toml")


def test_a_recipe_follows_its_data_when_both_move_and_finds_them_when_it_moves_alone(tmp_path):
    data = shutil.copytree(tiny(160), tmp_path / "old" / "données brutes")
    first = mipscore.reduce(mipscore.load(data))
    first.write(tmp_path / "old" / "out")
    alone = shutil.copy(tmp_path / "old" / "out" / "mips160_recipe.toml", tmp_path)
    assert resolve(Recipe.load(alone)).paths == (data,)
    recipe = Recipe.load((tmp_path / "old").rename(tmp_path / "new") / "out" / "mips160_recipe.toml")
    np.testing.assert_array_equal(mipscore.reduce(resolve(recipe).load()[0], recipe).sci, first.sci)


def test_a_setting_for_one_band_leaves_the_others_alone(scan):
    recipe = Recipe().set("jumps.threshold", "5").set("mips70.jumps.threshold", 7)
    assert [plan_for(recipe, each).steps["jumps"].threshold for each in (scan, mipscore.load(tiny()))] == [5, 7]


def test_a_recipe_is_not_replaced_unasked(tmp_path):
    Recipe().set("jumps.threshold", 5).save(tmp_path / "r.toml")
    with pytest.raises(InputError, match=r"r\.toml"):
        Recipe().save(tmp_path / "r.toml")
    assert "threshold = 5" in (tmp_path / "r.toml").read_text()


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_gives_its_own_mosaic_of_the_same_sky(scan, preset):
    default = mipscore.reduce(scan)
    result = mipscore.reduce(scan, preset)
    assert 0 < np.nanmedian(np.abs(result.sci - default.sci)) < 0.3


def test_the_stored_example_of_format_1_opens_whole(scan):
    """Never edit that file: it stands for the recipes that users have."""
    plan = plan_for(Recipe.load(Path(__file__).with_name("format_1.toml")), scan)
    assert (plan.steps["jumps"].threshold, plan.steps["slopes"].method) == (5.5, "paper")
    assert [edit.action for edit in plan.edits] == ["veto_jump", "mask_reads", "drop_dces", "drop_pixel"]
    assert plan.tunings == (LatentTuning(parameter="a1", mode="factor", value=1.2, pixels=((2, 1),)),)
    assert plan.regions == (SkyRegion(kind="source", ra=83.2, dec=-12.6, radius=60),)
