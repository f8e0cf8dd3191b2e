"""The Donsker tree, and the surviving density from both solvers."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ...references import CLOSED_FORMS, CONTINUOUS, TABLE_1, example


@pytest.mark.parametrize(
    ("alpha", "mean_margin", "max_margin"), [(0.5, 5.1e-5, 0), (1.5, 0.011, 2)]
)
def test_table_1(alpha, mean_margin, max_margin):
    for k, (mean, largest) in enumerate(zip(*TABLE_1[alpha], strict=True)):
        iterations = sg.donsker(example(alpha), 100 << k).iterations
        assert len(iterations) == 100 << k
        assert abs(iterations.mean() - mean) <= mean_margin
        assert abs(iterations.max() - largest) <= max_margin


BINOMIAL, TRINOMIAL = {-1: 1 / 2, 1: 1 / 2}, {-1: 1 / 6, 0: 2 / 3, 1: 1 / 6}
SKEWED = {-1: 2 / 3, 2: 1 / 3}, {-3: 1 / 4, 1: 3 / 4}, {-7: 0.01, 0: 0.92, 1: 0.07}


def literal_tree(problem, steps, implicit, law):
    """Diffuse, then absorb, on a lattice too wide for any mass to reach its end."""
    dx = math.sqrt(problem.horizon / steps / sum(p * k**2 for k, p in law.items()))
    nodes = np.arange(-steps - 1, int(20 / dx))
    mass = np.diff(problem.initial.cdf(np.append(nodes, nodes[-1] + 1) * dx))
    losses, lost = [], 0.0
    for step in range(steps + 1):
        if step:
            mass = sum(p * np.roll(mass, k) for k, p in law.items())
        while True:
            under = nodes <= math.floor(problem.alpha * lost / dx)
            taken, mass = mass[under].sum(), np.where(under, 0, mass)
            lost += taken
            if taken == 0 or not implicit:
                break
        losses.append(lost)
    return losses


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.5])
@pytest.mark.parametrize("law", [BINOMIAL, TRINOMIAL, *SKEWED])
def test_truncation_loses_nothing(alpha, scheme, law):
    expected = literal_tree(example(alpha), 300, scheme == "implicit", law)
    tree = sg.donsker(example(alpha), 300, scheme=scheme, increments=law)
    assert tree.loss == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("law", [TRINOMIAL, *SKEWED[:2]])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_any_increments_reach_the_continuous_values(alpha, law):
    """The error's order is 1/2. For a skewed walk that is a bias, and not only a ripple."""
    for steps in (1600, 6400, 25_600):
        tree, node = sg.donsker(example(alpha), steps, increments=law), math.sqrt(0.02 / steps)
        assert tree.final_loss == pytest.approx(CONTINUOUS[2, alpha][3], abs=node / 5)
    times = [CONTINUOUS[2, alpha][0]] * (alpha == 1.5)
    assert [jump.time for jump in tree.jumps] == pytest.approx(times, rel=0.02)


@pytest.mark.parametrize("law", [TRINOMIAL, *SKEWED])
def test_any_increments_give_a_smooth_density_from_a_point(law):
    edges = np.linspace(0, 3, 31)
    problem = sg.Problem(0, 1.0, 0.25)
    tree = sg.donsker(problem, 10_000, increments=law, density_times=[0.25], density_bins=edges)
    exact = np.diff(stats.norm(1, 0.5).cdf(edges) - stats.norm(-1, 0.5).cdf(edges)) / 0.1
    assert tree.density.values[0] == pytest.approx(exact, abs=0.02)


def test_increments_are_typed_saved_and_repeated(cli):
    assert cli("donsker --steps 200 --increments -1:2/3,2:1/3 --output tree.npz")[0] == 0
    tree = sg.load("tree.npz")
    assert tree.increments == SKEWED[0]
    assert np.array_equal(sg.donsker(tree.problem, **tree.options).loss, tree.loss)
    assert "each step once" in cli("donsker --increments 1:0.5,1:0.5")[2]


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ({-1: 0.4, 1: 0.6}, "mean 0.2"),
        ({0: 1}, "some spread"),
        ({-1: 0.33, 0: 0.33, 1: 0.33}, "add up to 1, got 0.99"),
        ({-0.5: 0.5, 0.5: 0.5}, "whole number, got -0.5"),
        ({-1: 0.6, 0: -0.2, 1: 0.6}, "probability of 0"),
        ([-1, 1], "must map"),
    ],
)
def test_increments_that_make_no_walk(law, cause):
    with pytest.raises(sg.ParameterError, match=cause):
        sg.donsker(example(), 10, increments=law)


@pytest.mark.parametrize(("shape", "alpha"), CONTINUOUS)
def test_the_continuous_time_limit(shape, alpha):
    tree = sg.donsker(example(alpha, shape), 25_600)
    assert tree.final_loss == pytest.approx(CONTINUOUS[shape, alpha][3], abs=2e-5)
    assert len(tree.jumps) == (alpha == 1.5)


@pytest.mark.parametrize(("shape", "digit"), [(2, 1e-6), (1.5, 1e-6), (1.25, 1e-8)])
def test_the_continuous_time_jump(shape, digit):
    time, before, after, _ = CONTINUOUS[shape, 1.5]
    horizon, steps = 2 * time, {2: 25_600, 1.5: 6400, 1.25: 400}[shape]
    tree = sg.donsker(example(1.5, shape, horizon=horizon), steps)
    (jump,), node = tree.jumps, math.sqrt(horizon / steps)
    assert jump.time == pytest.approx(time, abs=digit / 2 + time / math.sqrt(steps))
    assert tree.loss[jump.step - 1] == pytest.approx(before, abs=5e-4 + 4 * node)
    assert tree.loss[jump.step] == pytest.approx(after, abs=5e-6 + node)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem, exact = CLOSED_FORMS[name]
    tree = sg.donsker(problem, 40_000)
    assert tree.loss[1000:] == pytest.approx(exact(tree.times[1000:]), abs=1e-4)


def test_a_supercritical_density_collapses_at_once():
    tree = sg.donsker(sg.Problem(2.0, stats.uniform(), 0.02), 400)
    assert tree.loss == pytest.approx(1.0, abs=1e-14)
    assert tree.jumps[0].time == 0


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_order_is_a_half_with_the_paper_s_masses(alpha):
    steps = 400 * 4 ** np.arange(4)
    finals = np.array(
        [sg.donsker(example(alpha), int(n), masses="density").final_loss for n in steps]
    )
    slope = np.polyfit(np.log(steps[1:]), np.log(np.abs(np.diff(finals))), 1)[0]
    assert -slope == pytest.approx(0.5, abs=0.07)
    assert 2 * finals[-1] - finals[-2] == pytest.approx(CONTINUOUS[2, alpha][3], abs=5e-5)


def test_the_explicit_tree_smears_the_jump():
    explicit = sg.donsker(example(), 400, scheme="explicit")
    assert (explicit.iterations == 1).all()
    assert np.diff(explicit.loss).max() < 0.2
    assert (explicit.loss <= sg.donsker(example(), 400).loss + 1e-15).all()


def test_the_perturbation_lifts_the_start_by_whole_nodes():
    h = 0.02 / 200
    lift = math.floor(math.log(h) ** 2) * math.sqrt(h)
    shifted = sg.donsker(
        example(initial=stats.gamma(2, lift, 1 / 3), driver=sg.Brownian(1, -50)), 200
    )
    lifted = sg.donsker(example(driver=sg.Brownian(1, -50)), 200, perturbation=True)
    assert lifted.final_loss > 0.1
    assert lifted.loss == pytest.approx(shifted.loss, abs=1e-12)


@pytest.mark.parametrize("drift", [-0.3, 0.4])
def test_volatility_and_drift(drift):
    tree = sg.donsker(sg.Problem(0.0, 0.5, 2.0, sg.Brownian(0.6, drift)), 40_000)
    spread, normal = 0.6 * math.sqrt(2), stats.norm.cdf
    mirrored = math.exp(-2 * drift * 0.5 / 0.36) * normal((2 * drift - 0.5) / spread)
    exact = normal((-0.5 - 2 * drift) / spread) + mirrored
    assert tree.final_loss == pytest.approx(exact, abs=spread / math.sqrt(40_000))


def test_a_heavy_tail_costs_no_memory():
    problem = sg.Problem(0.5, stats.levy(scale=0.1), 0.02)
    tracemalloc.start()
    tree = sg.donsker(problem, 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < tree.final_loss < 1
    assert peak < 10 * tree.loss.nbytes


@pytest.mark.parametrize("driver", [sg.FractionalBrownian(0.5), sg.Paths(np.zeros((2, 3)))])
def test_other_drivers_are_refused(driver):
    with pytest.raises(sg.ParameterError, match=r"only Brownian.*use simulate"):
        sg.donsker(example(driver=driver), 2)


def test_the_tree_conserves_mass():
    problem = sg.Problem(1.0, stats.uniform(0.1, 1.5), 0.02)
    tree = sg.donsker(
        problem, 1000, density_times=[0, 0.01, 0.02], density_bins=np.linspace(0, 4, 81)
    )
    alive = tree.density.values @ np.diff(tree.density.edges)
    assert alive + tree.loss[[0, 500, 1000]] == pytest.approx(1, abs=1e-13)


def test_both_densities_match_the_method_of_images():
    problem, edges, n = sg.Problem(0.0, 0.5, 0.25), np.linspace(0, 2, 11), 200_000
    exact = np.diff(stats.norm.cdf(edges, 0.5, 0.5) - stats.norm.cdf(edges, -0.5, 0.5))
    asked = {"density_times": 0.25, "density_bins": edges}
    tree = sg.donsker(problem, 40_000, **asked)
    run = sg.simulate(problem, n, 4096, seed=1, monitoring="continuous", **asked)
    node = 0.0025  # The tree places mass to within a node, and the density is under 0.7.
    assert tree.density.values[0] * 0.2 == pytest.approx(exact, abs=0.7 * node / 2)
    assert (np.abs(run.density.values[0] * 0.2 - exact) < 4 * np.sqrt(exact / n)).all()


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=repr)
def test_asking_for_the_density_keeps_the_loss(backend, driver):
    options = {"particles": 1001, "steps": 20, "seed": 2, "backend": backend}
    problem, edges = example(driver=driver), np.linspace(0, 20, 401)
    run = sg.simulate(problem, density_times=[0.02, 0, 0.0049], density_bins=edges, **options)
    assert np.array_equal(run.absorbed, sg.simulate(problem, **options).absorbed)
    assert run.density.times.tolist() == run.times[[20, 0, 5]].tolist()
    assert run.density.values.sum(axis=1) * 0.05 == pytest.approx(1 - run.loss[[20, 0, 5]])
    assert not run.density.values[0, edges[1:] < run.boundary[-1]].any()


def test_uneven_bins_count_like_even_ones():
    options = {"particles": 5000, "steps": 10, "seed": 2, "density_times": 0.004}
    even = sg.simulate(example(), density_bins=[0.5, 0.75, 1, 1.25], **options).density
    uneven = sg.simulate(example(), density_bins=[0.5, 0.75, 1, 1.25, 9], **options).density
    assert even.values[0].tolist() == uneven.values[0, :3].tolist()


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("drift", [0, -4, 4])
def test_a_far_leap_moves_the_lattice_and_keeps_the_answer(monkeypatch, scheme, drift):
    problem = sg.Problem(300, stats.levy(scale=0.3), 0.02, sg.Brownian(1, drift))
    whole = sg.donsker(problem, 200, scheme=scheme)
    monkeypatch.setattr("stefan_gpu._solvers.tree.donsker._FAR", 0)
    moved = sg.donsker(problem, 200, scheme=scheme)
    assert moved.loss == pytest.approx(whole.loss, abs=1e-12)
    assert [jump.step for jump in moved.jumps] == [jump.step for jump in whole.jumps] != []


@pytest.mark.parametrize("law", [example().initial, stats.levy(scale=0.1)])
def test_a_huge_alpha_costs_no_memory(law):
    tracemalloc.start()
    tree = sg.donsker(sg.Problem(1e7, law, 0.02), 800)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert tree.final_loss == pytest.approx(law.cdf(tree.boundary[-1]), abs=1e-9)
    assert tree.final_loss > 0.99 and peak < 2**23


def test_a_density_tells_what_lies_outside_its_bins(tmp_path):
    problem, asked = example(0.5, initial=stats.levy()), {"density_times": [0.02, 0]}
    for result in (
        sg.simulate(problem, 4000, 50, seed=1, **asked),
        sg.donsker(problem, 50, **asked),
    ):
        result.save(tmp_path / "kept.npz")
        density = sg.load(tmp_path / "kept.npz").density
        inside = density.values @ np.diff(density.edges)
        assert inside + density.outside == pytest.approx(1 - result.loss[[-1, 0]])
        assert density.outside.min() > 0.05 and "outside" in repr(density)


def test_the_last_bin_holds_its_edge():
    run = sg.simulate(sg.Problem(0, 1.0, 1), 10, 1, density_times=0, density_bins=[0, 0.5, 1])
    assert run.density.values.tolist() == [[0, 2]]
