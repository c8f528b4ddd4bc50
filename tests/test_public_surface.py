"""What the released manual shows must keep working. `compatibility/manual_1.1.0.toml` holds its examples."""

import inspect
import operator
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import mipscore
from mipsview.cli import parse
from mipsview.cli.options import recipe_from
from support.simulated import tiny

SHOWN = tomllib.loads((Path(__file__).parent / "compatibility/manual_1.1.0.toml").read_text("utf-8"))


@pytest.mark.parametrize("command", SHOWN["commands"])
def test_each_command_line_is_understood(command):
    assert callable(parse(shlex.split(command)[1:]).run)


@pytest.mark.parametrize("assignment", SHOWN["settings"])
def test_each_setting_takes_its_value(assignment):
    assert recipe_from(parse(["reduce", "-o", "out", "--set", assignment])) != mipscore.Recipe()


@pytest.mark.parametrize(("name", "arguments"), SHOWN["signatures"].items())
def test_each_function_takes_its_arguments_in_their_places_and_by_name(name, arguments):
    signature = inspect.signature(operator.attrgetter(name)(mipscore))
    positional, _, by_name = (part.split() for part in arguments.partition("*"))
    keywords = {each: each for each in by_name}
    assert signature.bind(*positional, **keywords).arguments == {each: each for each in positional + by_name}


def test_the_python_examples_run(tmp_path, monkeypatch):
    shutil.copytree(tiny(), tmp_path / "r4621056")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(SHOWN["python"], names)
    assert (tmp_path / "out/mips70_mosaic.fits").exists()
    assert names["table"]["FLUX"].unit == "Jy"
    assert names["fit"].slope.mean() == pytest.approx(500, abs=3)
    assert names["uneven"].slope.value == pytest.approx(50)
    for owner, members in SHOWN["members"].items():
        assert [each for each in members.split() if not hasattr(names[owner], each)] == []
