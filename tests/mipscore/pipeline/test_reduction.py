"""The cache must never show: a result depends on the plan alone."""

from dataclasses import replace

import numpy as np
import pytest
import threadpoolctl

import mipscore
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.errors import Cancelled
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate import parameters
from mipscore.simulate.parameters import GeEffects
from support.results import assert_same
from support.simulated import TINY, simulated, tiny


@pytest.fixture(scope="module")
def scan():
    return mipscore.load(tiny())


@pytest.fixture(scope="module")
def undisturbed(scan):
    return mipscore.reduce(scan)


def test_threshold_4_then_8_then_4_gives_the_first_result_again(scan):
    reduction = Reduction(scan)
    plan = Plan.default(scan)
    first, raised, again = (reduction.run(plan.changed("jumps", threshold=sigma)) for sigma in (4, 8, 4))
    assert len(raised.calibrated.slopes.jumps) < len(first.calibrated.slopes.jumps)
    assert_same(first, again)


def test_the_order_of_edits_and_runs_does_not_matter(scan):
    edits = [
        Edit.at("add_jump", scan, 5, (20, 3), (12, 12)),
        Edit.at("mask_reads", scan, 30, (21, 4), (3, 9)),
        Edit.at("drop_pixel", scan, pixel=(22, 5)),
        Edit.at("drop_dces", scan, 12, last_dce=14),
        Edit.at("exclude_flash", scan, 10),
    ]
    reduction = Reduction(scan)
    plan = Plan.default(scan)
    for count in range(len(edits) + 1):
        result = reduction.run(plan.with_edits(*edits[:count]))
    assert_same(result, Reduction(scan).run(plan.with_edits(*edits[::-1])))
    dropped = result.sky.frames.mask & Flag.HAND_DROPPED > 0
    assert dropped[12:15].all() and dropped[:, 22, 5].all() and dropped.sum() == 3 * 1024 + len(scan) - 3
    assert not result.sky.usable[dropped].any()


def test_one_thread_and_four_give_the_same(monkeypatch):
    scan = mipscore.load(simulated())
    results = []
    for threads in "14":
        monkeypatch.setenv("MIPSVIEW_THREADS", threads)
        with threadpoolctl.threadpool_limits(int(threads)):
            results.append(mipscore.reduce(scan))
    assert_same(*results)


def test_a_change_reruns_only_its_own_step_and_later_ones(scan):
    reduction = Reduction(scan)
    plan = Plan.default(scan)
    ran = set()
    reduction.run(plan)
    reduction.run(plan.changed("outliers", threshold=5), lambda key, done: ran.add(key))
    assert ran == {"outliers", "coadd"}


@pytest.mark.parametrize("step", ["noise", "latents", "jumps", "redundancy", "coadd"])
def test_a_cancelled_run_leaves_no_trace(scan, undisturbed, step):
    def cancel(key, done):
        if key == step:
            raise Cancelled

    reduction = Reduction(scan)
    plan = Plan.default(scan)
    with pytest.raises(Cancelled):
        reduction.run(plan, cancel)
    assert_same(reduction.run(plan), undisturbed)


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_what_is_inspected_is_what_is_exported(scan, method):
    reduction = Reduction(scan)
    plan = Plan.default(scan).changed("slopes", method=method)
    slopes = reduction.run(plan).calibrated.slopes
    for dce in range(len(scan)):
        detail = inspect_dce(reduction, plan, dce)
        np.testing.assert_array_equal(detail.slope, slopes.slope[dce])
        np.testing.assert_array_equal(detail.jumps, slopes.jumps[slopes.jumps["dce"] == dce])


NO_USABLE_FLASH = {"low": ["reject.stim_last", "reject.high"], "high": ["reject.stim_first", "reject.low"]}
"""These leave a stim DCE with no reads. Every other setting must work at both ends of its range."""


@pytest.mark.parametrize("band", [24, 70, 160])
@pytest.mark.parametrize("end", ["low", "high"])
def test_either_end_of_any_setting_gives_a_result_or_a_clear_refusal(band, end):
    short = parameters.ObservingPlan(
        legs=1, leg_dces=3 if band == 24 else 17, dce_seconds=4, stim_period=0 if band == 24 else 4
    )
    observation = mipscore.load(simulated(TINY[band], plan=short))
    reduction = Reduction(observation)
    plan = Plan.default(observation)
    refused = []
    for key, settings in plan.steps.items():
        for declared in settings.declarations():
            if declared.applies_to(band) and getattr(declared, end) is not None:
                on = {"enabled": True} if hasattr(settings, "enabled") else {}
                try:
                    result = reduction.run(plan.changed(key, **on, **{declared.name: getattr(declared, end)}))
                    np.testing.assert_array_equal(np.isfinite(result.sci), result.cov > 0)
                except mipscore.InputError:
                    refused.append(f"{key}.{declared.name}")
    assert refused == ([] if band == 24 else NO_USABLE_FLASH[end])


def test_dces_of_mixed_lengths_and_gaps_in_time_are_reduced_together():
    quiet = GeEffects(pixel_drift=0.0, column_drift=0.0)
    plans = {1: TINY[70].plan, 2: replace(TINY[70].plan, dce_seconds=10)}
    folders = [simulated(TINY[70], aorkey=key, plan=plan, ge=quiet) for key, plan in plans.items()]
    observation = mipscore.load(folders)
    assert set(observation.dces["planes"]) == {32, 80}
    together = mipscore.reduce(observation).sky.before.sci
    apart = np.concatenate([mipscore.reduce(mipscore.load(folder)).sky.before.sci for folder in folders])
    assert np.nanmedian(np.abs(together - apart)) < 0.1


def test_inputs_are_not_changed(scan):
    before = scan.reads.copy(), scan.dces.copy(), scan.calibration["DARK"].data.copy()
    mipscore.reduce(scan)
    for old, new in zip(before, (scan.reads, scan.dces, scan.calibration["DARK"].data), strict=True):
        assert old.tobytes() == new.tobytes()
