"""The integral method with a delay."""

import numpy as np
import pytest
from scipy import integrate, stats

import stefan_gpu as sg
from stefan_gpu._model.laws import Law
from stefan_gpu._solvers.integral.budget import Budget
from stefan_gpu._solvers.integral.convolution import Convolution
from stefan_gpu._solvers.integral.laws import PreciseLaw
from stefan_gpu._solvers.integral.panels import NODES, panel_lasting

from ...references import LIMITS, example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


@pytest.mark.parametrize(
    "delay",
    [
        stats.uniform(0.004 - 1e-9, 2e-9),
        stats.truncnorm(-5, 5, 0.004, 1e-7),
        stats.expon(0.004, 1e-10),
    ],
)
def test_a_narrow_law_gives_the_loss_of_the_fixed_delay(delay):
    limit = sg.solve(example(delay=delay), budget=1)
    assert limit.converged and holds(
        limit.final_loss, sg.solve(example(delay=0.004)).final_loss.value
    )


@pytest.mark.parametrize(("delay", "truth"), [(1e-320, LIMITS["blow-up"][2]), (1e308, 0.0591148)])
def test_an_extreme_delay_is_no_delay_or_no_feedback(delay, truth):
    """The second figure is the quadrature of 2Φ(-x / √T) against the example's law."""
    limit = sg.solve(example(delay=delay))
    assert holds(limit.final_loss, truth, 1e-7) and limit.jumps == ()


def test_a_delayed_shock_that_lands_at_the_horizon_is_counted():
    """The mass under 0 is felt at t = 0.02, and takes the survivors under 1.5 times that mass."""
    law, time = stats.norm(0.3, 0.3), 0.02
    height = 1.5 * law.cdf(0)

    def lost(x):
        return law.pdf(x) * stats.norm.cdf((np.array([height, -height]) - x) / time**0.5).sum()

    truth = law.cdf(0) + integrate.quad(lost, 0, 4, points=[height])[0]
    assert holds(sg.solve(sg.Problem(1.5, law, time, delay=time)).final_loss, truth)


def test_a_sum_of_delays_that_rounds_past_the_horizon_is_counted():
    def loss(horizon):
        return sg.solve(sg.Problem(1.5, stats.norm(0.3, 0.3), horizon, delay=0.003)).final_loss

    assert 0.003 + 0.003 + 0.003 > 0.009
    assert (
        holds(loss(0.009), loss(0.009 + 1e-15).value)
        and loss(0.009).low > loss(0.00899).high + 0.01
    )


def test_the_boundary_is_infinite_once_a_collapse_is_felt():
    limit = sg.solve(example(3, feedback="log", delay=0.002))
    collapse = limit.times[np.argmax(limit.loss == 1)]
    assert np.isinf(limit.boundary[limit.times > collapse + 0.00201]).all()
    assert np.isfinite(limit.boundary[limit.times < collapse + 0.00197]).all()
    assert limit.boundary[-1] == np.inf


@pytest.mark.parametrize("law", [stats.uniform(0.1, 0.3), stats.gamma(0.5, scale=0.2)])
def test_the_tree_of_blocks_gives_the_convolution(law):
    """The function is F(s) = s + s², on 150 panels, which make three levels of blocks."""
    budget = Budget(np.inf)
    convolution = Convolution(PreciseLaw(Law(law)).as_delay(2.0, 0), budget)
    for start in np.arange(150) / 150:
        panel = panel_lasting(0.0, 1 / 150)
        times = start + panel.elapsed(NODES)
        convolution.add(start, panel, times + times**2)
    times = np.array([0.05, 0.3, 0.777, 1.0])
    truths = [
        integrate.quad(
            lambda s, t=t: law.cdf(t - s) * (1 + 2 * s),
            0,
            t,
            points=[t - 0.1, t - 0.4],
            epsabs=1e-13,
        )[0]
        for t in times
    ]
    assert convolution(0.0, times) == pytest.approx(truths, abs=1e-10)
