"""The first-passage integral equation."""

import numpy as np
import pytest
from scipy import integrate, stats

import stefan_gpu as sg

from ...references import CLOSED_FORMS, CONTINUOUS, LIMIT_ERROR, LIMITS, example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PHI = stats.norm.cdf
DATA = [0.3, 0.5, 0.9]
KDE = stats.gaussian_kde(DATA)


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


@pytest.mark.parametrize("name", LIMITS)
def test_the_references(name):
    problem, jumps, loss = LIMITS[name]
    limit = sg.solve(problem)
    assert limit.converged and limit.final_loss.high - limit.final_loss.low <= 1e-6
    assert holds(limit.final_loss, loss, LIMIT_ERROR)
    for jump, (time, after) in zip(limit.jumps, jumps, strict=True):
        assert holds(jump.time, time, LIMIT_ERROR) and jump.time.high - jump.time.low < 1e-6
        later = np.searchsorted(limit.times, time)
        assert limit.loss[later - 1] <= after - jump.size.value < after <= limit.loss[later]


@pytest.mark.parametrize("shape", [2, 1.5, 1.25])
def test_early_jumps(shape):
    time, before, after, loss = CONTINUOUS[shape, 1.5]
    limit = sg.solve(example(shape=shape))
    (jump,) = limit.jumps
    assert holds(limit.final_loss, loss, 5e-7)  # These are the roundings of the references.
    assert jump.time.value == pytest.approx(time, abs=min(5e-7, time / 30))
    assert holds(jump.size, after - before, 5e-4)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_band_holds_the_closed_forms(name):
    problem, exact = CLOSED_FORMS[name]
    limit = sg.solve(problem)
    truth = np.append(0, exact(limit.times[1:]))
    assert ((limit.low - 1e-7 <= truth) & (truth <= limit.high + 1e-7)).all()
    assert (limit.high - limit.low).max() < 1e-5 and limit.jumps == ()
    assert np.array_equal(limit.boundary, problem.alpha * limit.loss)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (sg.Problem(0, 5.0, 1), 2 * PHI(-5)),
        (sg.Problem(0, 7.0, 1), 2 * PHI(-7)),
        (sg.Problem(0, 3.0, 1, sg.Brownian(1, 2)), PHI(-5) + np.exp(-12) * PHI(-1)),
        (sg.Problem(0, stats.norm(6, 0.5), 1), 2 * PHI(-6 / 1.25**0.5)),
    ],
)
def test_a_rare_loss_keeps_its_digits(problem, truth):
    found = sg.solve(problem).final_loss
    assert holds(found, truth) and found.high - found.low < 0.01 * truth


def without_feedback(law, horizon):
    return integrate.quad(lambda z: 2 * stats.norm.pdf(z) * law.cdf(z * horizon**0.5), 0, 12)[0]


POLE, BELOW, LATTICE = (
    stats.gamma(0.3, scale=1 / 3),
    stats.norm(0.3, 0.3),
    stats.poisson(2, loc=0.1),
)
HARD = {
    "unbounded": (sg.Problem(0, POLE, 0.02), without_feedback(POLE, 0.02)),
    "mass below 0": (sg.Problem(0, BELOW, 0.1), without_feedback(BELOW, 0.1)),
    "lattice": (
        sg.Problem(0, LATTICE, 1),
        2 * PHI(-0.1 - np.arange(40)) @ stats.poisson(2).pmf(range(40)),
    ),
    "shock at the end": (
        sg.Problem(0, 2, 1, common=lambda t: -1.5 * (t >= 1)),
        PHI(-0.5) + PHI(-3.5),
    ),
    "bailout": (sg.Problem(0, 1, 2, common=lambda t: 50.0 * (t > 1)), 2 * PHI(-1)),
    "carried in": (sg.Problem(0.9, stats.uniform(), 0.08, sg.Brownian(0.001, -1)), 0.8 + 5e-7),
    "supercritical": (sg.Problem(2, stats.uniform(), 0.1), 1.0),
    "plateau": (sg.Problem(1, stats.uniform(), 0.1), 1.0),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases_with_known_answers(name):
    problem, truth = HARD[name]
    limit = sg.solve(problem)
    assert limit.converged and holds(limit.final_loss, truth, 1e-8)
    assert [jump.time.low for jump in limit.jumps] == [0.0] * int(truth == 1)


@pytest.mark.parametrize(
    "problem",
    [
        sg.Problem(1, sg.PolynomialDensity(1, 0.1, 2), 1e-4),
        sg.Problem(0.3, stats.gamma(0.5, scale=1 / 3), 0.02),
        sg.Problem(0.3835, 0.2, 0.1),
        example(0.5, horizon=0.1, common=lambda t: -0.2 * (t >= 0.03) + 0.3 * (t > 0.06)),
        sg.Problem(0.5, stats.gamma(9, scale=0.3), 1, common=-3.0 * (np.arange(251) == 101)),
    ],
    ids=["critical", "unbounded", "critical alpha", "shocks", "trough"],
)
def test_hard_cases_agree_with_a_finer_solve_and_the_tree(problem):
    limit = sg.solve(problem)
    assert limit.converged and holds(limit.final_loss, sg.solve(problem, 1e-8).final_loss.value)
    assert limit.low[0] == 0 or limit.jumps
    coarse, fine = (sg.donsker(problem, steps).final_loss for steps in (4000, 16_000))
    assert abs(limit.final_loss.value - fine) < 2 * abs(fine - coarse) + 2e-3


def test_a_shock_is_a_jump_only_if_it_feeds_itself():
    calm, wild = (sg.solve(example(a, common=lambda t: -0.2 * (t >= 0.005))) for a in (0.5, 1.5))
    assert calm.jumps == () and np.diff(calm.loss).max() > 0.1
    assert [round(jump.time.value, 9) for jump in wild.jumps] == [0.005]


@pytest.mark.parametrize(
    ("problem", "options", "truth", "cause"),
    [
        (example(), {"tolerance": 1e-15}, 0.9320072851, "double precision"),
        (example(), {"budget": 0.02}, 0.9320072851, "'unfinished': raise budget"),
    ],
)
def test_out_of_reach_the_interval_is_wider_and_still_true(problem, options, truth, cause):
    with pytest.warns(UserWarning, match=cause):
        limit = sg.solve(problem, **options)
    assert not limit.converged and holds(limit.final_loss, truth) and cause in limit.notes[0]


def test_the_errors_of_a_table_and_of_a_thinned_path_are_carried(tmp_path):
    sg.solve(example(0.5, initial=KDE)).save(tmp_path / "limit.npz")
    table = sg.load(tmp_path / "limit.npz").problem  # A file keeps the law's table alone.
    path = sg.sample_paths(sg.Brownian(0.3), paths=1, steps=200, horizon=0.02, seed=1)[0]
    for rough, exact, options in (
        (table, example(0.5, initial=KDE), {}),
        (example(0.5, common=path), example(0.5, common=path), {"budget": 1}),
    ):
        with pytest.warns(UserWarning, match="'inputs'"):
            found = sg.solve(rough, **options).final_loss
        assert holds(found, sg.solve(exact).final_loss.value) and found.high - found.low < 0.02


def test_a_kernel_density_converges_to_its_closed_form():
    limit = sg.solve(sg.Problem(0, KDE, 0.02), 1e-9)
    mixture = stats.Mixture([stats.Normal(mu=x, sigma=KDE.covariance[0, 0] ** 0.5) for x in DATA])
    assert limit.converged and holds(limit.final_loss, without_feedback(mixture, 0.02), 1e-10)


def test_a_law_with_nothing_but_a_density_converges():
    class Gamma(stats.rv_continuous):
        def _pdf(self, x):
            return 9 * x * np.exp(-3 * x)

    limit = sg.solve(example(0.5, initial=Gamma(a=0)()))
    assert limit.converged and holds(limit.final_loss, LIMITS["calm"][2], LIMIT_ERROR)


def test_the_density_is_that_of_the_method_of_images():
    edges, times = np.linspace(0, 3, 31), [0.25, 0.0, 0.1]
    problem = sg.Problem(0, 0.55, 0.25, sg.Brownian(1, -1))
    density = sg.solve(problem, density_times=times, density_bins=edges).density
    for time, values in zip(times[::2], density.values[::2], strict=True):
        free, image = (np.diff(PHI((edges - x + time) / time**0.5)) for x in (0.55, -0.55))
        assert values * 0.1 == pytest.approx(free - np.exp(2 * 0.55) * image, abs=1e-7)
    assert density.values[1] == pytest.approx(10 * (np.arange(30) == 5))


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1.1, 1.5])
def test_a_loss_that_starts_at_0_does_so_exactly(alpha):
    limit = sg.solve(example(alpha))
    assert limit.loss[0] == 0 and limit.boundary[0] == 0
