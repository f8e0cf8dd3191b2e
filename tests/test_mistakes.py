"""Bad input gets a typed exception."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from .references import example


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: example(-1), "alpha must be 0 or greater, got -1"),
        (lambda: example(math.nan), "alpha must be a finite number, got nan"),
        (lambda: example("1.5"), "alpha must be a finite number, got '1.5'"),
        (lambda: example(horizon=0), "horizon must be greater than 0, got 0"),
        (lambda: example(driver="fbm"), "driver must be Brownian"),
        (lambda: example(initial="gamma"), "initial must be a SciPy distribution"),
        (lambda: example(initial=stats.gamma), "give the distribution its parameters"),
        (lambda: example(initial=stats.gamma(-1)), "not one proper distribution"),
        (lambda: example(initial=[1, math.nan]), "got nan at index 1"),
        (lambda: example(initial=[]), "not empty"),
        (lambda: sg.FractionalBrownian(1.2), r"hurst must lie in \(0, 1\), got 1.2"),
        (lambda: sg.Brownian(volatility=0), "volatility must be greater than 0"),
        (lambda: sg.PolynomialDensity(1, 5, 1), "c must be at most 0.5"),
        (lambda: sg.simulate(example(), 10, 0), "steps must lie between 1 and 16,777,216, got 0"),
        (lambda: sg.simulate(example(), 10**10, 1), "between 1 and 2,000,000,000"),
        (lambda: sg.simulate(example(), 1.5, 1), "particles must be a whole number, got 1.5"),
        (lambda: sg.simulate(example(), steps=1), "particles is missing"),
        (lambda: sg.simulate(example(), 1, 1, seed=-1), "seed must lie between 0"),
        (lambda: sg.simulate(example(), 1, 1, seed=2**64), "seed must lie between 0"),
        (lambda: sg.simulate(example(), 1, 1, backend="gpu"), "auto, cuda, cpu, numpy, got 'gpu'"),
        (lambda: sg.simulate(example(), 1, 1, density_times=1), "between 0 and the horizon"),
        (lambda: sg.simulate(example(1e30), 1, 1), "at most 1e15 times the spread"),
        (
            lambda: sg.simulate(
                example(driver=sg.FractionalBrownian(0.1)), 1, 1, monitoring="continuous"
            ),
            "measured for 0.15 <= hurst <= 0.95, got 0.1",
        ),
        (lambda: sg.simulate(example(), 1, 1).plot_density(), "density_times="),
        (lambda: sg.replicate(example(), 0, 1, 1), "replicates must lie between 1"),
        (lambda: sg.replicate(example(), 2, 1, 1, sampler="iid"), "unknown option 'sampler'"),
        (lambda: sg.replicate(example(), 2, 1, 1, confidence=95), r"in \(0, 1\), got 95"),
        (lambda: sg.convergence_study(example(), 2, 1, [10, 20, 30]), "one power of two"),
        (lambda: sg.sweep(example(), 2, 1, 1), "one of alpha and hurst"),
        (lambda: sg.variance_study(example(), 3, [10, 10], 1), "without repeats"),
        (lambda: sg.donsker(example(driver=sg.Brownian(drift=-1e12)), 100), "past the limit"),
    ],
)
def test_python_raises_a_parameter_error(call, message):
    with pytest.raises(sg.ParameterError, match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "builtin"),
    [
        (sg.ParameterError, ValueError),
        (sg.BackendError, RuntimeError),
        (sg.ResourceError, MemoryError),
        (sg.FileError, OSError),
    ],
)
def test_errors_are_also_the_usual_kinds(kind, builtin):
    error = pickle.loads(pickle.dumps(kind("why")))
    assert isinstance(error, builtin) and isinstance(error, sg.StefanError) and str(error) == "why"


def test_a_bound_missed_by_rounding_is_met():
    times = np.float32([-1e-18, 0.1])
    run = sg.simulate(example(0.5, horizon=0.1), 1.1 * 1e3, 0.1 * 3 * 10, density_times=times)
    assert (run.particles, run.steps, run.density.times.tolist()) == (1100, 3, [0, 0.1])
    study = sg.replicate(example(0.5), 3, 100, 4)
    assert np.array_equal(study.quantiles(0.1 * 3 / 0.3), study.quantiles(1))
    x = np.linspace(0, 1, 11)
    assert sg.TabulatedDensity(x, 0.3 - 0.1 * 3 * x, normalize=True).values[-1] == 0
    assert sg.PolynomialDensity(0.1, 50, 1).cdf(0.2) == pytest.approx(1)
    assert sg.Paths([[0.1 * 3 - 0.3, 1.0]]).array.shape == (1, 2)
