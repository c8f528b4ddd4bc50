import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mipscore.errors import InputError
from mipscore.instrument.arrays import MIPS24, MIPS70
from mipscore.io.archive.load import load_all
from mipscore.io.calibration_files import read_calibration_file
from support.raw_files import load_one, make_dces, mentions, write_calibration, write_dces, write_file

ONES = np.ones((32, 32), np.float32)
LATENT = {"A1": ONES, "A2": 2 * ONES, "TAU1": 3 * ONES, "TAU2": 4 * ONES}


def level(observation, kind):
    return observation.calibration[kind].data.mean()


def table(name, **columns):
    return fits.BinTableHDU(Table(columns), name=name)


def test_names_may_have_any_case_and_suffix_and_absent_files_are_listed(tmp_path):
    write_calibration(tmp_path, "mips70_dark_revised.FITS", 2 * ONES)
    write_calibration(tmp_path, "MIPS160_IC.fits", ONES)
    observation = load_one(write_dces(tmp_path, make_dces(count=2)))
    assert (list(observation.calibration), level(observation, "DARK")) == (["DARK"], 2)
    assert list(observation.report.missing) == [f"MIPS70_{kind}.fits" for kind in ("PMASK", "IC", "SAT", "ENL")]


def test_a_named_folder_comes_first_kind_by_kind(tmp_path):
    folder = write_dces(tmp_path / "aor", make_dces(count=1))
    write_calibration(folder, "MIPS70_DARK.fits", ONES)
    write_calibration(folder, "MIPS70_IC.fits", ONES)
    own = write_calibration(tmp_path / "own", "MIPS70_DARK.fits", 2 * ONES).parent
    observation = load_one(folder, cal=own)
    assert (level(observation, "DARK"), level(observation, "IC"), observation.cal_folder) == (2, 1, own)
    with pytest.raises(InputError, match="absent: No such file"):
        load_one(folder, cal=tmp_path / "absent")


def test_fine_and_sed_files_go_with_their_observations(tmp_path):
    for value, suffix in enumerate(["", "_FINE", "_sed_v2"], start=1):
        write_calibration(tmp_path, f"MIPS70_IC{suffix}.fits", value * ONES)
    write_calibration(tmp_path, "MIPS70_DARK_fine.fits", ONES)
    write_calibration(tmp_path, "MIPS70_SAT.fits", ONES)
    dces = make_dces(count=2) + make_dces(count=1, expid=1, FOVID=118) + make_dces(count=1, expid=2, EXPTYPE="sed")
    found = {each.name: (level(each, "IC"), *each.calibration) for each in load_all([write_dces(tmp_path, dces)])}
    assert found == {"mips70": (1, "IC", "SAT"), "mips70sed": (3, "IC", "SAT"), "mips70fine": (2, "DARK", "IC", "SAT")}


def test_the_24_um_dark_fits_the_readout(tmp_path):
    write_dces(tmp_path, make_dces(24, count=2, planes=2) + make_dces(24, count=1, planes=6, expid=1))
    for planes in (4, 8, 20):
        write_calibration(tmp_path, f"MIPS24_DARK_{planes}.fits", np.zeros((planes, 128, 128), np.int16))
    sur = load_all([tmp_path])[0]
    assert not sur.calibration
    assert mentions(sur.report.skipped, "SUR data need a dark image")
    write_calibration(tmp_path, "MIPS24_DARK_sur.fits", np.zeros((128, 128)))
    assert [each.calibration["DARK"].data.shape for each in load_all([tmp_path])] == [(128, 128), (8, 128, 128)]


def test_calibration_that_differs_between_aors_is_reported(tmp_path):
    for aorkey in (1, 2):
        folder = write_dces(tmp_path / f"r{aorkey}", make_dces(count=aorkey, aorkey=aorkey, start=aorkey * 100))
        write_calibration(folder, "MIPS70_DARK.fits", aorkey * ONES)
        write_calibration(folder, "MIPS70_IC.fits", ONES)
    observation = load_one(tmp_path)
    assert level(observation, "DARK") == 2
    assert mentions(observation.report.assumed, "r1/cal/MIPS70_DARK.fits differs")
    assert not mentions(observation.report.assumed, "IC")


def test_an_earlier_export_is_not_taken_for_calibration(tmp_path):
    write_dces(tmp_path, make_dces(count=1))
    images = [fits.ImageHDU(image, name=name) for name, image in LATENT.items()]
    write_file(tmp_path / "out" / "mips70_latent.fits", fits.PrimaryHDU(), *images)
    assert not load_one(tmp_path).calibration


def test_latent_images_are_read_by_name(tmp_path):
    path = write_calibration(tmp_path, "any name.fits", None, {"FORMATV": 1}, **LATENT, GROWTH=5 * ONES)
    extensions = read_calibration_file(path, "LATENT", MIPS70).extensions
    assert {name: image.mean() for name, image in extensions.items()} == dict(
        zip([*LATENT, "GROWTH"], range(1, 6), strict=True)
    )


def test_a_one_column_table_goes_by_its_extension_name(tmp_path):
    path = write_calibration(tmp_path, "f.fits", np.ones((2, 128, 128)), rows=table("CSM_PRED", DAC=[1.5, 2.5]))
    assert read_calibration_file(path, "FLAT", MIPS24).extensions["CSM_PRED"].tolist() == [1.5, 2.5]


def test_table_kinds_pass_through_with_their_columns_and_cards(tmp_path):
    rows = table("RESPONSE", wavelength=[60.0, 70.0], RESPONSE=[1, 2])
    rows.header["STAR"] = "alpha Boo"
    write_calibration(tmp_path, "MIPS70_SEDRESP.fits", None, {"SCALE": 2.5}, rows=rows, EXTRA=np.arange(3))
    file = load_one(write_dces(tmp_path, make_dces(count=1, EXPTYPE="sed"))).calibration["SEDRESP"]
    columns = {name: values.tolist() for name, values in file.extensions.items()}
    assert columns == {"WAVELENGTH": [60, 70], "RESPONSE": [1, 2], "EXTRA": [0, 1, 2]}
    assert (file.cards["SCALE"], file.cards["STAR"]) == (2.5, "alpha Boo")


@pytest.mark.parametrize(
    ("kind", "data", "extras", "cause"),
    [
        ("DARK", np.ones((32, 16)), {}, "is 16×32, but a 70 µm DARK file must be 32×32"),
        ("PMASK", None, {}, "is empty"),
        ("IC", np.nan * ONES, {}, "no finite value"),
        ("ENL", np.ones((3, 32, 32)), {}, "unrecognised ENL layout"),
        ("ENL", np.ones((3, 32, 32)), {"NODES": np.arange(4.0)}, "a number for each plane"),
        ("ENL", np.ones((3, 32, 32)), {"NODES": np.zeros(3)}, "rising values"),
        ("LATENT", None, {"A1": ONES}, "no extension A2"),
        ("LATENT", None, LATENT | {"GROWTH": ONES[:3]}, "GROWTH is 32×3"),
        ("SAT", ONES, {"cards": {"FORMATV": 2}}, "format version 2, which needs a newer mipsview"),
    ],
)
def test_a_wrong_file_is_skipped_if_found_and_refused_if_named(tmp_path, kind, data, extras, cause):
    path = write_calibration(tmp_path, f"MIPS70_{kind}.fits", data, **extras)
    observation = load_one(write_dces(tmp_path, make_dces(count=1)))
    assert kind not in observation.calibration and mentions(observation.report.skipped, path.name, cause)
    with pytest.raises(InputError, match=f"MIPS70_{kind}.fits: .*{cause}"):
        load_one(path, tmp_path)


def test_a_truncated_or_absent_file_is_refused_by_name(tmp_path):
    path = write_calibration(tmp_path, "latent.fits", None, **LATENT)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match=r"latent\.fits: truncated"):
        read_calibration_file(path, "LATENT", MIPS70)
    with pytest.raises(InputError, match="absent: No such file"):
        read_calibration_file(tmp_path / "absent", "LATENT", MIPS70)
