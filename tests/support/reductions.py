"""Reductions of simulated folders that tests share. Never change what they give, nor use them under a monkeypatch."""

import functools

import mipscore
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.recipe import plan_for
from mipscore.pipeline.reduction import Reduction


@functools.cache
def opened(folder):
    """The folder's reduction, with whatever earlier tests left in its cache, and the default plan."""
    observation = mipscore.load(folder)
    return Reduction(observation), Plan.default(observation)


@functools.cache
def _results(folder):
    return []


def result_of(folder, **steps):
    """Under the default plan, with changes such as `jumps={"threshold": 5}`."""
    reduction, plan = opened(folder)
    for key, values in steps.items():
        plan = plan.changed(key, **values)
    made = _results(folder)
    if all(each.plan != plan for each in made):
        made.append(reduction.run(plan))
    return next(each for each in made if each.plan == plan)


def under_each(observation, *recipes):
    """As `mipscore.reduce` with each recipe, but the steps that they have in common run once."""
    reduction = Reduction(observation)
    return [reduction.run(plan_for(recipe, observation)) for recipe in recipes]
