"""The predicted effect of a suspect on a source's flux, against full reruns."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

from mipscore.analysis.vetting.influence import Influence, possible_change
from mipscore.analysis.vetting.reasons import explain
from mipscore.analysis.vetting.source import measure_source
from mipscore.analysis.vetting.suspects import find_suspects
from mipscore.instrument.edits import Edit
from support.vetting import brightest_source, index_of, overruled, place_of, reduced, usual_scan


@functools.cache
def ranked(band=70):
    """The influence on the brightest source, its suspects by falling effect, and that effect."""
    result = reduced(usual_scan(band))
    influence = Influence(result, brightest_source(result))
    rows = find_suspects(result).rows
    changes = influence.of_suspects(rows)
    order = np.argsort(-np.abs(changes))[: np.count_nonzero(np.nan_to_num(changes))]
    return influence, rows[order], changes[order]


def real_and_provisional(influence, *edits, **steps):
    rerun = reduced(influence.result.observation, *edits, **steps)
    flux = influence.photometry.flux
    return measure_source(rerun, influence.source).flux - flux, influence.flux_under(rerun.plan) - flux


@pytest.mark.parametrize("band", [70, 160])
def test_overruling_the_first_suspects_changes_the_flux_as_predicted(band):
    influence, rows, changes = ranked(band)
    for row, change in zip(rows[:2], changes, strict=False):
        real, provisional = real_and_provisional(influence, overruled(usual_scan(band), row))
        assert (change, provisional) == pytest.approx((real, real), rel=0.25)


def test_real_overrules_stay_within_the_figure_and_come_near_it():
    influence, rows, changes = ranked()
    halves = np.random.default_rng(3).random((30, len(rows))) < 0.5
    choices = np.array([np.ones(len(rows), bool), *halves[:2], halves[np.abs(halves @ changes).argmax()]])
    real = [real_and_provisional(influence, *(overruled(usual_scan(), row) for row in rows[k]))[0] for k in choices]
    assert len(rows) > 30
    assert real == pytest.approx(choices @ changes, abs=0.05 * possible_change(changes))
    assert 0.25 < np.abs(real).max() / possible_change(changes) < 1.25


def test_a_fault_in_a_stim_ramp_is_listed_with_its_effect_on_the_source():
    """The flash is that of the pixel that sees the source best. The check for corrupt flashes would not catch it."""
    clean = ranked()[0].result
    source = ranked()[0].source
    x, y = (round(float(each)) for each in clean.sky.mosaic.grid.to_pixel(*source.position))
    dces, ys, xs, _ = clean.sky.overlaps.measurements(x, y)
    best = np.nanargmax(clean.sky.frames.sci[dces, ys, xs])
    pixel = (ys[best], xs[best])
    flashes = clean.calibrated.stims.flashes
    usable = flashes.dce[flashes.good[:, *pixel]]
    stim = usable[np.abs(usable - dces[best]).argmin()]
    reads = usual_scan().reads.copy()
    ramp = reads[stim, :, *pixel]
    read = np.arange(reads.shape[1])
    middle = int(np.median(np.flatnonzero(clean.calibrated.fitter.block(np.array([stim])).read_flags[:, 0] == 0)))
    rate = 0.12 * (int(ramp[middle + 1]) - int(ramp[middle]))
    ramp[:] = np.minimum(ramp + (read >= middle - 2) * (3000 + rate * (read - middle + 2)), 65535)
    observation = replace(usual_scan(), reads=reads)
    steps = {"redundancy": {"enabled": False}, "stims": {"corrupt": 0}, "jumps": {"bend": 0}}
    result = reduced(observation, **steps)
    rows = find_suspects(result).rows
    influence = Influence(result, source)
    (at,) = np.flatnonzero(rows["ramp"] == index_of(observation, stim, pixel))
    assert explain(rows[at]).startswith("Stim flash: ")
    real, provisional = real_and_provisional(influence, Edit.at("drop_ramp", observation, stim, pixel), **steps)
    assert (influence.of_suspects(rows)[at], provisional) == pytest.approx((real, real), rel=0.15)


def test_there_is_no_estimate_where_only_a_run_can_tell():
    influence, rows, _ = ranked()
    plan = influence.result.plan
    assert math.isnan(influence.flux_under(plan.changed("jumps", threshold=5)))
    dropped = reduced(usual_scan(), Edit.at("drop_ramp", usual_scan(), *place_of(usual_scan(), rows["ramp"][0])))
    assert math.isnan(Influence(dropped, influence.source).flux_under(plan))


def test_no_suspect_has_a_part_in_a_source_off_the_map():
    influence, rows, _ = ranked()
    ra, dec = influence.source.position
    elsewhere = Influence(influence.result, replace(influence.source, position=(ra, dec + 5)))
    assert np.isnan(elsewhere.of_suspects(rows)).all()
    assert math.isnan(elsewhere.flux_under(influence.result.plan))


def test_the_edges_of_the_map_do_not_lead_the_list():
    result = ranked()[0].result
    rows = find_suspects(result).rows
    edge = rows["coverage"] < np.median(result.cov[result.cov > 0]) / 2
    assert edge[:30].sum() <= 1 < edge[np.argsort(-rows["sigma"])[:30]].sum()
