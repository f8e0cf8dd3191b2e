"""Where conditional sampling, monitoring and the common path meet: right, or saying so."""

import copy
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import stefan_gpu as sg

from ..references import example, fractional_example

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the jump comes")
FINE = {"sampling": "conditional", "monitoring": "continuous"}
PHI = stats.norm.cdf


def least_covered(seeds):
    return 0.95 * seeds - 4 * (0.95 * 0.05 * seeds) ** 0.5


@pytest.mark.parametrize(
    ("problem", "sizes", "truth", "widest"),
    [
        (sg.Problem(0, stats.norm(6, 0.5), 1), (16, 4096, 64), 2 * PHI(-6 / 1.25**0.5), 5e-7),
        (sg.Problem(0, stats.norm(6, 1), 0.01), (16, 4096, 64), 2.37e-9, 3e-9),
        (
            sg.Problem(0, stats.norm(6, 0.5), 1, sg.Brownian(0.6), common=sg.Brownian(0.8)),
            (32, 256, 64),
            2 * PHI(-6 / 1.25**0.5),
            1e-5,
        ),
        (example(), (16, 1024, 100), 0.932644, 5e-4),  # from 2**15 paths on that grid
    ],
    ids=["extreme paths", "the table's end", "extreme common paths", "a jump on a step's edge"],
)
def test_intervals_cover(cpu, problem, sizes, truth, widest):
    found = [sg.replicate(problem, *sizes, seed=seed, **FINE).final_loss for seed in range(30)]
    assert sum(x.low <= truth <= x.high for x in found) >= least_covered(30)
    assert np.median([x.high - x.low for x in found]) < widest


def test_a_tolerance_under_the_bias_ends_early(cpu):
    with pytest.warns(UserWarning, match="mostly bias"):
        study = sg.replicate(example(), 32, 1024, 100, seed=1, tolerance=5e-5, **FINE)
    assert study.replicates < 5000


def test_a_quantile_beyond_the_sample():
    study = sg.replicate(example(0.5, common=sg.Brownian()), 100, 200, 20, seed=1)
    for tail in (study.loss_quantile, study.expected_shortfall):
        with pytest.warns(UserWarning, match="beyond all 100 replicates.*10,000"):
            found = tail(0.9999)
        assert found.low <= found.value <= found.high == 1


@pytest.mark.parametrize(("alpha", "steps"), [(0.95, 100), (0.95, 400), (0.92, 200), (1.1, 100)])
def test_common_noise_alone_blows_up_as_its_closed_form_says(cpu, alpha, steps):
    law = example().initial
    critical = optimize.brentq(lambda x: alpha * law.pdf(x) - 1, 0, 1 / 3)
    exact = 2 * PHI(-(critical - alpha * law.cdf(critical)) / 0.02**0.5)
    problem = example(alpha, driver=sg.Brownian(0.01), common=sg.Brownian(1))
    found = sg.replicate(problem, 200, 2048, steps, seed=1, **FINE).blowup_probability
    assert abs(found.value - exact) < 4 * (exact * (1 - exact) / 200) ** 0.5


@pytest.mark.parametrize(
    ("problem", "steps"),
    [(fractional_example(0.3, 1.5, "bisection"), 128), (example(shape=1.5), 256)],
)
def test_an_early_jump_says_that_it_is_badly_timed(cpu, problem, steps):
    for study in (lambda *a, **k: sg.replicate(a[0], 4, *a[1:], **k), sg.simulate):
        with pytest.warns(UserWarning, match=r"too early.*[\d,]+ steps or a horizon of"):
            assert study(problem, 1024, steps, seed=1, **FINE).notes


@pytest.mark.parametrize("steps", [16, 64])
def test_a_shock_at_the_horizon_is_not_overshot(cpu, steps):
    problem = sg.Problem(0, 2, 1, common=lambda t: -1.5 * (t >= 1))
    found = sg.replicate(problem, 16, 2**14, steps, seed=1, **FINE).final_loss
    assert abs(found.value - PHI(-0.5) - PHI(-3.5)) < 4 * found.stderr


TROUGHS = {
    "array": -3.0 * (np.arange(251) == 101),
    "pulse": lambda t: -3.0 * (abs(t - 0.4043) < 0.0004),
}


@pytest.mark.parametrize("name", TROUGHS)
def test_a_trough_between_the_steps(cpu, name, tmp_path):
    problem = sg.Problem(0.5, stats.gamma(9, scale=0.3), 1, common=TROUGHS[name])
    truth = sg.solve(problem).final_loss.value
    for steps in (100, 128, 1024):
        run = sg.simulate(problem, 2**13, steps, seed=1, **FINE)
        assert run.final_loss == pytest.approx(truth, abs=0.005) and run.jumps == ()
    run.save(tmp_path / "run.npz")
    loaded = sg.load(tmp_path / "run.npz")
    assert np.array_equal(sg.simulate(loaded.problem, **loaded.options).loss, run.loss)
    for solver in (sg.donsker, lambda *a: sg.simulate(a[0], 1000, a[1])):
        with pytest.warns(UserWarning, match="pass over a trough") as caught:
            solver(problem, 100)
        needed = int(str(caught[0].message).split(": ")[1].split()[0].replace(",", ""))
        assert solver(problem, needed).final_loss > truth - 0.06


def test_backends_and_pruning_agree_on_a_trough(compiled):
    problem = sg.Problem(0.5, stats.gamma(9, scale=0.3), 1, common=TROUGHS["array"])
    options = {"seed": 1, "monitoring": "continuous"}
    ours = sg.simulate(problem, 900, 70, backend=compiled, **options)
    theirs = sg.simulate(problem, 900, 70, backend="numpy", prune=False, **options)
    assert np.array_equal(ours.absorbed, theirs.absorbed)


NORMALS = [stats.Normal(mu=1, sigma=0.1), stats.Normal(mu=2, sigma=0.1)]


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize(
    "law", [stats.Mixture(NORMALS), NORMALS[0] * 2, stats.truncate(NORMALS[0], 0.9), NORMALS[0]]
)
def test_a_copied_problem_is_the_same_problem(law, duplicate):
    problem = sg.Problem(0.5, law, 0.5)
    twin = duplicate(problem)
    assert twin == problem and twin.initial.cdf(1.05) == law.cdf(1.05)
    assert (
        sg.simulate(twin, 999, 9, seed=1).final_loss
        == sg.simulate(problem, 999, 9, seed=1).final_loss
    )


def test_a_result_keeps_the_path_that_it_was_computed_with(tmp_path):
    studies = []
    for size in (0.05, 0.4):
        problem = example(0.5, common=lambda t: -size * t / 0.02)  # noqa: B023
        studies.append(sg.replicate(problem, 2, 500, 20, seed=1))
    first = studies[0]
    first.save(tmp_path / "first.npz")
    assert first.problem.common(0.02) == -0.05 and studies[1].problem == problem != first.problem
    for kept in (first, sg.load(tmp_path / "first.npz"), pickle.loads(pickle.dumps(first))):
        assert np.array_equal(
            sg.replicate(kept.problem, 2, **kept.options).absorbed, first.absorbed
        )


def test_a_family_s_settings_are_part_of_the_law(monkeypatch):
    problems = []
    for parameterization in ("S1", "S0"):
        monkeypatch.setattr(stats.levy_stable, "parameterization", parameterization)
        problems.append(example(0.5, initial=stats.levy_stable(1.5, 0.7, loc=1, scale=0.2)))
    names = [problem._law.named for problem in problems]
    assert names[0] != names[1] and problems[0] != problems[1]
    for problem, name in zip(problems, names, strict=True):
        for twin in (name.build(), pickle.loads(pickle.dumps(problem)).initial):
            assert twin.cdf(1.0) == problem.initial.cdf(1.0)


@pytest.mark.parametrize("horizon", [1e-6, 1e-10])
def test_a_critical_plateau_is_crossed_in_leaps(compiled, horizon):
    problem = sg.Problem(1, stats.uniform(), horizon)
    assert sg.simulate(problem, 32, 8, seed=1, backend=compiled, **FINE).loss[1] > 0.999


def test_a_leap_stops_at_a_gap_in_the_plateau(cpu):
    x = [0, 0.5, 0.5 + 1e-9, 0.6, 0.6 + 1e-9, 0.7, 0.7 + 1e-9, 1]
    law = sg.TabulatedDensity(x, [1, 1, 0, 0, 2, 2, 1, 1])
    run = sg.simulate(sg.Problem(1, law, 1e-9), 64, 4, seed=1, **FINE)
    assert run.final_loss == pytest.approx(0.5, abs=1e-4)


def test_the_common_path_counts_against_the_memory():
    with pytest.raises(sg.ResourceError, match="max_memory allows 260 MB"):
        sg.simulate(example(common=sg.FractionalBrownian(0.3)), 1000, 2**22, max_memory=260e6)


def test_a_drift_can_be_fitted_with_the_default_differences():
    def curve(drift):
        return sg.solve(example(0.5, driver=sg.Brownian(1, drift[0]))).loss[::50]

    observed = curve([-1.0])
    assert optimize.least_squares(lambda x: curve(x) - observed, -0.5).x == pytest.approx(
        -1, abs=1e-4
    )
