from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mipscore
from mipscore.calibration.chopped.chopping import flash_errors
from mipscore.calibration.chopped.spectrum import ResponseTable
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.instrument.arrays import MIPS70
from mipscore.instrument.edits import Edit
from mipscore.instrument.roles import swapping_edits
from mipscore.io.calibration_files import read_calibration_file
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import GeEffects, SedSource
from mipsview.cli import main
from support.chopped import fitsverify, response_csv, sed_folder
from support.simulated import truth

STAR = SedSource(flux=12.0, temperature=4300.0)


@pytest.fixture(scope="module")
def reduction():
    return Reduction(mipscore.load(sed_folder()))


@pytest.fixture(scope="module")
def plan(reduction, tmp_path_factory):
    table = response_csv(sed_folder(), tmp_path_factory.mktemp("table") / "response.csv")
    return Plan.default(reduction.observation).changed("response", file=table)


def recovered(result):
    return result.spectrum.flux.value / truth(sed_folder(), "SPECTRUM")["FLUX"]


def test_a_nodded_source_is_recovered_within_five_percent_in_every_row(reduction, plan):
    result = reduction.run(plan)
    assert [each.column for each in result.spectrum.positions] == [5, 12]
    np.testing.assert_allclose(recovered(result), 1, atol=0.05)
    np.testing.assert_allclose(result.spectrum.wavelength, truth(sed_folder(), "SPECTRUM")["WAVELENGTH"])


def test_the_errors_match_the_scatter(reduction, plan):
    flux, error = reduction.run(plan).spectrum.flux
    assert 0.7 < np.std((flux - truth(sed_folder(), "SPECTRUM")["FLUX"]) / error) < 1.5


def test_the_errors_of_a_bright_source_hold_the_noise_of_the_flashes_that_its_dces_share(tmp_path):
    deviations = []
    for seed in range(3):
        folder = sed_folder(SedSource(flux=60.0), seed=seed, ge=GeEffects(lamp_scatter=0.0))
        recipe = mipscore.Recipe().set("response.file", response_csv(folder, tmp_path / "response.csv"))
        flux, error = mipscore.reduce(mipscore.load(folder), recipe).spectrum.flux
        deviations.append((flux - truth(folder, "SPECTRUM")["FLUX"]) / error)
    assert 0.7 < np.sqrt(np.mean(np.square(deviations))) < 1.4


def test_the_errors_hold_the_scatter_of_the_lamp():
    result = mipscore.reduce(mipscore.load(sed_folder(seed=4, ge=GeEffects(lamp_scatter=0.03))))
    stims = result.calibrated.stims
    spectrum = result.spectrum
    lamp = flash_errors(result.observation, stims, result.plan[StimSettings]).lamp
    # No weighting of the flashes does better than their plain mean.
    least = lamp / np.sqrt(stims.flashes.good.any(axis=(1, 2)).sum())
    for value, error in (spectrum.signal, *spectrum.signals):
        assert least < np.nanmin(error / value) < lamp


def test_the_noisy_rows_of_a_faint_source_are_marked(tmp_path):
    result = mipscore.reduce(mipscore.load(sed_folder(SedSource(flux=1.0))))
    result.write(tmp_path)
    rows = fits.getdata(tmp_path / "mips70_spectrum.fits", "SPECTRUM")
    assert rows["NOISY"][-1]
    assert not rows["NOISY"][8]
    assert f"{rows['NOISY'].sum()} rows have errors above 3%" in result.notes["extraction"].text


def test_rows_that_cross_the_dead_readout_are_filled_in_and_say_so(reduction, plan):
    spectrum = reduction.run(plan).spectrum
    second = spectrum.as_flux(spectrum.signals[1]).value / truth(sed_folder(), "SPECTRUM")["FLUX"]
    np.testing.assert_allclose(second[:8], 1, atol=0.05)
    assert (spectrum.filled[:8] > 0).all()
    np.testing.assert_allclose(spectrum.filled[8:], 0, atol=1e-9)


def test_without_the_off_frames_the_background_comes_back(reduction, plan):
    assert recovered(reduction.run(plan.changed("chop", enabled=False))).min() > 1.05


def test_a_narrow_aperture_is_corrected_and_marked_as_estimated(reduction, plan):
    narrow = plan.changed("extraction", width=3, column=5.3)
    result = reduction.run(narrow)
    assert [each.column for each in result.spectrum.positions] == pytest.approx([5.3, 12.2], abs=0.11)
    assert result.notes["response"].state == "estimated"
    np.testing.assert_allclose(recovered(result), 1, atol=0.05)
    assert recovered(reduction.run(narrow.changed("response", aperture_correction=False)))[-3:].max() < 0.9


def test_an_aperture_on_dead_pixels_gives_no_values_and_says_why(reduction, plan):
    result = reduction.run(plan.changed("extraction", column=22))
    assert np.isnan(result.spectrum.flux.value).all()
    assert "too few working pixels" in result.notes["extraction"].text


def test_the_flux_factor_cancels(reduction, plan):
    doubled = recovered(reduction.run(plan.changed("flux", factor=1404)))
    np.testing.assert_allclose(doubled, recovered(reduction.run(plan)), rtol=1e-4)


def test_swapped_roles_are_noticed(reduction, plan):
    result = reduction.run(plan.with_edits(*swapping_edits(reduction.observation)))
    assert "swapped" in result.notes["extraction"].text


def test_roles_set_by_hand_replace_a_missing_mirror_position(reduction, plan, tmp_path):
    dces = reduction.observation.dces.copy()
    dces["csm_pred"] = np.nan
    blind = Reduction(replace(reduction.observation, dces=dces))
    result = blind.run(plan)
    assert result.spectrum is None
    assert "no mirror position" in result.notes["chop"].text
    assert "mips70_spectrum.fits" not in [path.name for path in result.write(tmp_path)]
    chopped = truth(sed_folder(), "DCES")["CHOPPED"]
    edits = [Edit.at("set_role", blind.observation, n, role="off" if off else "on") for n, off in enumerate(chopped)]
    np.testing.assert_allclose(recovered(blind.run(plan.with_edits(*edits))), 1, atol=0.05)


def test_the_export_is_a_valid_table_in_jansky(reduction, plan, tmp_path):
    paths = reduction.run(plan).write(tmp_path)
    assert "mips70_mosaic.fits" not in [path.name for path in paths]
    with fits.open(tmp_path / "mips70_spectrum.fits") as hdus:
        assert (hdus[0].header["FLUXCAL"], hdus["SPECTRUM"].columns["FLUX"].unit) == ("calibrated", "Jy")
        np.testing.assert_allclose(hdus["SPECTRUM"].data["FLUX"], truth(sed_folder(), "SPECTRUM")["FLUX"], rtol=0.05)
        assert hdus["SCI"].data.shape == (2, 32, 32)
        np.testing.assert_allclose(hdus["POSITIONS"].data["DEC"], -12.6, atol=5 / 3600)
    assert fits.getdata(tmp_path / "mips70_frames.fits", "DCES")["ROLE"][1:3].tolist() == ["on", "off"]
    fitsverify(paths)


def test_without_a_table_the_spectrum_is_labelled_uncalibrated(reduction, tmp_path):
    result = reduction.run(Plan.default(reduction.observation))
    assert "uncalibrated" in result.notes["response"].text
    result.write(tmp_path)
    rows, header = fits.getdata(tmp_path / "mips70_spectrum.fits", "SPECTRUM", header=True)
    assert header["FLUXCAL"] == "uncalibrated"
    assert "FLUX" not in rows.names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "column names"),
        ("row,response\n1,a", "line 2, column response"),
        ("row,response\n1,2,3,4", "line 2, column 3"),
        ("row,gain\n1,2", "ROW and RESPONSE"),
        ("row,response\n0,2", "from 1 to 32"),
        ("row,response\n1,2\n1,3", "different"),
        ("row,response\n1,-2", "no positive"),
    ],
)
def test_a_bad_table_is_refused_by_name(reduction, plan, tmp_path, text, cause):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(mipscore.InputError, match=f"bad.csv.*{cause}"):
        reduction.run(plan.changed("response", file=str(tmp_path / "bad.csv")))


@pytest.mark.parametrize("by_model", [False, True])
def test_a_standard_star_calibrates_another_source(tmp_path, by_model):
    star = sed_folder(STAR, aorkey=91000002)
    known = ["--flux", "12"]
    if by_model:
        rows = (f"{row['WAVELENGTH']},{row['FLUX']}" for row in truth(star, "SPECTRUM"))
        (tmp_path / "model.csv").write_text("\n".join(["wavelength,flux", "50,24", *rows, "100,6"]))
        known = ["--spectrum", str(tmp_path / "model.csv")]
    assert main(["calibrate", "sed-response", str(star), "-o", str(tmp_path / "cal"), *known]) == 0
    table = fits.getdata(tmp_path / "cal" / "MIPS70_SEDRESP.fits")
    for name in ("RESPONSE", "APCORR"):
        np.testing.assert_allclose(table[name], truth(star, "SPECTRUM")[name], rtol=0.02)
    result = mipscore.reduce(mipscore.load(sed_folder(), cal=tmp_path / "cal"))
    np.testing.assert_allclose(recovered(result), 1, atol=0.05)


def test_the_units_of_a_table_in_cal_are_converted_or_refused(tmp_path):
    true = truth(sed_folder(), "SPECTRUM")
    path = tmp_path / "MIPS70_SEDRESP.fits"
    columns = {"ROW": true["ROW"], "RESPONSE": 1e3 * true["RESPONSE"], "WAVELENGTH": 1e4 * true["WAVELENGTH"]}
    Table(columns, units={"RESPONSE": "kJy / sr", "WAVELENGTH": "Angstrom"}).write(path)
    table = ResponseTable.from_file(read_calibration_file(path, "SEDRESP", MIPS70))
    np.testing.assert_allclose([table.response[:27], table.wavelength[:27]], [true["RESPONSE"], true["WAVELENGTH"]])
    Table(columns, units={"WAVELENGTH": "s"}).write(path, overwrite=True)
    with pytest.raises(mipscore.InputError, match=r"SEDRESP\.fits: column WAVELENGTH: its unit 's'"):
        ResponseTable.from_file(read_calibration_file(path, "SEDRESP", MIPS70))


def test_a_standard_star_needs_its_flux(tmp_path, capsys):
    assert main(["calibrate", "sed-response", str(sed_folder()), "-o", str(tmp_path)]) == 2
    assert "star's flux" in capsys.readouterr().err
