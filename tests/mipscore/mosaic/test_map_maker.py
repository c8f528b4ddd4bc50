"""The map-maker's solver against a dense one, and what it does about each fault of the detector."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from scipy.interpolate import BSpline

import mipscore
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import measure_aperture
from mipscore.mosaic.coadd import coadd_weights
from mipscore.mosaic.redundancy.afterglow import afterglow_of
from mipscore.mosaic.redundancy.findings import LARGE_SCALE
from mipscore.mosaic.redundancy.samples import Samples
from mipscore.mosaic.redundancy.solving.basis import Basis
from mipscore.mosaic.redundancy.solving.lanes import LANES
from mipscore.mosaic.redundancy.solving.sampling import Sampling
from mipscore.mosaic.redundancy.solving.solver import Solver, Tolerance, Weighting
from mipscore.parallel import no_progress
from mipscore.simulate.parameters import Galaxy, GeEffects, ObservingPlan, Simulation, Sky
from support.random_fields import crossed_cirrus, observe, smoothed_error, with_and_without
from support.reductions import result_of, under_each
from support.shared import OBSERVATIONS, needs_shared, scorer
from support.simulated import simulated

GALAXY = Simulation(
    band=160,
    seed=11,
    plan=ObservingPlan(legs=6, leg_dces=43, dce_seconds=4),
    sky=Sky(kind="cirrus", cirrus_rms=0.5, stars=3, galaxy=Galaxy(20.0, 200.0, 50.0, 30.0)),
)


def test_the_solver_finds_what_a_dense_one_does():
    knots = 9
    rng = np.random.default_rng(1)
    basis = Basis()
    shape = (23, 26)
    frames = 300
    sky = basis.add_sky(shape)
    common = basis.add_drifts(1, knots)
    own = basis.add_drifts(3, knots)
    basis.share(common, own, np.zeros(3, int))
    basis.add_drifts(2, 1)
    cells = SimpleNamespace(
        grid=SimpleNamespace(shape=shape),
        index=rng.integers(0, shape[0] * shape[1], (frames, 3), np.int32),
        offset=rng.integers(-50, 51, (2, frames, 3), np.int8),
    )
    samples = Samples(cells, np.arange(3), 100.0 * np.arange(frames), np.ones((frames, 3), np.float32))
    count = len(samples)
    cell = samples.place_of_cell
    in_cell = 0.7
    spacing = 4300.0
    weight, precision = (rng.uniform(0.5, 2, size).astype(np.float32) for size in (count, len(basis)))
    data, flash = (rng.standard_normal((count, width), np.float32) for width in (LANES, 2))
    cell_error = (1 / (np.bincount(cell, weight) + 1 / in_cell)).astype(np.float32)
    unseen = np.zeros(len(basis), np.float32)
    unseen[sky[-1].nodes] = 1
    unseen[common[-1].nodes] = -1
    solver = Solver(basis, Sampling.of(samples, sky[0], own[0], spacing=spacing, flash=flash), unseen)
    found = np.zeros((len(basis), LANES), np.float32)
    tolerance = Tolerance(max_steps=2000, chi2_gain=1e-8)
    assert solver.solve(
        data, Weighting(weight, cell_error, precision), found, tolerance=tolerance, progress=no_progress
    )

    def splines(positions, nodes):
        return np.nan_to_num(BSpline.basis_element([-2, -1, 0, 1], False)(positions[:, None] - np.arange(nodes)))

    from_parents = np.zeros((len(basis), len(basis)))
    sampling = np.zeros((count, len(basis)))
    np.add.at(from_parents, (np.arange(len(basis))[:, None], basis.parents), basis.weights)
    y, x = map(splines, (np.divmod(samples.cell, shape[1]) + samples.offset + 0.5) / 2, sky[0].shape)
    time = splines(samples.seconds / spacing, knots)
    for level, rows, columns in ((sky[0], y, x), (own[0], np.eye(3)[samples.series], time)):
        sampling[:, level.nodes] = (rows[:, :, None] * columns[:, None]).reshape(count, -1)
    sampling[:, -2:] = flash
    design = sampling @ np.linalg.inv(np.eye(len(basis)) - from_parents)
    pull = design.T @ np.linalg.inv(np.diag(1 / weight) + in_cell * (cell[:, None] == cell))
    assert found == pytest.approx(np.linalg.solve(pull @ design + np.diag(precision), pull @ data), abs=2e-3)


def test_the_afterglow_of_one_bright_frame_fades_with_the_time_constant():
    sky = np.full((40, 1), 7.0, np.float32)
    sky[10] += 100
    glow = afterglow_of(sky, sky > 0, 4.0 * np.arange(40), 6.0)[:, 0]
    left = np.exp(-4 / 6)
    assert not glow[:11].any()
    assert glow[11:20] == pytest.approx(100 * (1 - left) * left ** np.arange(9), rel=1e-4)


@pytest.mark.parametrize("afterglow", [0.0, 0.1])
def test_afterglow_is_removed_only_from_data_that_have_it(afterglow, tmp_path):
    field = observe(tmp_path, replace(GALAXY, ge=GeEffects(afterglow=afterglow)), [20.0], "")
    on, off = under_each(field.load(), *(mipscore.Recipe().set("redundancy.afterglow", each) for each in (True, False)))
    if afterglow:
        assert smoothed_error(field, on) < 0.7 * smoothed_error(field, off)
        assert "afterglow of" in on.notes["redundancy"].text
    else:
        assert np.array_equal(on.sci, off.sci, equal_nan=True)


def test_an_unsteady_pixel_leaves_no_line(tmp_path):
    steady, unsteady = (
        observe(
            tmp_path / str(count), replace(GALAXY, ge=GeEffects(unsteady_pixels=count, unsteady_size=5.0)), [20.0], ""
        )
        for count in (0, 1)
    )
    (on, off) = with_and_without(unsteady)
    usual = mipscore.reduce(steady.load())
    assert np.count_nonzero(on.sky.redundancy.unsteady > 1) == 1 and (usual.sky.redundancy.unsteady == 1).all()
    assert smoothed_error(unsteady, on, 1) < 1.25 * smoothed_error(steady, usual, 1) < smoothed_error(unsteady, off, 1)


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    field = crossed_cirrus(7, tmp_path_factory.mktemp("crossed"))
    return field, *with_and_without(field)


def test_crossed_scans_of_cirrus_improve_and_state_their_error(crossed, tmp_path):
    field, on, off = crossed
    assert smoothed_error(field, on) < 0.6 * smoothed_error(field, off)
    stated = fits.getval(on.write(tmp_path)[0], "LSERR")
    assert 1 / 1.5 < stated / smoothed_error(field, on, LARGE_SCALE) < 1.5
    assert "parallel" not in on.notes["redundancy"].text


@needs_shared
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("cirrus160", {"error": (0, 0.09)}),
        ("galaxy160", {"error": (0, 0.05), "disc": (0.985, 1.015), "stars": (0.97, 1.03)}),
        ("cirrus70", {"error": (0, 0.11), "kept_10": (0.9, 1.1), "stars": (0.97, 1.03)}),
    ],
)
def test_crowded_reference_skies_keep_their_structure(name, limits, tmp_path):
    mosaic = mipscore.reduce(mipscore.load(OBSERVATIONS / name)).write(tmp_path)[0]
    found = scorer("fidelity")(mosaic, OBSERVATIONS / name / "truth.fits")
    for figure, (low, high) in limits.items():
        assert low < found[figure] < high, figure


def test_the_halves_show_stripes_but_not_the_sky(crossed):
    _, on, off = crossed
    seen = np.isfinite(on.sky.halves_image)
    assert abs(np.corrcoef(on.sky.halves_image[seen], on.sci[seen])[0, 1]) < 0.2
    assert np.nanmedian(np.abs(on.sky.halves_image)) < 0.8 * np.nanmedian(np.abs(off.sky.halves_image))
    assert on.sky.before_image[seen] == pytest.approx((on.sci + on.sky.removed_image)[seen], abs=1e-3)


def test_the_error_of_a_wide_aperture_includes_the_drift_that_is_left():
    result = result_of(simulated(band=70, seed=3, sky=Sky(kind="cirrus", stars=0)))
    sky = result.sky
    shown = SkyMap.of(result)
    array = result.observation.array
    aperture = Aperture(120.0, 150.0, 200.0)
    y, x = np.array(result.sci.shape) / 2
    weights = coadd_weights(sky.frames.sci, sky.frames.err, sky.usable, sky.coadding)
    noise_alone = measure_aperture(sky.mosaic, x, y, aperture, array, sky.overlaps, weights)
    assert shown.measure(shown.position_of(x, y), aperture, array).error > 2 * noise_alone.error


def test_the_papers_iteration_removes_latents_that_vary(tmp_path):
    simulation = replace(GALAXY, band=70, sky=Sky(kind="blank"), ge=GeEffects(latent_scatter=0.3, drift_scale=0.0))
    field = observe(tmp_path, simulation, [0.0], "")
    paper = mipscore.Recipe().set("redundancy.method", "paper")
    on, off = under_each(field.load(), *(paper.set("redundancy.enabled", each) for each in (True, False)))
    assert list(on.sky.redundancy.signatures) == ["latent residual"] and on.sky.redundancy.uncertainty is None
    assert smoothed_error(field, on) < smoothed_error(field, off)
