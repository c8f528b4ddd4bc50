"""Each Ge calibration file, built from a simulated sequence and compared with the detector that made it."""

import functools
import shutil

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.pipeline.recipe import plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Sky
from support.command import contents, refused, succeeds
from support.reductions import result_of
from support.simulated import cal, compare, raw_files, simulated, tiny, truth

BENT = GeEffects(flux_nonlinearity=0.4, flux_nonlinearity_spread=0.08)
STAR = Sky(kind="blank", stars=0, sources=((0, 0, 2.0),))
SHORT = ObservingPlan(legs=2, leg_dces=23)


def live(folder):
    return cal(folder, "PMASK") == 0


def short_dark():
    return simulated(mode="dark", plan=ObservingPlan(leg_dces=23, dce_seconds=4))


@pytest.fixture(scope="module", params=[70, 160])
def built(request, tmp_path_factory):
    """The band, and a folder of ENL, DARK and IC built in turn from sequences that have no cal/ of their own."""
    folder = tmp_path_factory.mktemp("built")
    for kind, mode in (("linearity", "steady"), ("dark", "dark"), ("illumination", "flat")):
        succeeds("calibrate", kind, simulated(band=request.param, mode=mode, calibration=False), "-o", folder)
    return request.param, folder


def test_the_linearity_table_straightens_the_ramps(built):
    band, folder = built
    nodes = cal(folder, "ENL", "NODES")

    def curvature(table):
        # A change of gain cancels against the stim, so only the departure from a line counts.
        table = table[nodes < 58000][:, live(tiny(band))]
        terms = np.vander(nodes[nodes < 58000], 2)
        return np.std(table - terms @ np.linalg.lstsq(terms, table)[0])

    wanted = cal(tiny(band), "ENL")
    assert curvature(cal(folder, "ENL") - wanted) < 0.2 * curvature(wanted)


def test_the_dark_is_right_within_its_stated_error(built):
    band, folder = built
    wanted = truth(tiny(band), "DARK")[live(tiny(band))]
    error = cal(folder, "DARK")[live(tiny(band))] - wanted
    assert abs(error.mean()) < 0.02 * wanted.mean()
    assert error.std() < 0.15 * wanted.std()
    assert 0.7 < np.std(error / cal(folder, "DARK", "ERR")[live(tiny(band))]) < 1.5


def test_200_dces_give_the_illumination_to_the_papers_accuracy(built):
    band, folder = built
    assert fits.getheader(folder / f"MIPS{band}_IC.fits")["NDCE"] == 200
    ratio = cal(folder, "IC") / truth(tiny(band), "IC")
    assert np.sqrt(np.mean((ratio[live(tiny(band))] - 1) ** 2)) < {70: 0.005, 160: 0.01}[band]
    assert np.isnan(ratio[~live(tiny(band))]).all()


def test_built_files_are_versioned_and_reduce_a_scan_as_the_true_ones_do(built, tmp_path):
    band, folder = built
    assert {fits.getheader(path)["FORMATV"] for path in folder.iterdir()} == {1}
    succeeds("reduce", tiny(band, calibration=False), "--cal", folder, "-o", tmp_path)
    mosaic = tmp_path / f"mips{band}_mosaic.fits"
    wanted = result_of(tiny(band))
    assert fits.getheader(mosaic)["CAL IC"] == f"MIPS{band}_IC.fits"
    assert np.nanmedian(np.abs(fits.getdata(mosaic, "SCI") / wanted.sci - 1)) < 0.01


def test_the_papers_median_also_gives_the_illumination(tmp_path):
    flat = simulated(mode="flat")
    succeeds("calibrate", "illumination", flat, "-o", tmp_path, "--combine", "median")
    assert np.std((cal(tmp_path, "IC") / truth(flat, "IC"))[live(flat)]) < 0.005


@pytest.mark.parametrize(("band", "factor", "radius"), [(70, 702.0, 35), (160, 41.7, 60)])
def test_a_star_gives_the_flux_factor_which_a_reduction_then_uses(tmp_path, band, factor, radius):
    star = simulated(band=band, mode="photometry", sky=STAR, plan=SHORT if band == 70 else ObservingPlan())
    # The star has 2 Jy, so calling it 3 Jy must raise the factor by half.
    succeeds("calibrate", "flux", star, "-o", tmp_path, "--flux", 3, "--radius", radius, "--correction", 1)
    assert fits.getheader(tmp_path / f"MIPS{band}_FLUXCONV.fits")["FLUXCONV"] == pytest.approx(1.5 * factor, rel=0.02)
    before, after = (mipscore.reduce(mipscore.load(star, cal=each)) for each in (None, tmp_path))
    assert np.nanmedian(after.sci / before.sci) == pytest.approx(1.5, rel=0.02)
    assert "FLUXCONV file" in after.notes["flux"].text


def test_the_fine_scale_has_its_own_pixels_and_flux_factor(tmp_path):
    fine = simulated(mode="photometry", fine=True, sky=STAR, plan=SHORT)
    wide = simulated(mode="photometry", sky=STAR, plan=SHORT)
    succeeds("calibrate", "flux", wide, "-o", tmp_path, "--flux", 3, "--correction", 1)
    result = mipscore.reduce(mipscore.load(fine, cal=tmp_path))
    assert result.sky.mosaic.grid.pixel_size == 2.0
    assert result.notes["flux"].text.startswith("2894 ")
    assert compare((result.sci, result.wcs), fine).point_flux == pytest.approx(1, abs=0.03)

    arguments = "calibrate", "flux", fine, "-o", tmp_path, "--flux", 3
    assert "no standard aperture" in refused(*arguments)
    succeeds(*arguments, "--radius", 28, "--sky-inner", 32, "--sky-outer", 55, "--correction", 1)
    assert fits.getheader(tmp_path / "MIPS70_FLUXCONV_fine.fits")["FLUXCONV"] == pytest.approx(1.5 * 2894, rel=0.03)
    result = mipscore.reduce(mipscore.load(fine, cal=tmp_path))
    assert compare((result.sci, result.wcs), fine).point_flux == pytest.approx(1.5, rel=0.03)


def bright_stars(ge):
    sky = Sky(kind="blank", stars=0, sources=((-70, 0, 1.5), (70, 0, 8.0)))
    return simulated(
        mode="photometry", sky=sky, ge=ge, aorkey=7, plan=ObservingPlan(legs=3, leg_dces=23, dce_seconds=3)
    )


@functools.cache
def reduction_of(folder, cal):
    return Reduction(mipscore.load(folder, cal=cal))


def star_fluxes(folder, cal=None, **settings):
    recipe = mipscore.Recipe()
    reduction = reduction_of(folder, cal)
    for name, value in settings.items():
        recipe = recipe.set(f"flux_nonlinearity.{name}", value)
    result = reduction.run(plan_for(recipe, reduction.observation))
    return np.array(compare((result.sci, result.wcs), folder).star_fluxes), result


@pytest.fixture(scope="module")
def flux_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fluxnl")
    succeeds("calibrate", "flux-nonlinearity", simulated(mode="stim_pairs", ge=BENT), "-o", folder)
    return folder


def test_flux_nonlinearity_is_corrected_only_when_there_is_a_table(flux_table):
    without, result = star_fluxes(bright_stars(BENT))
    assert result.notes["flux_nonlinearity"].state == "skipped"
    assert without.min() > 1.15
    corrected, result = star_fluxes(bright_stars(BENT), flux_table)
    assert "pixel and global stages" in result.notes["flux_nonlinearity"].text
    np.testing.assert_allclose(corrected, 1, atol=0.03)
    named = star_fluxes(bright_stars(BENT), file=str(flux_table / "MIPS70_FLUXNL.fits"))[0]
    np.testing.assert_array_equal(named, corrected)
    np.testing.assert_array_equal(star_fluxes(bright_stars(BENT), flux_table, enabled=False)[0], without)


def test_the_pixel_stage_makes_pixels_agree_and_leaves_the_level_to_the_global_stage(flux_table):
    sky = simulated(mode="flat", ge=BENT, plan=ObservingPlan(legs=1, leg_dces=45))

    def level_and_scatter(**settings):
        image = np.median(star_fluxes(sky, flux_table, **settings)[1].calibrated.frames.sci[1:11][:, live(sky)], axis=0)
        return np.nanmedian(image), np.nanstd(image) / np.nanmedian(image)

    neither, first, both = (level_and_scatter(**each) for each in ({"enabled": False}, {"global_stage": False}, {}))
    assert first[1] < 0.3 * neither[1]
    assert first[0] == pytest.approx(neither[0], rel=0.01)
    assert neither[0] > 1.3 * 40
    assert both[0] == pytest.approx(40, rel=0.03)


def test_stars_give_the_global_stage_when_the_lamp_levels_are_not_trusted(tmp_path):
    stars = bright_stars(BENT)
    listed = tmp_path / "stars.csv"
    rows = [f"{each['RA']},{each['DEC']},{each['JY']}" for each in truth(stars, "STARS")]
    listed.write_text("\n".join(["ra, dec, Jy", *rows]))
    pairs = simulated(mode="stim_pairs", ge=BENT)
    options = ("--no-levels", "--stars", listed, "--correction", 1)
    assert "2 stars" in succeeds("calibrate", "flux-nonlinearity", pairs, stars, "-o", tmp_path / "out", *options)
    np.testing.assert_allclose(star_fluxes(stars, tmp_path / "out")[0], 1, atol=0.03)


@pytest.mark.parametrize("band", [70, 160])
def test_with_no_cal_folder_dead_pixels_and_illumination_are_estimated_and_marked(tmp_path, band):
    # Whatever adds to the sky is taken for sky, so the accuracy is tested on a detector that adds nothing.
    effects = GeEffects(dark=0.0, dead_pixels=3, pixel_drift=0.0, column_drift=0.0, latent_a1=0.0)
    scan = tiny(band, ge=effects, calibration=False, plan=ObservingPlan(legs=4, leg_dces=37, stim_period=12))
    dead = ~live(tiny(band, ge=effects))
    result = mipscore.reduce(mipscore.load(scan))
    np.testing.assert_array_equal(result.observation.dead, dead)
    assert [result.notes[key].state for key in ("reject", "illumination", "dark")] == ["estimated"] * 2 + ["skipped"]
    plain = mipscore.reduce(result.observation, mipscore.Recipe().set("illumination.estimate", False))
    estimate = np.nanmedian((plain.calibrated.frames.sci / result.calibrated.frames.sci)[:, ~dead], axis=0)
    wanted = truth(scan, "IC")[~dead]
    assert np.std(estimate / wanted) < min(0.02, 0.25 * wanted.std())
    for path in result.write(tmp_path)[:2]:
        header = fits.getheader(path)
        assert {"reject", "illumination"} <= set(header["ESTIMATE"].split())
        assert "dead pixels found from the data" in "".join(header["HISTORY"])


def test_a_reduction_with_every_file_is_not_marked_as_estimated():
    result = result_of(tiny())
    assert [result.notes[key].state for key in ("reject", "illumination", "dark")] == ["done"] * 3


def test_a_built_file_is_not_mirrored_along_with_the_archives(tmp_path):
    folder = shutil.copytree(short_dark(), tmp_path / "mirrored")
    for path in [*raw_files(folder), *folder.rglob("MIPS70_*.fits")]:
        with fits.open(path, "update", memmap=False, do_not_scale_image_data=True) as hdus:
            hdus[0].data = hdus[0].data[..., ::-1].copy()
    succeeds("calibrate", "dark", folder, "-o", tmp_path / "out")
    found = mipscore.load(folder, cal=tmp_path / "out")
    assert np.isfinite(found.calibration["DARK"].data[live(short_dark())]).all()
    np.testing.assert_array_equal(found.calibration["IC"].data, cal(short_dark(), "IC"))


def test_a_file_is_replaced_only_when_asked(tmp_path):
    succeeds("calibrate", "dark", short_dark(), "-o", tmp_path)
    before = contents(tmp_path)
    again = ("calibrate", "dark", short_dark(), "-o", tmp_path, "--combine", "median")
    assert "MIPS70_DARK.fits: already exists" in refused(*again)
    assert contents(tmp_path) == before
    succeeds(*again, "--overwrite")
    assert contents(tmp_path).keys() == before.keys()
    assert fits.getheader(tmp_path / "MIPS70_DARK.fits")["BUILD COMBINE"] == "median"


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def write_half(_, path):
        path.write_bytes(b"SIMPLE")
        raise OSError(28, "No space left on device")

    succeeds("calibrate", "dark", short_dark(), "-o", tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(fits.HDUList, "writeto", write_half)
    assert "No space left" in refused("calibrate", "dark", short_dark(), "-o", tmp_path, "--overwrite")
    assert contents(tmp_path) == before


def test_a_missing_earlier_file_is_a_caution_on_screen_and_in_the_header(tmp_path):
    printed = succeeds("calibrate", "dark", simulated(band=160, mode="dark", calibration=False), "-o", tmp_path)
    assert "built without a MIPS160_ENL file" in printed
    assert "built without a MIPS160_ENL file" in fits.getheader(tmp_path / "MIPS160_DARK.fits")["HISTORY"]


@pytest.mark.parametrize(
    ("kind", "data", "options", "message"),
    [
        ("dark", tiny, (), "is not a dark sequence"),
        ("dark", short_dark, ("--after-flash", 300), "has 0 usable DCEs"),
        ("dark", short_dark, ("--after-flash", "soon"), "dark.after_flash = 'soon'"),
        ("dark", short_dark, ("--band", 160), "no 160 µm data"),
        ("illumination", short_dark, (), "not dithered sky"),
        ("linearity", short_dark, (), "too little of the ADC's range"),
        ("flat", tiny, (), "no data at 24 µm"),
        ("flux-nonlinearity", tiny, (), "flashes of only one level"),
        ("flux-nonlinearity", tiny, ("--stars", "absent.csv"), "absent.csv: No such file"),
        ("flux", tiny, (), "flux must be given"),
        ("flux", tiny, ("--flux", 1, "--position", "north"), "expected RA and Dec"),
        ("flux", tiny, ("--flux", 1, "--position", "263.2,12.6"), "has no star at 263.2,12.6"),
        ("flux", tiny, ("--flux", 1, "--radius", 20), "no aperture correction is tabulated"),
    ],
)
def test_unsuitable_input_is_refused_and_nothing_is_written(tmp_path, kind, data, options, message):
    assert message in refused("calibrate", kind, data(), "-o", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()
