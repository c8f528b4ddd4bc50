import threading
import time

import numpy as np
import pytest

from mipscore.errors import Cancelled
from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.geometry import overlaps as module
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from mipscore.mosaic.outliers import OutlierSettings, find_outliers
from support.frames import CENTRE, dithers, frame_wcs, make_overlaps, make_pointing, noisy, scan, strong_distortion


def shoelace(x, y):
    return np.abs((x * np.roll(y, 1, axis=-1) - y * np.roll(x, 1, axis=-1)).sum(axis=-1)) / 2


@pytest.mark.parametrize("mosaic_pixel", [1.0, 4.0, 10.0, 45.0])
def test_corners_and_areas_agree_with_astropy_under_strong_distortion(mosaic_pixel):
    pointing = make_pointing(dithers(2), sip=strong_distortion())
    overlaps = make_overlaps(pointing, mosaic_pixel=mosaic_pixel)
    y, x = np.indices((32, 32))[..., None]
    corners = x + np.array([-0.5, 0.5, 0.5, -0.5]), y + np.array([-0.5, -0.5, 0.5, 0.5])
    at_x, at_y = overlaps.grid.wcs.world_to_pixel(frame_wcs(pointing, 1).pixel_to_world(*corners))
    expected = shoelace(at_x, at_y)
    ratios = expected / (10 / mosaic_pixel) ** 2
    assert ratios.min() < 0.89 and ratios.max() > 1.19

    areas = overlaps.tally(lambda tile: tile.spread(np.ones(tile.shape)))[1]
    np.testing.assert_allclose(areas[1], expected, rtol=1e-6)
    np.testing.assert_allclose(overlaps.pixel_corners(1, 30, 2).T, [at_x[30, 2], at_y[30, 2]], atol=1e-7)
    assert shoelace(*overlaps.footprint(1).T) == pytest.approx(expected.sum())
    centres = overlaps.grid.wcs.world_to_pixel(frame_wcs(pointing, 1).pixel_to_world(x[..., 0], y[..., 0]))
    np.testing.assert_allclose(np.concatenate(overlaps.centres(slice(1, 2))), centres, atol=1e-4)


def test_a_pixel_turned_by_45_degrees_shares_itself_as_geometry_says():
    pointing = make_pointing([(0, 0)], shape=(1, 1), angle=45)
    one = np.ones((1, 1, 1))
    overlaps = Overlaps(pointing, one[0] > 0, np.ones(1, bool), Grid.centred((3, 3), *CENTRE, 10.0))
    tip = (np.sqrt(0.5) - 0.5) ** 2
    np.testing.assert_allclose(
        overlaps.accumulate(one, one)[1], [[0, tip, 0], [tip, 1 - 4 * tip, tip], [0, tip, 0]], 1e-6
    )


def clipped_area(corners, x, y):
    """Of a polygon within the sky pixel (x, y), by cutting it at each side in turn."""
    for axis, sign, limit in (0, 1, x + 0.5), (0, -1, x - 0.5), (1, 1, y + 0.5), (1, -1, y - 0.5):
        kept = []
        for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            a_out = sign * (a[axis] - limit)
            b_out = sign * (b[axis] - limit)
            kept += [a] * int(a_out <= 0)
            if a_out * b_out < 0:
                kept.append(a + (b - a) * a_out / (a_out - b_out))
        corners = np.reshape(kept, (-1, 2))
    return shoelace(*corners.T)


@pytest.mark.parametrize("mosaic_pixel", [0.3, 5.0, 10.0, 25.0])
def test_each_overlap_is_that_of_the_clipped_polygon(mosaic_pixel):
    pointing = make_pointing([(0, 0), (0, 0), (5, 0), (1, 2), (3, 1)], shape=(3, 5), angle=[0, 90, 1e-9, 33, 200])
    pointing.cd[4, :, 0] *= -1
    overlaps = Overlaps(pointing, np.ones((3, 5), bool), np.ones(5, bool), Grid.centred((4, 6), *CENTRE, mosaic_pixel))
    tile = overlaps.tile(0)
    found = np.zeros((4 * 6, 5 * 3 * 5))
    starts, members, areas = tile.stacks()
    found[np.repeat(np.arange(4 * 6), np.diff(starts)), tile.samples[members]] = areas
    polygons = [overlaps.pixel_corners(*each) for each in np.ndindex(overlaps.shape)]
    expected = [[clipped_area(each, x, y) for each in polygons] for y, x in np.ndindex(4, 6)]
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_frames_that_overhang_the_grid_fill_it_exactly():
    pointing = make_pointing(dithers(3), angle=[0, 90, 200])
    overlaps = Overlaps(pointing, np.ones((32, 32), bool), np.ones(3, bool), Grid.centred((21, 30), *CENTRE, 4.0))
    np.testing.assert_allclose(overlaps.accumulate(np.ones(overlaps.shape), 1.0)[1], 3, rtol=1e-6)


def test_a_sky_pixel_leads_back_to_the_measurements_that_made_it():
    overlaps = make_overlaps(make_pointing(dithers(6)))
    sci = noisy(np.zeros(overlaps.shape))[0]
    frame, y, x, area = overlaps.measurements(60, 55)
    assert np.unique(frame).tolist() == list(range(6))
    assert (np.diff(frame) >= 0).all()
    assert area.sum() == pytest.approx(6)
    assert area @ sci[frame, y, x] == pytest.approx(overlaps.accumulate(sci, 1.0)[0][55, 60], abs=1e-5)
    assert not len(overlaps.measurements(-1, 55)[0]) and not len(overlaps.measurements(0, 0)[0])


def test_the_model_of_a_sloping_sky_is_its_value_at_each_live_pixel():
    pointing = make_pointing(dithers(3))
    live = np.ones((32, 32), bool)
    used = np.array([True, False, True])
    live[:8, 12:] = False
    overlaps = Overlaps(pointing, live, used, Grid.centred((300, 300), *CENTRE, 2.0))
    y, x = np.indices(overlaps.grid.shape)
    model = overlaps.model(x + 2.0 * y)
    (at_x, at_y) = overlaps.centres(slice(None))
    np.testing.assert_allclose(model, np.where(live & used[:, None, None], at_x + 2 * at_y, np.nan), atol=0.03)
    holed = overlaps.model(np.where(x < 150, np.nan, 7.0))
    assert np.isnan(holed[at_x < 145]).all()
    np.testing.assert_allclose(holed[0][live & (at_x[0] > 149)], 7, rtol=1e-6)


def test_values_and_weights_that_are_not_finite_have_no_effect():
    overlaps = make_overlaps(make_pointing(dithers(3)))
    values = noisy(np.zeros(overlaps.shape))[0]
    weights = np.ones(overlaps.shape)
    weights[0, 5, :4] = 0
    expected = overlaps.accumulate(values, weights)
    values[0, 5, :4] = (np.nan, np.inf, 1e9, 1)
    weights[0, 5, :4] = (1, 0, np.nan, np.inf)
    np.testing.assert_array_equal(overlaps.accumulate(values, weights), expected)


def test_results_are_identical_for_any_thread_count_and_budget(monkeypatch):
    monkeypatch.setattr(module, "TILE_OVERLAPS", 5000)
    pointing = make_pointing(scan(2, 10))
    sci, err, usable = noisy(np.zeros((20, 32, 32)))
    sci[::3, ::5, ::7] += 30
    results = []
    for threads, budget in [(1, 10**9), (4, 10**6), (3, 0)]:
        monkeypatch.setenv("MIPSVIEW_THREADS", str(threads))
        overlaps = make_overlaps(pointing, budget=budget)
        assert overlaps.tile_count > threads * module.BATCH
        assert 0.9 * min(budget, 2 * 10**6) <= overlaps.nbytes <= budget
        mosaic = coadd(overlaps, sci, err, usable, CoaddSettings())
        assert mosaic.cov.sum(dtype=float) == pytest.approx(sci.size * 6.25, rel=1e-5)
        outliers = find_outliers(overlaps, sci, err, usable, OutlierSettings()).flagged
        arrays = mosaic.sci, mosaic.err, overlaps.model(mosaic.sci), *overlaps.accumulate(sci, err), outliers
        results.append([each.tobytes() for each in arrays])
    assert results[0] == results[1] == results[2]


def test_many_cores_build_only_a_few_tiles_at_once(monkeypatch):
    monkeypatch.setattr(module, "TILE_OVERLAPS", 5000)
    monkeypatch.setenv("MIPSVIEW_THREADS", "64")
    overlaps = make_overlaps(make_pointing(scan(2, 10)), budget=0)
    building = set()

    def work(tile):
        building.add(threading.get_ident())
        time.sleep(0.02)
        at_once = len(building)
        building.remove(threading.get_ident())
        return at_once

    assert 1 < max(overlaps.sweep(work)) <= module.MOST_THREADS


def test_building_can_be_cancelled():
    def cancel(fraction):
        raise Cancelled

    with pytest.raises(Cancelled):
        make_overlaps(make_pointing(scan(2, 30)), progress=cancel)


def test_a_cube_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        make_overlaps(make_pointing(dithers(3))).accumulate(np.ones((2, 32, 32)), 1.0)


def test_no_used_frame_gives_empty_results():
    grid = Grid.centred((20, 20), *CENTRE, 4.0)
    overlaps = Overlaps(make_pointing(dithers(3)), np.ones((32, 32), bool), np.zeros(3, bool), grid)
    cubes = noisy(np.zeros(overlaps.shape))
    assert np.isnan(coadd(overlaps, *cubes, CoaddSettings()).sci).all()
    assert np.isnan(overlaps.model(np.ones(grid.shape))).all()
    assert not find_outliers(overlaps, *cubes, OutlierSettings()).flagged.any()
    assert not len(overlaps.measurements(5, 5)[0])
