"""Every backend against the literal fixed-point iteration."""

import numpy as np
import pytest
from hypothesis import example as case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._model.settings import checked_settings
from stefan_gpu._solvers.paths.plans import whole_paths
from stefan_gpu._solvers.simulate import solver_for

from ...literal import absorbed_counts
from ...references import example

schemes = st.sampled_from(["implicit", "explicit"])


@st.composite
def lattice_systems(draw):
    """Positions that are multiples of alpha / n, so that ties abound."""
    n, steps = draw(st.integers(1, 40)), draw(st.integers(1, 6))
    alpha = draw(st.sampled_from([0.0, 0.1, 1.0, 1.5, 7 / 3]))
    cells = np.array(draw(st.lists(st.integers(-1, n + 3), min_size=n, max_size=n)))
    moves = np.random.default_rng(draw(st.integers(0, 99))).integers(-2, 3, (n, steps + 1))
    moves[:, 0] = 0
    return alpha, (alpha or 1) * cells / n, (alpha or 1) * moves.cumsum(axis=1) / n


@settings(max_examples=80)
@given(system=lattice_systems(), scheme=schemes)
@case(system=(1.0, np.arange(4) / 4, np.zeros((4, 2))), scheme="implicit")  # collapse by ties
@case(system=(1.0, np.array([0, 0.25, 0.6, 2]), np.zeros((4, 3))), scheme="implicit")  # step 0
@case(system=(1.0, np.array([0.5]), np.array([[0, -0.5]])), scheme="implicit")  # one of each
def test_given_paths_match_the_literal_scheme(backend, system, scheme):
    alpha, start, z = system
    problem = sg.Problem(alpha, start, 1.0, sg.Paths(z))
    run = sg.simulate(problem, scheme=scheme, backend=backend, absorption_steps=True)
    counts, steps = absorbed_counts(alpha, start, z, scheme)
    assert run.absorbed.tolist() == counts.tolist()
    assert run.absorption_steps.tolist() == steps.tolist()


def positions_of(run, backend):
    """X_0 + Z at every step, exactly as the solver compares it."""
    options = {k: v for k, v in run.options.items() if k != "replicate"}
    r = run.replicate or 0
    steps = np.arange(run.steps + 1, dtype=np.uint32)
    settings = checked_settings(run.problem, r + 1, backend=backend, **options)
    with solver_for(run.problem, settings).open(range(r, r + 1)) as s:
        return (
            np.vstack([y for _, y in s.positions(whole_paths(run.problem, s.job), steps)])
            * s.job.unit
        )


@settings(max_examples=25)
@given(
    particles=st.integers(1, 300),
    steps=st.integers(1, 70),
    alpha=st.sampled_from([0.0, 0.5, 1.5, 4.0]),
    initial=st.sampled_from([stats.gamma(2, scale=1 / 3), stats.norm(0.3, 0.4), 0.2]),
    drift=st.sampled_from([0.0, -3.0, 3.0]),
    scheme=schemes,
    monitoring=st.sampled_from(["grid", "continuous"]),
    seed=st.integers(0, 2**64 - 1),
)
def test_brownian_runs_match_the_literal_scheme(
    backend, particles, steps, alpha, initial, drift, scheme, monitoring, seed
):
    problem = sg.Problem(alpha, initial, 0.1, sg.Brownian(0.8, drift))
    options = {"seed": seed, "scheme": scheme, "monitoring": monitoring, "backend": backend}
    run = sg.simulate(problem, particles, steps, absorption_steps=True, **options)
    shift = 0.5826 * 0.8 * np.sqrt(0.1 / steps) if monitoring == "continuous" else 0.0
    counts, hit = absorbed_counts(alpha, 0.0, positions_of(run, "numpy"), scheme, shift)
    assert run.absorbed.tolist() == counts.tolist()
    assert run.absorption_steps.tolist() == hit.tolist()


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.35)], ids=repr)
def test_a_crowded_jump_matches_the_literal_scheme(fast, driver, scheme):
    run = sg.simulate(example(driver=driver), 200_003, 77, seed=5, scheme=scheme, backend=fast)
    if fast == "cuda" and driver != sg.Brownian():
        pytest.skip("the device adds X_0 and a fractional Z in float32")
    assert run.final_loss > 0.8
    assert (
        run.absorbed.tolist()
        == absorbed_counts(1.5, 0, positions_of(run, fast), scheme)[0].tolist()
    )


def test_the_smallest_of_several_solutions_is_taken(backend):
    # Counts 1 and 4 both solve step 0.
    problem = sg.Problem(1.0, [0.0, 0.3, 0.31, 0.32], 1.0, sg.Paths(np.zeros((4, 2))))
    assert sg.simulate(problem, backend=backend).absorbed.tolist() == [1, 1]


def test_mass_at_or_below_zero_goes_at_step_0(backend):
    problem = sg.Problem(0.0, [-1.0, 0.0, 1e-300, 1.0], 1.0)
    assert sg.simulate(problem, steps=3, seed=1, backend=backend).absorbed[0] == 2
    late = sg.simulate(problem, steps=3, seed=1, scheme="explicit", backend=backend)
    assert late.absorbed[:2].tolist() == [0, 2]


def test_a_supercritical_density_collapses_at_the_first_deaths(backend):
    run = sg.simulate(sg.Problem(2.0, stats.uniform(), 0.02), 3001, 10, seed=1, backend=backend)
    assert run.loss.tolist() == [0.0] + [1.0] * 10
    assert run.jumps == (sg.Jump(0.002, 1.0, 1),)
