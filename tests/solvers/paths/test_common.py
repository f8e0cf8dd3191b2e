"""A path that all the particles share."""

import json
from dataclasses import replace

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._model.defaults import SAMPLINGS

from ...literal import absorbed_counts
from ...references import example
from ..particles.test_schemes import positions_of

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")
NOISY = example(driver=sg.Brownian(0.8), common=sg.Brownian(0.6))


def shock(t):
    return -0.1 if t > 0.005 else 0.0


COMMONS = {
    "noise": sg.Brownian(0.6, -1),
    "rough": sg.FractionalBrownian(0.3, 0.3),
    "shock": shock,
    "wave": lambda t: 0.2 * np.sin(900 * t),
    "bailout": [0, -0.05, -0.1, 0.4, 0.3],
}
DRIVERS = {
    "brownian": sg.Brownian(0.8),
    "bisection": sg.FractionalBrownian(0.4, 0.6, method="bisection"),
    "given": sg.Paths(
        sg.sample_paths(sg.Brownian(), paths=2 * 700, steps=131, horizon=0.02, seed=1)
    ),
}


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(
    ("driver", "common"),
    [("brownian", name) for name in COMMONS] + [("bisection", "wave"), ("given", "noise")],
)
def test_runs_match_the_literal_scheme(backend, driver, common, scheme):
    problem = example(driver=DRIVERS[driver], common=COMMONS[common])
    run = sg.simulate(
        problem,
        700,
        131,
        seed=3,
        replicate=1,
        scheme=scheme,
        backend=backend,
        absorption_steps=True,
    )
    counts, hit = absorbed_counts(1.5, 0.0, positions_of(run, "numpy") + run.common, scheme)
    assert run.absorbed.tolist() == counts.tolist() and counts[-1] > 20
    assert run.absorption_steps.tolist() == hit.tolist()
    study = sg.replicate(
        problem, 2, backend=backend, **{k: v for k, v in run.options.items() if k != "replicate"}
    )
    assert np.array_equal(study.absorbed[1], run.absorbed)


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize(
    "driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=["bridge", "fft"]
)
def test_the_same_run_through_given_paths(backend, driver, sampling):
    options = {"steps": 40, "seed": 2, "sampling": sampling, "backend": backend}
    start = np.random.default_rng(1).gamma(2, 1 / 3, 300)
    run = sg.simulate(example(initial=start, driver=driver, common=sg.Brownian(0.6)), **options)
    z = sg.sample_paths(driver, paths=300, horizon=0.02, **options)
    again = sg.simulate(example(initial=start, driver=sg.Paths(z + run.common)), **options)
    assert run.absorbed == pytest.approx(again.absorbed, abs=0.01) and run.final_loss > 0.02


@pytest.mark.parametrize("method", ["brownian", "bisection"])
@pytest.mark.parametrize("steps", [1024, 3001])
def test_pruning_threads_and_memory_keep_the_answer(fast, method, steps):
    problem = replace(NOISY, driver=DRIVERS[method])
    for seed in range(3):
        options = {
            "particles": 20_000 if method == "brownian" else 3000,
            "steps": steps,
            "seed": seed,
            "backend": fast,
        }
        expected = sg.simulate(problem, prune=False, threads=1, **options).absorbed
        for how in ({}, {"max_memory": 1_500_000}):
            assert np.array_equal(sg.simulate(problem, **options, **how).absorbed, expected)


@pytest.mark.parametrize(
    "common", [sg.Brownian(0.6), sg.FractionalBrownian(0.3, method="bisection")], ids=repr
)
def test_the_path_is_nested_and_has_a_stream_of_its_own(backend, common):
    problem = example(0.5, common=common)
    coarse, fine = (sg.simulate(problem, 200, n, seed=1, backend=backend) for n in (25, 100))
    assert (
        np.array_equal(fine.common[::4], coarse.common)
        and (fine.absorbed[::4] >= coarse.absorbed).all()
    )
    assert np.array_equal(sg.donsker(problem, 400, seed=1).common[::4], fine.common)
    assert not np.isin(
        fine.common[1:], sg.sample_paths(common, paths=9, steps=100, horizon=0.02, seed=1)
    ).any()
    assert not np.array_equal(
        sg.simulate(problem, 1, 25, seed=1, replicate=1).common, coarse.common
    )


def test_a_line_is_a_drift():
    line, drift = example(common=lambda t: -3 * t), example(driver=sg.Brownian(1, -3))
    assert sg.donsker(line, 500).loss == pytest.approx(sg.donsker(drift, 500).loss, abs=1e-12)
    ours, theirs = (
        sg.simulate(problem, 20_000, 200, seed=1, density_times=0.002) for problem in (line, drift)
    )
    assert (
        np.abs(ours.absorbed - theirs.absorbed).max() <= 1
        and ours.jumps[0].step == theirs.jumps[0].step
    )


@pytest.mark.parametrize("sampling", ["iid", "conditional"])
def test_the_density_moves_with_the_path(backend, sampling):
    asked = {
        "seed": 1,
        "density_times": 0.02,
        "density_bins": np.linspace(0, 3, 13),
        "sampling": sampling,
    }
    ours, theirs = (
        sg.simulate(problem, 300, 20, backend=backend, **asked).density.values
        for problem in (example(0.5, common=[0, -0.3]), example(0.5, driver=sg.Brownian(1, -15)))
    )
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_without_feedback_the_mean_has_the_total_volatility_and_no_blow_ups(fast):
    problem = sg.Problem(0.0, 1.0, 1.0, sg.Brownian(0.8), common=sg.Brownian(0.6))
    study = sg.replicate(problem, 6000, 64, 64, seed=1, monitoring="continuous", backend=fast)
    assert abs(study.final_loss.value - 0.317311) < 4 * study.final_loss.stderr < 0.017
    assert study.blowup_probability.value == 0


def test_continuous_monitoring_takes_the_volatility_of_what_is_random():
    for common, volatility in ((sg.Brownian(0.6), 1.0), (shock, 0.8)):
        run = sg.simulate(replace(NOISY, common=common), 3000, 20, seed=1, monitoring="continuous")
        y = positions_of(run, "numpy") + run.common
        assert np.array_equal(
            run.absorbed, absorbed_counts(1.5, 0, y, shift=0.5826 * volatility * 0.001**0.5)[0]
        )
    with pytest.raises(sg.ParameterError, match="one Hurst index"):
        sg.simulate(example(common=COMMONS["rough"]), 10, 10, monitoring="continuous")


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_a_shock_is_no_blow_up(scheme):
    samples = np.random.default_rng(0).gamma(2, 1 / 3, 20_000)
    problem = sg.Problem(0.5, samples, 0.02, common=lambda t: -0.5 * (t > 0.01))
    for result in (
        sg.simulate(problem, steps=400, seed=1, scheme=scheme),
        sg.donsker(problem, 400, scheme=scheme),
    ):
        assert np.diff(result.loss).max() > 0.4 and result.jumps == ()


def test_particles_and_tree_agree_path_by_path(fast):
    options = {"seed": 1, "sampling": "conditional", "monitoring": "continuous", "backend": fast}
    study = sg.replicate(NOISY, 16, 2048, 800, **options)
    trees = [sg.donsker(NOISY, 12_800, seed=1, replicate=r) for r in range(16)]
    assert np.isfinite(study.jump_times).tolist() == [bool(tree.jumps) for tree in trees]
    assert 0 < study.blowup_probability.value < 1
    # One step of the common path, which the grid misses, moves the loss by about this much.
    assert study.final_losses == pytest.approx([tree.final_loss for tree in trees], abs=0.6 * 0.005)
    for common in ("noise", "shock"):
        assert sg.validate(
            replace(NOISY, common=COMMONS[common]), 8, 2**13, 400, seed=1, backend=fast
        )


def test_a_convergence_study_reads_a_circulant_path_off_its_finest_grid():
    report = sg.convergence_study(
        example(0.5, common=COMMONS["rough"]), 2, 500, [8, 16, 32], seed=1
    )
    assert (report.curves["32 steps"][::4] >= report.curves["8 steps"]).all()


def test_few_synchronisations(emulated, monkeypatch):
    monkeypatch.setattr("stefan_gpu._backends.cuda.search.FIRST_CAPACITY", 2**16)
    sg.simulate(NOISY, 20_000, 4096, seed=1, backend="cuda")
    assert emulated.counts["downloads"] + emulated.counts["uploads"] < 1000


@pytest.mark.parametrize("name", COMMONS)
def test_saved_results_repeat_and_hold_no_code(tmp_path, name):
    problem = example(common=COMMONS[name])
    for solver, result in (
        (sg.simulate, sg.simulate(problem, 500, 37)),
        (sg.donsker, sg.donsker(problem, 37)),
    ):
        result.save(tmp_path / "kept.npz")
        loaded = sg.load(tmp_path / "kept.npz")
        assert not callable(loaded.problem.common) and np.array_equal(loaded.common, result.common)
        assert np.array_equal(solver(loaded.problem, **loaded.options).loss, result.loss)
    sg.replicate(problem, 2, 100, 10, folder=tmp_path / "study")
    study = sg.replicate(problem, 4, 100, 10, folder=tmp_path / "study")
    assert np.array_equal(
        sg.replicate(sg.load(tmp_path / "study").problem, 4, **study.options).absorbed,
        study.absorbed,
    )
    for other in (None, [0, 0.01]):
        with pytest.raises(sg.FileError, match="common="):
            sg.replicate(example(common=other), 2, 100, 10, folder=tmp_path / "study")


@pytest.mark.parametrize(
    ("common", "message"),
    [
        ([0.1, 0.2], "start at C_0 = 0, got 0.1"),
        (lambda t: 1 + t, "start at C_0 = 0, got 1"),
        ([0, np.nan], "got nan at index 1"),
        (lambda t: np.where(t == 0.01, np.inf, 0), "finite, got inf at t = 0.01"),
        (lambda: 0, "must take a time and give a number"),
        (0.6, "common must be Brownian"),
        ([0, 1e30], "within 1e15"),
    ],
)
def test_bad_paths_name_the_cause(common, message):
    with pytest.raises(sg.ParameterError, match=message):
        sg.simulate(example(common=common), 10, 10)


def test_the_flags(cli, tmp_path):
    (tmp_path / "c.csv").write_text("t,c\n0,0\n0.01,-0.1\n0.02,0\n")
    for flags, common in {
        "--common-volatility 0.6": sg.Brownian(0.6),
        "--common-volatility 0.5 --common-hurst 0.7": sg.FractionalBrownian(0.7, 0.5),
        "--common-file c.csv": [0, -0.1, 0],
    }.items():
        printed = json.loads(cli(f"simulate --particles 900 --steps 50 --seed 1 --json {flags}")[1])
        assert (
            printed["final_loss"] == sg.simulate(example(common=common), 900, 50, seed=1).final_loss
        )
    assert (
        "must reach from 0 to the horizon 1, got 0 to 0.02"
        in cli("donsker --common-file c.csv --horizon 1")[2]
    )
    assert (
        "expected shortfall"
        in cli("study --common-volatility 1 --particles 99 --steps 9 --plot a.png")[1]
    )
    assert (
        "common_volatility"
        in cli("sweep --common-volatility 0,1 --particles 99 --steps 9 --plot a.png")[1]
    )


def test_a_sweep_varies_the_common_volatility():
    table = sg.sweep(example(0.5), 200, 500, 20, common_volatility=[0, 0.5, 1], seed=1).table
    assert (np.diff(table["expected_shortfall_0.95"]) > 0).all()
    assert (
        table["final_loss"][0] == sg.replicate(example(0.5), 200, 500, 20, seed=1).final_loss.value
    )
