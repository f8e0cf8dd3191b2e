"""A seed fixes the answer, paths are nested, and pruning changes only the cost."""

import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.contract import System
from stefan_gpu._backends.cpu import CpuSystem
from stefan_gpu._model.defaults import PARTICLE_SAMPLINGS
from stefan_gpu._model.noise import noise_for
from stefan_gpu._solvers.particles.march import march

from ..references import example


def counts(problem, particles, steps, **options):
    return sg.simulate(problem, particles, steps, **{"seed": 7} | options).absorbed.tolist()


@pytest.mark.parametrize(
    ("alpha", "particles", "steps", "options"),
    [
        (1.5, 5003, 257, {}),
        (1.5, 4099, 100, {"scheme": "explicit"}),
        (0.5, 4097, 1200, {"monitoring": "continuous"}),
        (1.5, 33, 4099, {"seed": 2**64 - 1, "replicate": 9_999_999}),
        (1.5, 1501, 48, {"sampling": "antithetic"}),
        (1.5, 1501, 48, {"sampling": "stratified", "monitoring": "continuous"}),
        (1.5, 1501, 48, {"sampling": "sobol", "replicate": 3}),
    ],
)
def test_backends_give_numpy_s_counts(compiled, alpha, particles, steps, options):
    ours = counts(example(alpha), particles, steps, backend=compiled, **options)
    assert ours == counts(example(alpha), particles, steps, backend="numpy", **options)
    assert ours[-1] > 0


def test_instruction_sets_agree(cpu, monkeypatch):
    engine, fractional = get_backend(cpu), example(driver=sg.FractionalBrownian(0.3))
    found = []
    for name in engine.native.instruction_sets():
        monkeypatch.setattr(engine, "instruction_set", name)
        found.append(
            [counts(example(), 20_011, 301, backend=cpu, sampling=s) for s in PARTICLE_SAMPLINGS]
            + [counts(fractional, 2001, 50, backend=cpu)]
        )
    assert found[0][0] == counts(example(), 20_011, 301, backend="numpy")
    assert all(result == found[0] for result in found)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_threads_and_memory_do_not_matter(cpu, alpha):
    expected = counts(example(alpha), 300_007, 700, backend=cpu, threads=1)
    for options in ({"threads": 2}, {"threads": 7}, {"max_memory": 7_300_000}):
        assert counts(example(alpha), 300_007, 700, backend=cpu, **options) == expected


def test_the_least_memory_that_is_accepted_suffices(backend):
    engine = get_backend(backend)
    least = engine.fixed_bytes(noise_for(sg.Brownian()), 150) + engine.particle_bytes * 6000
    assert counts(example(), 6000, 150, backend=backend, max_memory=least) == counts(
        example(), 6000, 150, backend="numpy"
    )
    with pytest.raises(sg.ResourceError, match="at most 5,999 particles would fit"):
        counts(example(), 6000, 150, backend=backend, max_memory=least - 1)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize("steps", [1, 13, 100])
def test_paths_are_nested(sampling, steps):
    options = {"paths": 200, "horizon": 0.7, "seed": 3, "sampling": sampling}
    coarse, fine, finer = (
        sg.sample_paths(sg.Brownian(1.3, -0.4), steps=k * steps, **options) for k in (1, 2, 8)
    )
    assert np.array_equal(fine[:, ::2], coarse)
    assert np.array_equal(finer[:, ::8], coarse)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_finer_grid_absorbs_no_fewer(alpha, sampling):
    runs = [np.array(counts(example(alpha), 20_000, 25 << k, sampling=sampling)) for k in range(5)]
    for coarse, fine in pairwise(runs):
        assert (fine[::2] >= coarse).all()
    assert runs[-1][-1] > runs[0][-1]


@pytest.mark.parametrize(
    "problem",
    [example(), example(0.5, horizon=1.0), example(0.3, initial=1e-3)],
    ids=["jump", "long", "near 0"],
)
def test_pruning_keeps_the_answer(backend, problem):
    pruned = counts(problem, 1203, 130, backend=backend)
    assert pruned == counts(problem, 1203, 130, backend=backend, prune=False)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
def test_pruning_keeps_the_answer_of_a_large_run(fast, sampling):
    options = {"backend": fast, "sampling": sampling}
    assert counts(example(), 10**5, 1031, **options) == counts(
        example(), 10**5, 1031, prune=False, **options
    )


def test_wild_guesses_keep_the_answer(backend, monkeypatch):
    expected = counts(example(), 4500, 90, backend="numpy")
    enter, random = march.March._enter, np.random.default_rng(0)

    def mislead(self, outcome):
        enter(self, outcome)
        self._forecast.rate[:] = 10 ** random.uniform(-2, 3.5)

    monkeypatch.setattr(march.March, "_enter", mislead)
    monkeypatch.setattr(CpuSystem, "march", System.march)
    assert counts(example(), 4500, 90, backend=backend) == expected


def test_every_bit_of_the_seed_counts(backend):
    options = {"paths": 1, "steps": 1, "horizon": 1.0, "backend": backend}
    seeds = [0, *(1 << bit for bit in range(64))]
    assert len({sg.sample_paths(sg.Brownian(), seed=s, **options)[0, 1] for s in seeds}) == 65


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first, second = (sg.simulate(example(), 2000, 50) for _ in range(2))
    assert first.seed != second.seed
    assert np.array_equal(sg.simulate(first.problem, **first.options).absorbed, first.absorbed)


RELEASED = {
    "iid": 1721619144,
    "antithetic": 489781099,
    "stratified": 2042187185,
    "sobol": 659339608,
}


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
def test_released_streams_never_change(backend, sampling):
    """These checksums are not references: they pin what users' seeds have meant so far."""
    problem = sg.Problem(1.5, sg.TabulatedDensity([0, 0.5, 2], [0, 1, 0]), 0.125)
    options = {"seed": 2**40 + 5, "sampling": sampling, "replicate": 2, "backend": backend}
    paths = sg.sample_paths(sg.Brownian(), paths=40, steps=24, horizon=1.0, **options)
    absorbed = sg.simulate(problem, 1000, 24, **options).absorbed
    data = paths.astype("<f8").tobytes() + absorbed.astype("<i8").tobytes()
    assert zlib.crc32(data) == RELEASED[sampling]


def test_concurrent_calls_are_safe(backend):
    problems = [example(), example(0.5), example(driver=sg.FractionalBrownian(0.7))] * 2

    def solve(seed):
        return counts(problems[seed], 1500, 40, seed=seed, backend=backend)

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(solve, range(6))) == list(map(solve, range(6)))


INTERRUPTED = """
import signal, threading
import stefan_gpu as sg
from stefan_gpu._backends import cpu

march = cpu.CpuSystem.march

def interrupted_march(system, hits, meter):
    # The timer's thread can only run if the kernel has released the GIL.
    threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    hits[0, -1] = -1
    try:
        return march(system, hits, meter)
    except KeyboardInterrupt as error:
        print("interrupted in", error.__traceback__.tb_next.tb_frame.f_code.co_name)
        print("last count", hits[0, -1])
        raise SystemExit

signal.signal(signal.SIGINT, signal.default_int_handler)
sg.simulate(sg.Problem(0, 9.0, 1), 10, 10, backend="cpu")
cpu.CpuSystem.march = interrupted_march
sg.simulate(sg.Problem(0, 9.0, 1), 4 * 10**6, 2**16, backend="cpu", prune=False)
"""


def test_ctrl_c_stops_a_compiled_kernel_midway(cpu):
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.stdout == "interrupted in march\nlast count -1\n", done.stderr


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(
    "model",
    [
        {"alpha": 0.0},
        {"alpha": 1.5},
        {"alpha": 1.5, "feedback": "log"},
        {"alpha": 1.2, "common": sg.Brownian(1.5)},
        {"alpha": 40.0, "initial": np.linspace(-0.1, 3, 333)},
    ],
    ids=lambda model: ",".join(model),
)
@pytest.mark.parametrize("steps", [1, 3, 77, 1000])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_small_systems_need_no_windows(monkeypatch, scheme, model, steps):
    problem, how = example(**model), {"seed": 5, "scheme": scheme, "monitoring": "continuous"}
    expected = sg.replicate(problem, 9, 333, steps, backend="numpy", **how)
    monkeypatch.delattr(march.March, "run")
    study = sg.replicate(problem, 9, 333, steps, backend="cpu", **how)
    assert np.array_equal(study.absorbed, expected.absorbed)
    assert np.array_equal(study.jump_sizes, expected.jump_sizes, equal_nan=True)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(
    "model",
    [
        {"alpha": 0.0},
        {"alpha": 1.2},
        {"alpha": 1.5, "feedback": "log"},
        {"alpha": 1.5, "driver": sg.Brownian(1, 40)},
        {"alpha": 40.0, "initial": np.linspace(-0.1, 3, 20_011)},
    ],
    ids=lambda model: ",".join(model),
)
@pytest.mark.parametrize("steps", [1, 3, 77, 2500])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_lone_system_needs_no_guess_from_python(cpu, monkeypatch, scheme, model, steps):
    problem, how = example(**model), {"seed": 5, "scheme": scheme, "monitoring": "continuous"}
    expected = sg.simulate(problem, 20_011, steps, backend="numpy", **how)
    monkeypatch.delattr(march.March, "run")
    run = sg.simulate(problem, 20_011, steps, backend=cpu, threads=3, **how)
    assert np.array_equal(run.absorbed, expected.absorbed)
    assert run.jumps == expected.jumps


def test_python_goes_on_where_the_compiled_march_ran_out_of_memory(cpu, monkeypatch):
    compiled, stops = CpuSystem.march, []

    def noted(*arguments):
        stops.append(compiled(*arguments))
        return stops[-1]

    monkeypatch.setattr(CpuSystem, "march", noted)
    options = {"backend": cpu, "threads": 1}
    expected = counts(example(), 300_007, 700, **options)
    for megabytes in range(8, 21):
        assert counts(example(), 300_007, 700, max_memory=megabytes * 10**6, **options) == expected
    assert any(1 < stop <= 700 for stop in stops)


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.3, method="bisection")])
def test_compiled_kernels_report_their_progress(cpu, driver):
    heard, problem = [], example(0.5, driver=driver)
    sg.simulate(problem, 2**17, 4096, prune=False, backend=cpu, threads=1, progress=heard.append)
    assert heard == sorted(heard) and any(0 < share < 1 for share in heard)
