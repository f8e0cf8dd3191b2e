"""The rule that tells a blow-up from a fast loss."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._base.progress import silent
from stefan_gpu._model.settings import Settings, avalanche
from stefan_gpu._solvers.particles.solver import ParticleSolver

from ..references import CLOSED_FORMS, example


@pytest.mark.parametrize("particles", [10**4, 10**6])
@pytest.mark.parametrize("steps", [100, 65_536])
def test_jumps_are_blow_ups_and_nothing_else(fast, steps, particles):
    assert sg.simulate(example(0.5), particles, steps, seed=1, backend=fast).jumps == ()
    neumann = CLOSED_FORMS["Neumann"][0]
    assert sg.simulate(neumann, particles, steps, seed=1, backend=fast).jumps == ()
    run = sg.simulate(example(1.5), particles, steps, seed=1, backend=fast)
    (jump,) = run.jumps
    assert jump.size == pytest.approx(0.78, abs=0.04)
    assert jump.time == run.times[np.argmax(np.diff(run.loss)) + 1]


def test_a_jump_at_time_zero():
    run = sg.simulate(sg.Problem(1.5, stats.uniform(-0.1, 1.1), 0.02), 1000, 100, seed=1)
    assert run.jumps == (sg.Jump(0.0, 1.0, 0),)


pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CARRIED = sg.Brownian(0.001, -1)
# The first has no density over 1/alpha. The others have one, where the boundary never comes.
FLAT = {
    "uniform": stats.uniform(),
    "samples": np.random.default_rng(0).random(10**5),
    "far spike": stats.Mixture(
        [stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=5.001)], weights=[0.99, 0.01]
    ),
}


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("steps", [10, 100, 1000])
@pytest.mark.parametrize("law", FLAT)
def test_a_fast_line_is_no_jump(law, steps, scheme):
    problem = sg.Problem(0.9, FLAT[law], 0.08, CARRIED)
    for result in (
        sg.simulate(problem, 10**4, steps, seed=1, scheme=scheme),
        sg.simulate(problem, 10**5, steps, seed=1, scheme=scheme),
        sg.donsker(problem, steps, scheme=scheme),
    ):
        assert result.final_loss > 0.25
        assert result.jumps == result.notes == ()


@pytest.mark.parametrize("a", [1, 2, 4])
def test_critical_densities_have_no_jump(a):
    problem = sg.Problem(1.0, sg.PolynomialDensity(1, 0.1, a), 1e-4)
    assert sg.simulate(problem, 10**5, 400, seed=1).jumps == sg.donsker(problem, 400).jumps == ()


def test_a_point_mass_that_drifts_in_whole_is_a_jump():
    problem = sg.Problem(1.0, 0.5, 1.0, CARRIED)
    for result in (sg.simulate(problem, 10**4, 101, seed=1), sg.donsker(problem, 101)):
        assert [(jump.step, round(jump.size, 6)) for jump in result.jumps] == [(51, 1)]


def test_a_jump_within_a_coarse_first_step(backend):
    run = sg.simulate(example(horizon=10), 10**4, 100, seed=1, backend=backend)
    assert [(jump.step, jump.size) for jump in run.jumps] == [(1, run.loss[1])]
    assert run.loss[1] > 0.85


def test_the_tree_and_a_study_find_that_jump_too():
    assert sg.donsker(example(horizon=10), 100).jumps
    assert sg.replicate(example(horizon=10), 8, 10**4, 100, seed=1).blowup_probability.value == 1


@pytest.mark.parametrize("particles", [600, 20_011])
def test_backends_measure_the_same_cascade(compiled, particles):
    found = []
    for name in (compiled, "numpy"):
        solver = ParticleSolver(example(), Settings(particles, 30, seed=1, backend=name))
        with solver.open(range(1)) as system:
            absorbed = solver.counts(system, silent)[0]
            assert (
                system.profiles().sum()
                == np.diff(absorbed)[np.diff(absorbed) > avalanche(particles)].sum()
                > 0
            )
            found.append(system.profiles().tolist())
    assert found[0] == found[1]


@pytest.mark.parametrize("solver", [partial(sg.simulate, particles=10**5, seed=1), sg.donsker])
def test_a_coarse_mesh_says_how_many_steps_would_do(solver, tmp_path):
    problem = example(1.2, horizon=10)  # The integral equation has blow-ups from 1.15 or 1.16 on.
    with pytest.warns(UserWarning, match="100 steps are too coarse.*25,600 steps would do"):
        result = solver(problem, steps=100)
    result.save(tmp_path / "kept.npz")
    assert sg.load(tmp_path / "kept.npz").notes == result.notes != ()
    assert solver(problem, steps=25_600).jumps


def test_undecided_replicates_widen_the_chance_of_a_blow_up(tmp_path):
    with pytest.warns(UserWarning, match="whether 6 of 6 replicates blow up at alpha=1.2"):
        study = sg.replicate(example(1.2, horizon=10), 6, 10**4, 100, seed=1, folder=tmp_path)
    for kept in (study, sg.load(tmp_path)):
        assert (kept.blowup_probability.low, kept.blowup_probability.high) == (0, 1)
    with pytest.warns(UserWarning, match="too coarse"):
        sg.sweep(example(horizon=10), 2, 10**4, 100, alpha=[0.5, 1.2], seed=1)


def test_the_critical_alpha_on_a_long_horizon(fast):
    options = {"seed": 1, "sampling": "sobol", "backend": fast, "resolution": 0.005}
    with pytest.warns(UserWarning, match="too coarse to tell how low"):
        coarse = sg.critical_alpha(example(horizon=5), 4, 2**16, 100, **options)
    assert coarse.estimates["critical_alpha"].low < 1.15 < coarse.estimates["critical_alpha"].high
    fine = sg.critical_alpha(example(horizon=5), 4, 2**16, 25_600, **options)
    assert 1.15 < fine.estimates["critical_alpha"].value < 1.16 * 1.01  # the manual's 1%
