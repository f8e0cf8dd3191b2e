"""Nonlinear and delayed feedback, in every solver."""

import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import example as case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stefan_gpu as sg

from ..literal import counts_with_feedback
from ..references import LIMIT_ERROR, example

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
FINE = {"sampling": "conditional", "monitoring": "continuous"}
EXPONENTIAL = stats.expon(scale=0.002)
HALF_AT_ONCE = stats.rv_discrete(values=([0, 0.004], [0.5, 0.5]))


def logarithm(loss):
    return -math.log(1 - loss) if loss < 1 else math.inf


def kinked(loss):
    return np.maximum(loss / 2, 2 * loss - 0.75)


SHAPES = {"linear": ("linear", float), "log": ("log", logarithm), "kinked": (kinked, kinked)}
# In steps of 1/8. All their shares are exact in binary, so that ties are ties.
DELAYS = {"none": 0, "fixed": 0.25, "split": stats.rv_discrete(values=([0, 0.125], [0.5, 0.5]))}


@st.composite
def lattice_systems(draw):
    start = np.array(draw(st.lists(st.integers(-2, 70), min_size=8, max_size=8))) / 64
    moves = np.random.default_rng(draw(st.integers(0, 99))).integers(-6, 7, (8, 9))
    moves[:, 0] = 0
    return draw(st.sampled_from([0, 1, 2])), start, moves.cumsum(axis=1) / 64


@settings(max_examples=40)
@given(
    system=lattice_systems(),
    shape=st.sampled_from(list(SHAPES)),
    delay=st.sampled_from(list(DELAYS)),
    scheme=st.sampled_from(["implicit", "explicit"]),
)
@case((1, np.arange(8) / 8, np.zeros((8, 9))), "linear", "fixed", "implicit")  # ties, one a delay
@case((2, np.arange(8) / 8, np.zeros((8, 9))), "kinked", "none", "implicit")  # ties at step 0
@case((1, np.arange(8) / 8, np.zeros((8, 9))), "log", "none", "implicit")  # total collapse
@case((2, np.arange(8) / 8, np.zeros((8, 9))), "log", "split", "explicit")
def test_the_search_matches_a_literal_iteration(backend, system, shape, delay, scheme):
    (alpha, start, z), law = system, DELAYS[delay]
    problem = sg.Problem(alpha, start, 1.0, sg.Paths(z), feedback=SHAPES[shape][0], delay=law)
    times = (np.arange(9) + 0.5) / 8
    arrived = law.cdf(times) if hasattr(law, "cdf") else (times >= law) * 1.0
    expected = counts_with_feedback(alpha, SHAPES[shape][1], arrived, start, z, scheme)
    assert (
        sg.simulate(problem, scheme=scheme, backend=backend).absorbed.tolist() == expected.tolist()
    )


FORMS = {
    "log": {"feedback": "log"},
    "function": {"feedback": np.sqrt, "alpha": 0.8},
    "exponential": {"delay": stats.expon(scale=0.0005)},
    "both": {"feedback": "log", "delay": HALF_AT_ONCE, "alpha": 2.5, "common": sg.Brownian(0.5)},
}
DRIVERS = {"brownian": sg.Brownian(), "bisection": sg.FractionalBrownian(0.5, method="bisection")}


@pytest.mark.parametrize("sampling", ["iid", "conditional"])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("form", FORMS)
def test_backends_pruning_and_batches_keep_the_counts(compiled, form, driver, sampling):
    problem = example(driver=DRIVERS[driver], **FORMS[form])
    options = {"seed": 1, "sampling": sampling, "monitoring": "continuous"}
    sizes = (2, 900 if sampling == "iid" else 40, 45)
    ours = sg.replicate(problem, *sizes, backend=compiled, **options)
    theirs = sg.replicate(problem, *sizes, backend="numpy", prune=False, **options)
    assert np.array_equal(ours.absorbed, theirs.absorbed) and ours.mean[-1] > 0.3


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("method", [None, "bisection", "circulant"])
@pytest.mark.parametrize("form", FORMS)
def test_large_runs_keep_their_counts_in_any_memory(cpu, form, method, scheme):
    driver = sg.FractionalBrownian(0.5, method=method) if method else sg.Brownian()
    problem = example(driver=driver, **FORMS[form])
    options = {"particles": 40_000, "steps": 150, "seed": 2, "scheme": scheme}
    run = sg.simulate(problem, **options, absorption_steps=True)
    for how in ({"max_memory": 2.5e6}, {"prune": False, "threads": 1}):
        assert np.array_equal(sg.simulate(problem, **options, **how).absorbed, run.absorbed)
    hits = np.bincount(run.absorption_steps + 1, minlength=152)[1:].cumsum()
    assert np.array_equal(run.absorbed[1:], hits[1:] if scheme == "implicit" else hits[:-1])


# The problem, its jump's time, and its final loss. The last three are from an independent march.
KNOWN = {
    "closed form": (
        sg.Problem(1, stats.gamma(2, scale=0.5), 0.25, feedback="log"),
        None,
        -math.expm1(-0.5),
    ),
    "log": (example(1, feedback="log"), None, 0.1273009),
    "collapse": (example(feedback="log"), 0.008201, 1.0),
    "delay": (example(delay=EXPONENTIAL), None, 0.185574),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers_by_every_solver(cpu, name):
    problem, time, loss = KNOWN[name]
    limit = sg.solve(problem)
    assert limit.converged and abs(limit.final_loss.value - loss) < 1e-6 + LIMIT_ERROR
    times = [time] * (time is not None)  # The reference is rounded to 1e-6.
    assert [j.time.value for j in limit.jumps] == pytest.approx(times, abs=5e-7 + LIMIT_ERROR)
    found = sg.solve(problem, 4e-3, method="particles", seed=1)
    assert found.converged and found.final_loss.low <= loss <= found.final_loss.high
    assert [j.time.low < time < j.time.high for j in found.jumps] == [True] * (time is not None)
    coarse, tree = (sg.donsker(problem, steps) for steps in (1600, 6400))
    assert abs(tree.final_loss - loss) <= 2 * abs(tree.final_loss - coarse.final_loss) + 3e-4
    assert len(tree.jumps) == len(limit.jumps)


def test_a_fixed_delay_has_no_feedback_until_it_has_passed():
    late, never = example(delay=0.01), example(0)
    for solver in (
        sg.solve,
        lambda problem: sg.donsker(problem, 400),
        lambda problem: sg.simulate(problem, 10_000, 400, seed=1),
        lambda problem: sg.simulate(problem, 256, 400, seed=1, **FINE),
    ):
        ours, theirs = solver(late), solver(never)
        half = len(ours.times) // 2
        assert ours.loss[: half + 1] == pytest.approx(theirs.loss[: half + 1], abs=1e-9)
        assert ours.boundary[half:] == pytest.approx(1.5 * ours.loss[: half + 1], abs=1e-9)
        assert ours.loss[-1] > 1.1 * theirs.loss[-1] and ours.jumps == ()


def test_twice_the_function_is_twice_the_alpha():
    doubled, plain = example(0.75, feedback=lambda loss: 2 * loss), example()
    for solver in (
        lambda problem: sg.simulate(problem, 20_000, 200, seed=1),
        lambda problem: sg.simulate(problem, 256, 200, seed=1, **FINE),
        lambda problem: sg.donsker(problem, 400),
        sg.solve,
    ):
        ours, theirs = solver(doubled), solver(plain)
        assert ours.boundary == pytest.approx(theirs.boundary, abs=1e-6)
        assert len(ours.jumps) == len(theirs.jumps) == 1


def test_a_shrinking_delay_approaches_the_minimal_solution():
    limits = [sg.solve(example(delay=stats.expon(scale=mean))) for mean in (1e-4, 1e-5, 1e-6)]
    gaps = np.array([0.9320073 - limit.final_loss.value for limit in limits])
    assert (gaps > 0).all() and (gaps[1:] < gaps[:-1] / 3).all() and gaps[-1] < 3e-4
    assert all(limit.converged and limit.jumps == () for limit in limits)


def test_only_what_is_felt_at_once_can_jump():
    steep, split = example(delay=stats.expon(scale=1e-6)), example(3.5, delay=HALF_AT_ONCE)
    for solver in (
        lambda p: sg.simulate(p, 10**5, 400, seed=1),
        lambda p: sg.donsker(p, 400),
        sg.solve,
    ):
        assert solver(steep).jumps == () and len(solver(split).jumps) == 1
    with pytest.raises(sg.ParameterError, match="nothing blows up for any alpha"):
        sg.critical_alpha(steep, 2, 10**9, 400)


@pytest.mark.parametrize("delay", [1e-5, stats.expon(scale=1e-5)])
def test_a_delay_under_a_step_gets_a_note(delay):
    for solver in (sg.donsker, lambda problem, steps: sg.simulate(problem, 100, steps)):
        (note,) = solver(example(0.5, delay=delay), 100).notes
        needed = int(note.split(": ")[1].split()[0].replace(",", ""))
        assert "the delay" in note and solver(example(0.5, delay=delay), needed).notes == ()


@pytest.mark.parametrize("delay", [1e-320, 5e-324, stats.expon(scale=1e-320)])
def test_a_delay_too_short_for_any_grid_acts_at_once(delay):
    for solver in (sg.donsker, lambda problem, steps: sg.simulate(problem, 100, steps, seed=1)):
        late, prompt = solver(example(0.5, delay=delay), 10), solver(example(0.5), 10)
        assert np.array_equal(late.loss, prompt.loss) and "or use delay=0" in late.notes[0]


@pytest.mark.parametrize("delay", [0, HALF_AT_ONCE])
def test_a_total_collapse_has_an_infinite_boundary(tmp_path, delay):
    problem, asked = example(5, feedback="log", delay=delay), {"density_times": [0, 0.02]}
    for result in (
        sg.simulate(problem, 2000, 100, seed=1, **asked),
        sg.simulate(problem, 64, 100, seed=1, **FINE, **asked),
        sg.donsker(problem, 100, **asked),
        sg.solve(problem, **asked),
    ):
        assert result.loss[-1] == 1 and result.boundary[-1] == math.inf
        assert not np.isnan(result.boundary).any() and not result.density.values[1].any()
        result.save(tmp_path / "a.json")
        assert json.loads((tmp_path / "a.json").read_text())["table"]["boundary"][-1] is None
    result.plot(tmp_path / "a.png")
    result.plot_density(tmp_path / "a.png")


@pytest.mark.parametrize("form", FORMS)
def test_saved_results_and_folders_repeat_without_code(tmp_path, form):
    problem = example(**FORMS[form])
    sg.replicate(problem, 2, 300, 20, seed=1, folder=tmp_path / "kept")
    study = sg.replicate(problem, 3, 300, 20, folder=tmp_path / "kept")
    study.save(tmp_path / "study.npz")
    for kept in (
        sg.load(tmp_path / "kept"),
        sg.load(tmp_path / "study.npz"),
        pickle.loads(pickle.dumps(study)),
    ):
        assert kept.problem == problem != example()
        assert np.array_equal(
            sg.replicate(kept.problem, 3, **kept.options).absorbed, study.absorbed
        )
    for other in ({"feedback": np.square}, {"delay": 0.003}):
        with pytest.raises(sg.FileError, match=f"{next(iter(other))}="):
            sg.replicate(example(**FORMS[form] | other), 3, 300, 20, folder=tmp_path / "kept")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feedback": "cubic"}, "'linear', 'log' or a function"),
        ({"feedback": lambda loss: loss + 0.1}, r"start at f\(0\) = 0, got 0.1: subtract"),
        ({"feedback": lambda loss: loss * (1 - loss)}, "never fall.*running maximum"),
        (
            {"feedback": lambda loss: -np.log(1 - 2 * loss)},
            "finite below a loss of 1, got inf at 0.5",
        ),
        ({"feedback": lambda: 0}, "must take a loss"),
        ({"delay": -0.1}, "0 or greater, got -0.1"),
        ({"delay": stats.norm(0.01, 0.01)}, "mass of 0.16 below 0"),
        ({"delay": "soon"}, "a number or a SciPy distribution"),
        ({"delay": stats.gamma}, "delay='gamma' is a whole family"),
    ],
)
def test_bad_forms_name_the_value(changes, message):
    with pytest.raises(sg.ParameterError, match=message):
        example(**changes)


@pytest.mark.parametrize(
    ("law", "limit"),
    [
        (stats.expon(loc=0.002), 0.002),
        (stats.expon(0.002, 3), 0.002),
        (stats.gamma(2, 0.002), 0.002),
        (stats.gamma(a=2, loc=0.002, scale=3), 0.002),
        (stats.gamma(2), 0),
    ],
)
def test_a_sweep_to_a_scale_of_zero_keeps_the_law_s_location(law, limit):
    options = {"replicates": 2, "particles": 2000, "steps": 50, "seed": 1}
    found = sg.sweep(example(delay=law), delay=[0, 1e-9], **options).table["final_loss"]
    assert found[0] == found[1] == sg.replicate(example(delay=limit), **options).final_loss.value


def test_a_sweep_refuses_to_shrink_a_law_to_a_negative_location():
    problem = example(delay=stats.pareto(3, loc=-0.001, scale=0.002))
    with pytest.raises(sg.ParameterError, match=r"scale of 0.* its loc of -0.001"):
        sg.sweep(problem, 2, 100, 10, delay=[0, 0.002])


def test_a_sweep_s_folder_that_dropped_the_location_resumes_with_it(tmp_path):
    options = {"replicates": 2, "particles": 2000, "steps": 50, "seed": 1}
    sg.replicate(example(), folder=tmp_path / "delay-0.0", **options)  # as format 3 had it
    problem = example(delay=stats.expon(loc=0.002))
    found = sg.sweep(problem, delay=[0, 1e-9], folder=tmp_path, **options).table["final_loss"]
    assert found[0] == found[1] < 0.5


def test_sweeps_and_flags(cli):
    options = {"replicates": 2, "particles": 2000, "steps": 50, "seed": 1}
    flags = "--replicates 2 --particles 2000 --steps 50 --seed 1 --json"
    for delay, last, more in (
        (0, 0.002, "--delay 0.001,0.002"),
        (stats.expon(), EXPONENTIAL, "--delay expon --delay-scale 0.001,0.002"),
    ):
        found = sg.sweep(example(delay=delay), delay=[0.001, 0.002], **options).table["final_loss"]
        assert found[0] > found[1] == sg.replicate(example(delay=last), **options).final_loss.value
        assert json.loads(cli(f"sweep {flags} {more}")[1])["table"]["final_loss"] == found.tolist()
    printed = json.loads(cli("solve --alpha 1 --feedback log --json")[1])
    assert printed["final_loss"]["value"] == pytest.approx(0.1273009, abs=1e-6)
    assert "--delay must name" in cli("simulate --delay soon")[2]
