"""Each of the map-maker's heuristics earns its place: without it, some field comes out worse."""

import functools

import numpy as np
import pytest

from mipscore.simulate.parameters import Simulation, Sky
from support.map_maker_trials import SWITCHED_OFF, Trial
from support.random_fields import faint_cirrus, glowing_star, observe, random_field

NEBULAE = {"70 µm nebula": 70, "160 µm nebula": 160}
NEEDED_BY = {
    "holding back wide drift": 111,
    "caution on bright sky": 111,
    "evidence for diffuse sky": 122,
    "evidence for a common drift": 130,
    "loose ends of the ladders": "70 µm nebula",
    "overshoot": 130,
    "shapes after a flash": 130,
    "shrinking a source's splines": "160 µm nebula",
    "freeing only splines on a source": "160 µm nebula",
    "sampling error on sources": 124,
    "higher threshold at the edge": 124,
    "own prior for a drifting series": 108,
    "less weight for an unsteady pixel": 108,
    "less weight for outliers": 136,
    "least afterglow": 102,
    "widening the sky's prior": "cirrus",
    "time-reversed afterglow": 123,
}
"""The seed of a random field, or the name of another."""


@pytest.fixture(scope="module")
def trial_of(tmp_path_factory):
    @functools.cache
    def make(name):
        folder = tmp_path_factory.mktemp("field")
        if name in NEBULAE:
            simulation = Simulation(band=NEBULAE[name], seed=4, sky=Sky(radius=450.0))
            return Trial(observe(folder, simulation, [simulation.plan.angle], name))
        return Trial(faint_cirrus(9, folder) if name == "cirrus" else random_field(name, folder))

    return make


@pytest.mark.parametrize("heuristic", SWITCHED_OFF)
def test_a_field_is_worse_without_the_heuristic(heuristic, trial_of):
    trial = trial_of(NEEDED_BY[heuristic])
    assert trial.error(**SWITCHED_OFF[heuristic]) > 1.02 * trial.error()


@pytest.mark.parametrize("seed", [12, 20, 30])
def test_a_star_is_not_brightened_by_its_own_afterglow(seed, tmp_path):
    trial = Trial(glowing_star(seed, tmp_path))
    assert trial.star() == pytest.approx(1, abs=0.02)
    assert trial.star(least_afterglow=np.inf) > 1.025
