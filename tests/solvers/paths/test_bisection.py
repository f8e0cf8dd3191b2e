"""Fractional paths by local bisection."""

import math
import zlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts.bisection_bias import PROBLEMS, biases
from scripts.exact_bisection import coefficients, worst_variance_error
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.cpu import CpuSystem
from stefan_gpu._backends.job import make_job
from stefan_gpu._backends.numpy.conditional import GIVEN_UP
from stefan_gpu._backends.window import Windows
from stefan_gpu._base.progress import silent
from stefan_gpu._model.defaults import PARTICLE_SAMPLINGS
from stefan_gpu._model.overshoot import overshoot
from stefan_gpu._model.settings import Settings
from stefan_gpu._solvers.particles.corridor import expected_pilot
from stefan_gpu._solvers.paths import bisection
from stefan_gpu._solvers.paths.plans import whole_paths
from stefan_gpu._studies.limit.bisection_error import equivalent_rise

from ...literal import absorbed_counts
from ...references import fractional_example
from ..particles.test_schemes import positions_of

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


def bisected(hurst, alpha=1.5, **changes):
    return fractional_example(hurst, alpha, "bisection", **changes)


def paths(hurst, count, steps, drift=0.0, **options):
    driver = sg.FractionalBrownian(hurst, 1.0, drift, "bisection")
    return sg.sample_paths(driver, paths=count, steps=steps, horizon=1.0, seed=1, **options)


# The error is largest where a count of neighbours begins, and near H = 0.6.
@pytest.mark.parametrize(
    "hurst", [low for low, _ in bisection._NEIGHBOURS] + [0.6, 0.7, 0.9, 0.999]
)
def test_the_variance_of_every_increment_is_right_to_a_thousandth(hurst):
    assert worst_variance_error(hurst, 777) < 1e-3
    assert worst_variance_error(hurst, 2**24, zoom=1 / 3) < 1e-3


def test_a_half_and_the_coarse_grid_are_exact():
    assert worst_variance_error(0.5, 512) < 1e-5
    assert max(worst_variance_error(0.25, steps) for steps in (1, 5, 32)) < 1e-5


@pytest.mark.parametrize("sampling", ["iid", "sobol"])
@pytest.mark.parametrize(("hurst", "steps"), [(0.25, 150), (0.7, 150), (0.4, 7)])
def test_the_kernels_make_that_law(hurst, steps, sampling):
    z, rows = (
        paths(hurst, 40_000, steps, -2.0, sampling=sampling),
        coefficients(hurst, steps)[1][1:],
    )
    centred = (z + 2 * np.linspace(0, 1, steps + 1))[:, 1:]
    white = np.linalg.solve(np.linalg.cholesky(rows @ rows.T), centred.T)
    errors = (white @ white.T / len(z) - np.eye(steps)) / np.sqrt((1 + np.eye(steps)) / len(z))
    squares = errors[np.triu_indices(steps)] ** 2
    assert squares.mean() < 1 + 4 * np.sqrt(2 / squares.size)
    assert not z[:, 0].any() and np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize("steps", [1, 5, 13, 33, 100])
def test_paths_are_nested(sampling, steps):
    coarse, fine, finer = (paths(0.3, 70, k * steps, 0.4, sampling=sampling) for k in (1, 2, 64))
    assert np.array_equal(fine[:, ::2], coarse) and np.array_equal(finer[:, ::64], coarse)


@pytest.mark.parametrize(
    ("hurst", "particles", "steps", "options"),
    [
        (0.25, 131, 700, {"sampling": "sobol", "replicate": 3}),
        (0.3, 301, 65, {"scheme": "explicit", "sampling": "antithetic"}),
        (0.7, 901, 1000, {"monitoring": "continuous", "sampling": "stratified"}),
        (0.9, 150, 5001, {}),
        (0.6, 500, 3, {}),
    ],
)
def test_backends_give_the_literal_scheme_s_counts(backend, hurst, particles, steps, options):
    problem = bisected(hurst, 3.0, horizon=1.5)
    run = sg.simulate(
        problem, particles, steps, seed=2**63, backend=backend, absorption_steps=True, **options
    )
    shift = overshoot(hurst) * 0.02**0.5 * (1.5 / steps) ** hurst * ("monitoring" in options)
    counts, hit = absorbed_counts(3.0, 0.0, positions_of(run, "numpy"), run.scheme, shift)
    assert run.absorbed.tolist() == counts.tolist() and counts[-1] > particles / 2
    assert run.absorption_steps.tolist() == hit.tolist()


@pytest.mark.parametrize("hurst", [0.25, 0.5, 0.95])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_pruning_threads_memory_and_instruction_sets_keep_the_answer(
    cpu, monkeypatch, hurst, alpha
):
    problem, engine = bisected(hurst, alpha, horizon=2.0), get_backend(cpu)
    options = {"particles": 5003, "steps": 5000, "seed": 1, "backend": cpu}
    expected = sg.simulate(problem, prune=False, **options).absorbed
    for how in ({"threads": 1}, {"threads": 3}, {"max_memory": 2_000_000}):
        assert np.array_equal(sg.simulate(problem, **options, **how).absorbed, expected)
    for name in engine.native.instruction_sets()[1:]:
        monkeypatch.setattr(engine, "instruction_set", name)
        assert np.array_equal(sg.simulate(problem, **options).absorbed, expected)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize(("hurst", "steps"), [(0.25, 4099), (0.7, 4096), (0.4, 64), (0.6, 13)])
def test_one_step_of_every_path_absorbs_those_under_the_barrier(
    cpu, monkeypatch, hurst, steps, sampling
):
    problem, n, engine = bisected(hurst, 0.0, initial=0.002), 1100, get_backend(cpu)
    job = make_job(problem, Settings(n, steps, 1, sampling=sampling), 2, keep_steps=True)
    plan = whole_paths(problem, job)
    wanted = np.unique([1, 2, steps // 3, steps // 2, steps - 1, steps]).astype(np.uint32)
    with get_backend("numpy").open(job) as system:
        under = np.vstack([y for _, y in system.positions(plan, wanted)]) <= 0
    expected = np.where(under.any(axis=1), wanted.astype(int)[under.argmax(axis=1)], -1)
    for name in engine.native.instruction_sets():
        monkeypatch.setattr(engine, "instruction_set", name)
        with engine.open(job) as system:
            for step in wanted:
                absorbed = (system.hit_steps() >= 0).sum()
                window = Windows(step, 1, absorbed, np.array([[0]]), np.array([[n]]))
                system.scan(plan, system.place(window), n, silent)
            assert np.array_equal(system.hit_steps(), expected)
    assert len(set(expected)) >= 5


@pytest.mark.parametrize("hurst", [0.3, 0.7])
def test_a_large_blow_up_gets_a_pass_of_its_own(cpu, monkeypatch, hurst):
    scans, scan = [], CpuSystem.scan

    def listed(system, plan, windows, *rest):
        if system.job.particles == 200_000:
            scans.append((int(windows.first[0]), int(windows.length[0])))
        return scan(system, plan, windows, *rest)

    monkeypatch.setattr(CpuSystem, "scan", listed)
    run = sg.simulate(bisected(hurst), 200_000, 4096, seed=1, backend=cpu)
    assert (np.diff(run.absorbed).argmax() + 1, 1) in scans and len(scans) < 10


def test_the_deepest_grid(backend):
    positions = []
    for steps in (2**24 if backend == "cpu" else 2**20, 64):
        job = make_job(bisected(0.25), Settings(3, steps, 1))
        with get_backend(backend).open(job) as system:
            wanted = np.array([0, 21, 64], np.uint32) * (steps // 64)
            positions += [y for _, y in system.positions(whole_paths(bisected(0.25), job), wanted)]
    assert np.array_equal(*positions)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(("hurst", "alpha"), [(0.25, 0.5), (0.3, 1.5), (0.7, 0.5), (0.8, 1.5)])
def test_loss_curves_match_the_circulant_method(fast, hurst, alpha, scheme):
    options = {"seed": 1, "scheme": scheme, "backend": fast, "sampling": "sobol"}
    ours, theirs = (
        sg.replicate(fractional_example(hurst, alpha, method), 32, 2**12, 200, **options)
        for method in ("bisection", "circulant")
    )
    # Steps at which only a few replicates have jumped are too far from normal to compare.
    steps = [40, 200] if alpha == 0.5 else [200]
    assert (abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.stderr, theirs.stderr))[steps].all()
    if alpha == 1.5 and scheme == "implicit":
        gap = abs(ours.jump_time.value - theirs.jump_time.value)
        assert gap < 4 * math.hypot(ours.jump_time.stderr, theirs.jump_time.stderr)


def test_studies_resume_on_any_backend_and_nest(tmp_path, backend):
    problem, sizes = bisected(0.7), {"particles": 200, "steps": 40, "seed": 1}
    sg.replicate(problem, 2, folder=tmp_path, backend="numpy", **sizes)
    study = sg.replicate(problem, 5, folder=tmp_path, backend=backend, **sizes)
    assert sg.load(tmp_path).problem.driver == problem.driver
    alone = sg.simulate(problem, replicate=4, backend="numpy", **study.options)
    assert np.array_equal(study.absorbed[4], alone.absorbed)
    with pytest.raises(sg.FileError, match="bisection"):
        sg.replicate(fractional_example(0.7, 1.5), 2, folder=tmp_path, **sizes)


def test_the_density_and_a_sweep_keep_the_method(backend):
    asked = {"seed": 1, "density_times": [0, 0.3], "density_bins": 9}
    ours, theirs = (
        sg.simulate(bisected(0.7), 300, 70, backend=b, **asked) for b in (backend, "numpy")
    )
    assert np.array_equal(ours.density.values, theirs.density.values)
    report = sg.sweep(bisected(0.4), 1, 300, 70, hurst=[0.7], seed=1, backend=backend)
    assert np.array_equal(report.curves["hurst = 0.7"], ours.loss)


def test_a_seed_keeps_its_numbers(backend):
    """These checksums are not references: they pin the filters and the streams."""
    found = [
        zlib.crc32(paths(h, 5, 200, backend=backend).astype("<f8").tobytes()) for h in (0.3, 0.7)
    ]
    assert found == [127585826, 528804173]


@pytest.mark.parametrize("hurst", [0.2, 0.99999])
def test_other_indices_are_sent_to_the_circulant_method(cli, hurst):
    with pytest.raises(sg.ParameterError, match='use method="circulant"'):
        sg.FractionalBrownian(hurst, method="bisection")
    assert "circulant" in cli(f"simulate --hurst {hurst} --method bisection")[2]
    assert "add --hurst" in cli("simulate --method bisection")[2]


@pytest.mark.parametrize("hurst", [0.4, 0.6])
def test_solve_allows_for_the_bias_of_bisection(cpu, hurst):
    found = biases(hurst, 256, 4)[:, list(PROBLEMS).index("flat")]
    assert 4 * stats.sem(found) < abs(found.mean()) < equivalent_rise(hurst, 256, 0.1)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"feedback": "log", "delay": 0.1}, {"scheme": "explicit", "sampling": "antithetic"}),
        ({"common": lambda t: 0.03 * np.sin(9 * t)}, {"monitoring": "continuous"}),
    ],
    ids=["a jump", "a delay", "a common path"],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_expected_loss_guides_a_large_run_and_changes_no_count(
    cpu, monkeypatch, changes, options
):
    problem = replace(fractional_example(0.7, 1.5, "bisection"), **changes)
    expected_loss, pilots = expected_pilot.expected_loss, []

    def noted(*arguments):
        pilots.append(expected_loss(*arguments))
        return pilots[-1]

    monkeypatch.setattr(expected_pilot, "expected_loss", noted)
    guided = sg.simulate(problem, 2**17, 300, seed=3, backend=cpu, **options)
    monkeypatch.setattr(expected_pilot, "suits", lambda job: False)
    plain = sg.simulate(problem, 2**17, 300, seed=3, backend=cpu, **options)
    assert np.array_equal(guided.absorbed, plain.absorbed)

    ((loss, particles),) = pilots
    stderr = np.sqrt(loss[100] * (1 / particles + 1 / 2**17))
    assert particles > 2**17 / 16 and abs(loss[100] - plain.loss[100]) < 4 * stderr


@pytest.mark.parametrize(("hurst", "paths", "steps"), [(0.25, 33, 4200), (0.7, 700, 50)])
@pytest.mark.parametrize("threads", [1, 3])
def test_conditional_paths_are_the_same_in_any_pieces(cpu, hurst, paths, steps, threads):
    problem = fractional_example(hurst, 0.5, "bisection")
    options = {"seed": 2, "sampling": "conditional", "replicate": 1}
    expected = sg.simulate(problem, paths, steps, backend="numpy", **options)
    run = sg.simulate(problem, paths, steps, backend=cpu, threads=threads, **options)
    assert np.array_equal(run.absorbed, expected.absorbed)


def test_particles_guide_a_run_whose_expected_loss_was_given_up(cpu, monkeypatch):
    problem, integrate = fractional_example(0.7, 1.5, "bisection"), CpuSystem.integrate
    expected = sg.simulate(problem, 2**17, 300, seed=3, backend=cpu)
    monkeypatch.setattr(CpuSystem, "integrate", lambda *given: integrate(*given) | GIVEN_UP)
    run = sg.simulate(problem, 2**17, 300, seed=3, backend=cpu)
    assert np.array_equal(run.absorbed, expected.absorbed)


def test_numpy_gives_the_counts_of_a_run_that_the_expected_loss_guides(cpu):
    problem = fractional_example(0.7, 0.5, "bisection")
    ours, theirs = (sg.simulate(problem, 2**17, 64, seed=3, backend=b) for b in (cpu, "numpy"))
    assert np.array_equal(ours.absorbed, theirs.absorbed)
