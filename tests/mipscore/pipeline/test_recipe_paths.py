import pytest

from mipscore import InputError, Recipe
from mipscore.pipeline.job import resolve


@pytest.fixture
def moved(tmp_path):
    for name in ("données", "cal", "out"):
        (tmp_path / name).mkdir()
    (tmp_path / "cal" / "latent.fits").touch()

    def load(*lines):
        (tmp_path / "out" / "r.toml").write_text("\r\n".join(["format = 2", *lines]), "utf-8-sig")
        return Recipe.load(tmp_path / "out" / "r.toml")

    return load


@pytest.mark.parametrize(
    ("folder", "root", "slash"),
    [
        (r"D:\field\out", r"D:\field", "\\"),
        (r"d:\Field\OUT", "D:/field", "/"),
        (r"D:\out", "D:", "\\"),
        (r"\\server\share\out", r"\\server\share", "\\"),
        (r"\\?\C:\field\out", r"\\?\C:\field", "\\"),
        (r"D:\field\out", "..", "\\"),
        ("/Users/me/field/out", "/Users/me/field", "/"),
    ],
)
@pytest.mark.parametrize("data", ["données", "DONNE\u0301ES"])
def test_data_and_calibration_files_are_found_after_a_move(moved, tmp_path, folder, root, slash, data):
    recipe = moved(
        f"folder = '{folder}'",
        f"inputs = ['{root}{slash}{data}']",
        f"cal = '{root}{slash}cal{slash}'",
        f"all.latents.file = '{slash.join([root, 'Cal', 'LATENT.fits'])}'",
    )
    (found,) = recipe.inputs
    assert found.samefile(tmp_path / "données") and recipe.cal.samefile(tmp_path / "cal")
    assert (tmp_path / "cal" / "latent.fits").samefile(recipe.tables["all"].values["latents"]["file"])


def test_data_from_another_drive_are_not_guessed_and_their_path_is_kept(moved, tmp_path):
    recipe = moved(r"folder = 'D:\field\out'", r"inputs = ['E:\field\données']")
    with pytest.raises(InputError, match=r"^E:\\field\\données: is a path on another system"):
        resolve(recipe).load()
    recipe.save(tmp_path / "again.toml")
    assert Recipe.load(tmp_path / "again.toml").inputs == recipe.inputs


def test_a_tilde_is_the_home_folder(moved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert moved("cal = '~/cal'").cal == tmp_path / "cal"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'cal = "D:\data"', "line 2.*D:.*data.*single quotes"),
        (r'cal = "D:\field\new"', "single quotes"),
        ("cal = “cal”", "line 2.*“cal”.*straight quotes"),
        ("all.jumps.threshold = 4,5", "line 2.*4,5.*decimal point"),
        ("all.jumps.enabled = False", "line 2.*False.*lower case"),
    ],
)
def test_a_slip_of_typing_is_named_with_its_cure(moved, line, hint):
    with pytest.raises(InputError, match=f"r.toml: .*{hint}"):
        moved(line)
