"""A feedback function with steps, whose finite systems land exactly on them."""

import operator
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._model.problem import feedback_of

from ..literal import counts_with_feedback
from ..references import example

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:there are too few paths")
OLD_FOLDER = Path(__file__).parents[1] / "data" / "format-3" / "folder-with-a-threshold"
COMPARISONS = pytest.mark.parametrize("passes", [operator.gt, operator.ge])


def on_the_threshold(failed, particles, passes=operator.gt, **changes):
    """So many start absorbed, and all the others follow if that passes the threshold."""
    start = np.where(np.arange(particles) < failed, -1, 0.5)
    threshold = failed / particles
    return sg.Problem(
        1, start, 1e-6, feedback=lambda loss: 1.0 * passes(loss, threshold), **changes
    )


@COMPARISONS
@pytest.mark.parametrize("delay", [0, 2.5e-7])
@pytest.mark.parametrize(("failed", "particles"), [(1, 10), (3, 10), (1, 3), (4, 8), (343, 4999)])
def test_a_system_on_the_threshold(backend, failed, particles, passes, delay):
    problem = on_the_threshold(failed, particles, passes, delay=delay)
    run = sg.simulate(problem, steps=8, backend=backend)
    collapses = passes is operator.ge
    assert run.absorbed[-1] == (particles if collapses else failed)
    assert run.boundary[-1] == collapses


@COMPARISONS
@pytest.mark.parametrize(("failed", "particles"), [(1, 10), (3, 10), (1, 3), (5, 7)])
def test_rounding_in_a_computed_loss_does_not_decide(failed, particles, passes):
    problem = on_the_threshold(failed, particles, passes)
    right = pytest.approx(1 if passes is operator.ge else failed / particles)
    assert sg.donsker(problem, 8).final_loss == right
    for paths in range(1, 40):
        assert sg.simulate(problem, paths, 2, sampling="conditional").final_loss == right


@COMPARISONS
@pytest.mark.parametrize("mass", [0.1, 0.25, 0.3, 1 / 3, 0.7])
def test_an_atom_on_the_threshold_under_conditional_sampling(backend, mass, passes):
    law = stats.rv_discrete(values=([-1, 0.5], [mass, 1 - mass]))
    problem = sg.Problem(1, law, 1e-6, feedback=lambda loss: 1.0 * passes(loss, mass))
    run = sg.simulate(problem, 8, 2, sampling="conditional", backend=backend)
    collapses = passes is operator.ge
    assert run.final_loss == pytest.approx(1 if collapses else mass, abs=2.0**-32)
    assert run.boundary[-1] == collapses


STEPPED = {
    "a tenth": lambda loss: 1.0 * (loss > 0.1),
    "just over 0.3": lambda loss: 1.0 * (loss >= 0.1 + 0.2),
    "no simple fraction": lambda loss: 1.0 * (loss > 123_457 / 10**6),
    "one number at a time": lambda loss: 2 if loss >= 1 / 3 else 0,
    "half way up": lambda loss: np.heaviside(loss - 0.1, 0.5),
    "tiny": lambda loss: 1e-12 * (loss > 0.7),
    "small beside large": lambda loss: 1e-7 * (loss > 0.1) + (loss >= 0.4),
    "percentages": lambda loss: np.ceil(100 * loss) / 100,
    "in line with the chords": lambda loss: np.floor(2048 * loss) / 2048,
}


@pytest.mark.parametrize("name", STEPPED)
def test_the_table_is_exact_at_every_count(name):
    function = STEPPED[name]
    losses = np.concatenate([np.arange(n + 1) / n for n in [*range(1, 101), 4097]])
    losses = np.append(losses, np.array([123_456, 123_457, 123_458]) / 10**6)
    table = feedback_of(example(feedback=function)).shape
    assert table(losses).tolist() == [function(loss) for loss in losses.tolist()]


@pytest.mark.parametrize("function", [np.sqrt, np.expm1, lambda loss: loss / (1 - loss)])
def test_a_smooth_function_keeps_the_table_that_gave_a_seed_its_numbers(function):
    table = feedback_of(example(feedback=function, initial=np.linspace(0.01, 1, 77))).shape
    assert table.same_as(table.first_pass)


def test_too_many_steps_get_a_warning(monkeypatch):
    monkeypatch.setattr("stefan_gpu._model.shape_table._MOST_KNOTS", 2**12)
    with pytest.warns(UserWarning, match="more steps than its table can hold.* off by 0.0005"):
        example(feedback=STEPPED["in line with the chords"])


@pytest.mark.parametrize("function", [np.sqrt, np.square, lambda loss: np.minimum(loss, 0.3)])
def test_ties_with_a_continuous_function(backend, function):
    """Each particle stands exactly where those before it put the boundary, or just over that."""
    ladder = 0.7 * function(np.arange(10) / 10)
    over = np.append(ladder[:3], np.nextafter(ladder[3:], 1))
    for start, right in ((ladder, 10), (over, 3)):
        at_once = sg.Problem(0.7, start, 1e-6, feedback=function)
        later = replace(at_once, initial=np.ones(10), driver=sg.Paths(np.outer(start - 1, [0, 1])))
        z = later.driver.array
        literal = counts_with_feedback(0.7, function, np.ones(2), later.initial, z)
        assert sg.simulate(at_once, steps=1, backend=backend).absorbed[0] == right
        assert sg.simulate(later, backend=backend).absorbed.tolist() == literal.tolist()


def test_a_function_is_read_when_its_problem_is_made():
    scale = 1.0
    start = np.sqrt(np.arange(10) / 10)
    problem = sg.Problem(1, start, 1e-6, feedback=lambda loss: scale * np.sqrt(loss))
    scale = 0.1
    assert sg.simulate(problem, steps=1).absorbed[0] == 10
    assert sg.simulate(replace(problem, initial=[0, 0.5, 0.8]), steps=1).absorbed[0] == 3


@COMPARISONS
def test_files_and_pickles_keep_the_side_of_the_threshold(tmp_path, passes):
    problem = on_the_threshold(1, 10, passes)
    study = sg.replicate(problem, 2, steps=4, folder=tmp_path / "kept")
    study.save(tmp_path / "study.npz")
    for kept in (
        sg.load(tmp_path / "kept"),
        sg.load(tmp_path / "study.npz"),
        pickle.loads(pickle.dumps(study)),
    ):
        # The stored table serves another number of particles as well.
        larger = replace(kept.problem, initial=np.tile(problem.initial, 7))
        for one in (kept.problem, larger):
            assert sg.simulate(one, steps=4).final_loss == (1 if passes is operator.ge else 0.1)
    other = on_the_threshold(1, 10, operator.ge if passes is operator.gt else operator.gt)
    with pytest.raises(sg.FileError, match="feedback="):
        sg.replicate(other, 3, steps=4, folder=tmp_path / "kept")


def test_a_folder_with_a_blurred_step_resumes_and_says_so(tmp_path):
    folder = shutil.copytree(OLD_FOLDER, tmp_path / "kept")
    with pytest.warns(UserWarning, match="blurs the step at a loss of 0.1.* use a new folder"):
        study = sg.replicate(on_the_threshold(1, 10), 3, steps=4, folder=folder)
    assert study.final_losses.tolist() == [1, 1, 1]  # The new replicate is like the old ones.
    assert sg.load(folder).notes == study.notes
    seven = replace(study.problem, initial=np.ones(7))
    assert sg.simulate(seven, steps=4).notes == ()
    with pytest.raises(sg.FileError, match="feedback="):
        sg.replicate(replace(study.problem, feedback=np.sign), 3, steps=4, folder=folder)
