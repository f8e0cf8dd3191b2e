"""Problems as values: equal by contents, and with a pickle that a run leaves alone."""

import pickle
from dataclasses import replace

import joblib
import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ..references import example

SAMPLES = [0.1, 0.3, 0.4, 0.9]
CHANGES = {
    "named": lambda: {"initial": stats.gamma(3, scale=0.25)},
    "discrete": lambda: {"initial": stats.poisson(2)},
    "new style": lambda: {"initial": stats.Normal(mu=0.5, sigma=0.2)},
    "transformed": lambda: {"initial": stats.truncate(stats.Normal(), 0) * 0.5},
    "mixture": lambda: {"initial": stats.Mixture([stats.Uniform(a=0, b=b) for b in (1, 2)])},
    "histogram": lambda: {"initial": stats.rv_histogram(np.histogram(SAMPLES, 2))},
    "kde": lambda: {"initial": stats.gaussian_kde(SAMPLES)},
    "polynomial": lambda: {"initial": sg.PolynomialDensity(1, 0.1, 2)},
    "tabulated": lambda: {"initial": sg.TabulatedDensity([0, 1, 2], [0, 1, 0])},
    "samples": lambda: {"initial": SAMPLES},
    "one sample": lambda: {"initial": [0.5]},
    "point": lambda: {"initial": 0.5},
    "paths": lambda: {"driver": sg.Paths(np.outer(np.linspace(-1, 1, 4), np.arange(9) / 8))},
    "random common": lambda: {"common": sg.Brownian(0.5)},
    "given common": lambda: {"common": [0, -0.1, 0.1]},
    "function": lambda: {"common": np.sin},
    "alpha": lambda: {"alpha": 0.25},
}


def made(name):
    return replace(example(0.5), **CHANGES[name]())


def test_problems_are_equal_when_their_contents_are():
    firsts, seconds = ([made(name) for name in CHANGES] for _ in range(2))
    assert [[a == b for a in firsts] for b in seconds] == np.eye(len(CHANGES), dtype=bool).tolist()
    assert len({*firsts, *seconds}) == len(CHANGES)
    assert example(initial=stats.gamma(a=2, loc=0.0, scale=1 / 3)) == example() != "a problem"


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("name", CHANGES)
def test_a_run_leaves_the_pickle_alone(name, tmp_path):
    problem = made(name)
    before = pickle.dumps(problem)
    run = sg.simulate(problem, 4, 8, seed=1, sampling="conditional")
    run.save(tmp_path / "run.npz")
    if name != "paths":
        sg.donsker(problem, 8, density_times=[0.02])
    assert pickle.dumps(problem) == before
    assert pickle.loads(before) == problem
    assert np.array_equal(sg.simulate(pickle.loads(before), **run.options).loss, run.loss)
    assert (sg.load(tmp_path / "run.npz").problem == problem) == (name != "function")


def test_joblib_hits(tmp_path):
    cached = joblib.Memory(tmp_path, verbose=0).cache(sg.simulate)
    problem = example(0.5)
    seed = cached(problem, 100, 8).seed  # Another call would draw another.
    problem.initial.rvs()
    assert cached(problem, 100, 8).seed == cached(example(0.5), 100, 8).seed == seed
