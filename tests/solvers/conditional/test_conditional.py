"""Conditional sampling: the initial position integrated out."""

import math

import numpy as np
import pytest
from hypothesis import example as case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stefan_gpu as sg

from ...references import (
    CONTINUOUS,
    QUADRATURE_ERROR,
    TIME_STEPPING,
    example,
    fractional_covariance,
    fractional_example,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
HOW = {"seed": 1, "sampling": "conditional"}
DRIVERS = {
    "brownian": sg.Brownian(1.1, -0.5),
    "bisection": sg.FractionalBrownian(0.4, method="bisection"),
    "circulant": sg.FractionalBrownian(0.6, 2.0),
    "given": sg.Paths(
        sg.sample_paths(sg.Brownian(), paths=3 * 150, steps=70, horizon=0.02, seed=1)
    ),
}


def literal_losses(alpha, cdf, z, scheme="implicit", shift=0.0):
    """The smallest fixed point of each step, by iteration from the last step's loss."""
    highest, loss, losses = np.full(len(z), -np.inf), 0.0, []
    for k, column in enumerate(z.T):
        while True:
            reached = np.maximum(highest, alpha * loss + shift * (k > 0) - column)
            previous, loss = loss, cdf(reached).mean()
            if scheme == "explicit" or loss - previous < 1e-13:
                break
        highest = reached
        losses.append(previous if scheme == "explicit" else loss)
    return np.array(losses)


@st.composite
def lattice_systems(draw):
    """Multiples of 1/64, with which ties abound and all the arithmetic is exact."""
    atoms = draw(st.lists(st.integers(-2, 70), min_size=8, max_size=8))
    moves = np.random.default_rng(draw(st.integers(0, 99))).integers(
        -6, 7, (8, draw(st.integers(2, 6)))
    )
    moves[:, 0] = 0
    return draw(st.sampled_from([0, 1, 2])), np.array(atoms) / 64, moves.cumsum(axis=1) / 64


@settings(max_examples=60)
@given(system=lattice_systems(), scheme=st.sampled_from(["implicit", "explicit"]))
@case(system=(1, np.arange(8) / 8, np.zeros((8, 2))), scheme="implicit")  # collapse by ties
@case(system=(1, np.array([0, 0.1, 0.5, 0.51]), np.zeros((4, 3))), scheme="explicit")
@case(
    system=(1, np.array([0, 0.1, 0.6, 0.61]), np.zeros((4, 3))), scheme="implicit"
)  # not the largest
def test_atoms_match_the_literal_iteration(backend, system, scheme):
    alpha, atoms, z = system
    run = sg.simulate(
        sg.Problem(alpha, atoms, 1.0, sg.Paths(z)), scheme=scheme, backend=backend, **HOW
    )
    expected = literal_losses(alpha, lambda x: (atoms <= x[:, None]).mean(axis=1), z, scheme)
    assert run.loss.tolist() == expected.tolist()


def test_ties_among_three_samples(backend):
    problem = sg.Problem(3.0, [0.0, 1.0, 2.0], 1.0, sg.Paths(np.zeros((3, 2))))
    run = sg.simulate(problem, backend=backend, **HOW)
    assert run.absorbed.tolist() == [3, 3] and run.absorbed.dtype == float


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "explicit"}, {"monitoring": "continuous"}], ids=str
)
@pytest.mark.parametrize(
    "law",
    [example().initial, stats.norm(0.3, 0.3), stats.poisson(0.4, loc=0.1), stats.uniform()],
    ids=["gamma", "step 0", "atoms", "collapse"],
)
def test_laws_match_the_literal_iteration(backend, law, options):
    run = sg.simulate(example(initial=law), 96, 37, backend=backend, **HOW, **options)
    z = sg.sample_paths(sg.Brownian(), paths=96, steps=37, horizon=0.02, **HOW)
    shift = 0.5826 * math.sqrt(0.02 / 37) * ("monitoring" in options)
    # The table errs by 2e-6, and the feedback amplifies that.
    assert run.loss == pytest.approx(literal_losses(1.5, law.cdf, z, run.scheme, shift), abs=1e-4)
    assert run.final_loss > 0.3


@pytest.mark.parametrize("name", DRIVERS)
def test_backends_agree_to_the_bit(compiled, name):
    problem = example(driver=DRIVERS[name])
    ours, theirs = (
        sg.replicate(problem, 3, 150, 70, backend=b, **HOW) for b in (compiled, "numpy")
    )
    assert ours.absorbed == pytest.approx(theirs.absorbed, abs=0.01 * (name == "circulant"), rel=0)
    assert np.array_equal(ours.jump_times, theirs.jump_times) and ours.blowup_probability.value == 1
    alone = sg.simulate(problem, replicate=2, backend=compiled, **ours.options)
    assert np.array_equal(alone.absorbed, ours.absorbed[2])


@pytest.mark.parametrize("name", ["brownian", "bisection", "circulant"])
def test_the_paths_keep_their_law(name):
    driver, hurst = DRIVERS[name], getattr(DRIVERS[name], "hurst", 0.5)
    z = sg.sample_paths(driver, paths=2**15, steps=80, horizon=1.0, **HOW)[:, 1:]
    times = np.linspace(0, 1, 81)[1:]
    factor = np.linalg.cholesky(fractional_covariance(times, hurst)) * driver.volatility
    white = np.linalg.solve(factor, (z - driver.drift * times).T)
    errors = (white @ white.T / len(z) - np.eye(80)) / np.sqrt((1 + np.eye(80)) / len(z))
    assert (
        np.mean(errors**2) < 1 + 4 * np.sqrt(2 / 3240)
        and np.abs(white.mean(axis=1)).max() < 4 / 181
    )


@pytest.mark.parametrize(("alpha", "steps"), TIME_STEPPING)
def test_the_time_stepping_table(fast, alpha, steps):
    implicit, jump_step, explicit, _ = TIME_STEPPING[alpha, steps]
    for scheme, exact in (("explicit", explicit), ("implicit", implicit)):
        study = sg.replicate(example(alpha), 16, 2**13, steps, scheme=scheme, backend=fast, **HOW)
        assert abs(study.final_loss.value - exact) < 4 * study.final_loss.stderr + QUADRATURE_ERROR
    assert study.blowup_probability.value == (jump_step is not None)
    if jump_step:
        assert abs(study.jump_time.value / 0.02 * steps - jump_step) < 1


@pytest.mark.parametrize(
    ("problem", "gain"),
    [(example(0.5), 1000), (example(), 1000), (fractional_example(0.7, method="bisection"), 1000)],
    ids=["smooth", "jump", "H = 0.7"],
)
def test_the_variance_falls_a_thousandfold(fast, problem, gain):
    table = sg.variance_study(
        problem, 150, 2**12, 128, seed=1, sampling=["iid", "conditional"], backend=fast
    ).table
    assert table["variance"][0] / table["variance"][1] > gain


def test_intervals_cover(fast):
    exact, options = (
        TIME_STEPPING[0.5, 100][0],
        {"sampling": "conditional", "threads": 1, "backend": fast},
    )
    found = [
        sg.replicate(example(0.5), 8, 256, 100, seed=s, **options).final_loss for s in range(300)
    ]
    covered = np.mean([estimate.low <= exact <= estimate.high for estimate in found])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 300)


def test_few_paths_make_no_avalanches():
    for alpha, expected in ((1.05, 0), (1.3, 1)):
        study = sg.replicate(example(alpha, horizon=0.1), 40, 256, 400, **HOW)
        assert study.blowup_probability.value == expected
    critical = sg.Problem(1.0, sg.PolynomialDensity(1, 0.1, 2), 1e-4)
    assert sg.simulate(critical, 1024, 100, **HOW).jumps == ()


def test_the_density_is_smooth_and_right(backend):
    problem, edges = sg.Problem(0.0, stats.norm(0.5, 0.1), 0.25), np.linspace(0, 2, 41)
    asked = {"density_times": [0.25, 0], "density_bins": edges}
    run = sg.simulate(problem, 512, 64, monitoring="continuous", backend=backend, **HOW, **asked)
    spread = math.hypot(0.5, 0.1)
    images = np.diff(stats.norm.cdf(edges, 0.5, spread) - stats.norm.cdf(edges, -0.5, spread))
    masses = run.density.values * 0.05
    # A tenth of the four standard errors that as many particles would be allowed.
    assert np.abs(masses[0] - images)[2:].max() < 0.4 * math.sqrt(images.max() / 512)
    assert masses[1] == pytest.approx(np.diff(problem.initial.cdf(edges)), abs=5e-6)
    assert masses.sum(axis=1) + run.density.outside == pytest.approx(1 - run.loss[[-1, 0]])


def test_results_and_folders_keep_the_expected_counts(tmp_path, cli):
    sg.replicate(example(), 2, 128, 20, folder=tmp_path / "kept", **HOW)
    study = sg.replicate(example(), 4, 128, 20, folder=tmp_path / "kept", **HOW)
    study.save(tmp_path / "study.npz")
    for name in ("kept", "study.npz"):
        assert np.array_equal(
            sg.load(tmp_path / name).absorbed, sg.replicate(example(), 4, 128, 20, **HOW).absorbed
        )
    assert (study.absorbed % 1).any()
    assert (
        "infinitely many particles, from 4,096 paths"
        in cli("simulate --sampling conditional --steps 20")[1]
    )


def test_every_study_takes_it(fast):
    options = HOW | {"backend": fast}
    report = sg.convergence_study(
        example(0.5), 8, 1024, [16, 64, 256, 1024], confidence=0.9999, **options
    )
    assert report.estimates["limit"].low < CONTINUOUS[2, 0.5][3] < report.estimates["limit"].high
    critical = sg.critical_alpha(
        example(horizon=0.1), 2, 2048, 800, monitoring="continuous", **options
    )
    assert 1.15 * 0.99 < critical.estimates["critical_alpha"].value < 1.16 * 1.01  # the manual's 1%
    assert sg.validate(example(), 8, 1024, 400, **options)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(sg.ParameterError, match="draws no initial positions"):
        sg.simulate(example(), 10, 10, absorption_steps=True, **HOW)
    with pytest.raises(sg.ResourceError, match=r"paths would fit, so use more replicates"):
        sg.simulate(example(driver=DRIVERS["bisection"]), 10**8, 10**5, **HOW)
