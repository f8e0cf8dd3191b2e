"""How the CUDA backend spreads and bounds its work, by counts of launches, blocks and barriers."""

import mmap
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.cuda import device, held_paths, small_march
from stefan_gpu._backends.cuda.backend import CudaBackend
from stefan_gpu._backends.cuda.device import Device
from stefan_gpu._backends.job import distribution, make_job
from stefan_gpu._backends.spans import Source, Span
from stefan_gpu._backends.window import Windows
from stefan_gpu._base.checks import MAX_PARTICLES, MAX_STEPS
from stefan_gpu._base.progress import silent
from stefan_gpu._model.laws import Law
from stefan_gpu._model.problem import law_of
from stefan_gpu._model.settings import Settings
from stefan_gpu._solvers.paths.plans import whole_paths

from ..harness import cupy_double
from ..references import example

pytestmark = pytest.mark.filterwarnings("ignore:the jump comes", "ignore:.*cannot tell")
NO_RESERVE = 0x4000  # Linux's MAP_NORESERVE
BISECTED = sg.FractionalBrownian(0.7, 2.2, method="bisection")
MODELS = {
    "calm": example(0.5),
    "jump": example(1.5),
    "common": example(1.5, common=sg.Brownian(0.6)),
    "delayed": example(1.5, feedback="log", delay=stats.expon(scale=2e-4)),
    "bisected": example(1.5, driver=BISECTED),
}


def traffic(machine):
    return machine.counts["uploads"] + machine.counts["downloads"] + machine.counts["waits"]


def sums(problem, backend, replicates, paths, steps, scheme):
    """Each step's sum, trigger and growth."""
    settings = Settings(paths, steps, 3, sampling="conditional", scheme=scheme)
    common = None if problem.common is None else np.sin(np.outer([1, 2], range(steps + 1))) / 50
    found = []
    for first in range(0, 2, replicates):
        own = None if common is None else common[first : first + replicates]
        job = make_job(problem, settings, first, own, Law(0.0), replicates=replicates)
        with get_backend(backend).open(job) as system:
            law = distribution(law_of(problem), job.unit)
            found.extend(system.integrate(whole_paths(problem, job), law, silent))
    return np.array(found)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("name", MODELS)
def test_sweeps_end_where_turns_do(emulated, name, scheme):
    steps = 280 if name == "bisected" else 601
    expected = sums(MODELS[name], "numpy", 1, 270, steps, scheme)
    assert np.array_equal(sums(MODELS[name], "cuda", 2, 270, steps, scheme), expected)
    if (name, scheme) == ("jump", "implicit"):
        assert expected[..., 2].any()


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_conditional_run_takes_few_launches(emulated, alpha):
    """The benchmark counts the same for 2**16 paths, which take the harness much longer."""
    how = {"seed": 1, "sampling": "conditional", "monitoring": "continuous"}
    run = sg.simulate(example(alpha), 2**10, 1024, backend="cuda", **how)
    assert emulated.counts["launches"] <= 1000 and traffic(emulated) <= 500
    assert {grid for name, grid, _ in emulated.launches if name == "sweep_single"} == {(4, 1)}
    expected = sg.simulate(example(alpha), 2**10, 1024, backend="numpy", **how)
    assert np.array_equal(run.absorbed, expected.absorbed) and run.jumps == expected.jumps


@pytest.mark.parametrize("name", ["calm", "bisected"])
def test_only_a_window_of_each_path_is_held(emulated, name):
    peaks = []
    for steps in (256, 2048):
        emulated.reset()
        sg.simulate(MODELS[name], 256, steps, seed=1, backend="cuda", sampling="conditional")
        peaks.append(emulated.peak)
    assert peaks[1] - peaks[0] < 4 * 256 * (2048 - 256) / 8


def test_quiet_steps_are_skipped(emulated):
    problem, steps = example(0.5, driver=BISECTED), 2**16
    run = sg.simulate(problem, 400, steps, seed=1, backend="cuda")
    expected = sg.simulate(problem, 400, steps, seed=1, backend="numpy")
    assert np.array_equal(run.absorbed, expected.absorbed) and run.absorbed[-1] > 0
    serial = ("resolve", "running_sums", "sum_tiles")
    assert sum(emulated.counts[f"barriers in a row in {name}"] for name in serial) < steps / 20


def test_the_host_does_nothing_for_each_small_system(emulated):
    capital = np.linspace(0.2, 3, 40)
    banks = sg.Problem(2.0, capital, 1.0, sg.Brownian(0.8), common=sg.Brownian(0.6))
    counts = []
    for replicates in (10, 160):
        emulated.reset()
        study = sg.replicate(banks, replicates, steps=16, seed=1, backend="cuda")
        counts.append((emulated.counts["launches"], traffic(emulated)))
    assert counts[1][0] < 2 * counts[0][0] and counts[1][1] < 2 * counts[0][1]
    expected = sg.replicate(banks, 160, steps=16, seed=1, backend="cpu")
    assert np.array_equal(study.absorbed, expected.absorbed)


@pytest.mark.parametrize("name", ["jump", "delayed", "bisected"])
def test_work_goes_on_where_a_launch_stopped(emulated, monkeypatch, name):
    monkeypatch.setattr(device, "LAUNCH_POINTS", 2**13)
    monkeypatch.setattr(held_paths, "_LAUNCH_POINTS", 2**11)
    monkeypatch.setattr(device, "LAUNCH_TURNS", 30)
    monkeypatch.setattr(small_march, "SMALL_SYSTEM", 0)
    for how in ({"particles": 1501}, {"particles": 300, "sampling": "conditional"}):
        ours, theirs = (
            sg.replicate(MODELS[name], 2, steps=45, seed=1, backend=backend, **how)
            for backend in ("cuda", "numpy")
        )
        assert np.array_equal(ours.absorbed, theirs.absorbed)
    assert emulated.counts["waits"] > 5


def test_a_launch_of_resolve_ends_with_its_turns(emulated, monkeypatch):
    monkeypatch.setattr(device, "LAUNCH_TURNS", 100)
    sg.simulate(example(0.5, driver=BISECTED, delay=0.001), 200, 2000, seed=1, backend="cuda")
    launches = sum(name == "resolve" for name, _, _ in emulated.launches)
    assert (
        launches > 2000 / 100 and emulated.counts["barriers in a row in resolve"] < 400 * launches
    )


@pytest.fixture
def planned(emulated, monkeypatch):
    """Launches are listed and not run, up to the twentieth, and arrays take no memory."""
    listed = []

    def launch(self, kernel, grid, *sizes, **named):
        listed.append((kernel, grid, named))
        if len(listed) % 20 == 0:
            raise InterruptedError

    def empty(self, shape, dtype=np.uint32):
        hollow = np.lib.stride_tricks.as_strided(np.zeros(1, dtype), shape, [0] * len(shape))
        return cupy_double.ndarray(hollow if hollow.size > 2**20 else np.zeros(shape, dtype))

    emulated.reset(memory=2**60)
    monkeypatch.setattr(Device, "launch", launch)
    monkeypatch.setattr(Device, "empty", empty)
    for method in ("fill", "set"):
        monkeypatch.setattr(cupy_double.ndarray, method, lambda self, value: None)
    return listed


def test_launches_are_bounded_at_the_largest_sizes(planned):
    n, steps, bound = MAX_PARTICLES, MAX_STEPS, 2**32
    grid, problem = Span(1, 0, steps), MODELS["bisected"]
    job = make_job(problem, Settings(n, steps, 1, prune=False))
    paths, law = whole_paths(problem, job), distribution(law_of(problem), job.unit)
    wide, narrow = (Windows(1, w, 0, 0, np.zeros((1, w), np.uint32)) for w in (steps, 1024))
    with get_backend("cuda").open(job) as system:
        for operation in (
            lambda: system.refine(Source(-1, 0, grid), 0, grid, np.ones(1, np.float32)),
            lambda: system.sweep(Source(-1, 0, grid), narrow),
            lambda: system.scan(paths, wide, 0, silent),
            lambda: system.integrate(None, law, silent),
            lambda: system.integrate(paths, law, silent),
        ):
            with suppress(InterruptedError):
                operation()
    points = {
        "refine": lambda a: (a["stop"] - a["first"]) * 36,
        "walk": lambda a: (a["stop"] - a["first"]) * a["width"],
        "bisect": lambda a: (a["end"] - a["begin"]) * a["width"],
        "hold_bridges": lambda a: a["held"].size,
        "trace_bisected": lambda a: (a["end"] - a["begin"]) * len(a["out"]),
        "sweep_single": lambda a: a["paths"].size,
    }
    for kernel, count in points.items():
        found = [count(named) for name, _, named in planned if name == kernel]
        assert found and max(found) <= bound, kernel


@pytest.mark.parametrize("replicates", [1, 40, 41, 256])
def test_the_waves_of_resolve_share_the_turns_of_one_launch(planned, replicates):
    job = make_job(MODELS["delayed"], Settings(1000, 64, 1), replicates=replicates)
    with get_backend("cuda").open(job) as system, suppress(InterruptedError):
        system.resolve_start(Windows(0, 1, 0, 0, np.zeros((replicates, 1))))
    turns = next(named["turns"] for name, _, named in planned if name == "resolve")
    waves = -(-replicates // cupy_double.MULTIPROCESSORS)
    assert 2**16 < waves * turns <= 2**17


@pytest.mark.parametrize("kernel", ["bisect", "trace_bisected"])
def test_a_single_bisected_step_is_sliced_for_its_coarse_grids(planned, monkeypatch, kernel):
    monkeypatch.setattr(CudaBackend, "tile_points", 2**22)
    problem = example(driver=sg.FractionalBrownian(0.25, method="bisection"))
    job = make_job(problem, Settings(10**8, 4096, 1))
    paths = whole_paths(problem, job)
    with get_backend("cuda").open(job) as system, pytest.raises(InterruptedError):
        if kernel == "bisect":
            system.scan(paths, Windows(9, 1, 0, 0, np.zeros((1, 1))), 0, silent)
        list(system.tiles(paths, np.array([9], np.uint32)))
    multiply_adds = sum(int(paths.filters.used[i // 16]) for i in range(paths.filters.points))
    most = max(named["end"] - named["begin"] for name, _, named in planned if name == kernel)
    assert multiply_adds > 10_000 and 2**32 < most * multiply_adds <= 2**34


def test_a_conditional_run_fills_the_card(planned):
    job = make_job(example(), Settings(2**16, 1024, 1, sampling="conditional"), starts=Law(0.0))
    with get_backend("cuda").open(job) as system, pytest.raises(InterruptedError):
        system.integrate(None, distribution(law_of(example()), job.unit), silent)
    blocks = {name: grid[0] * grid[1] for name, grid, _ in planned}
    assert min(blocks["hold_bridges"], blocks["sweep_single"]) >= 128


def test_a_bin_past_32_bits_is_counted_in_its_place(emulated):
    times, bins = 4100, 2**20
    try:  # Only the pages that are written take memory.
        pages = mmap.mmap(
            -1, 4 * times * (bins + 2), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | NO_RESERVE
        )
    except OSError:
        pytest.skip("no room for 17 GB of addresses")
    emulated.reset(memory=2**40)
    counts = np.frombuffer(pages, np.uint32).reshape(times, bins + 2)
    card = get_backend("cuda").device(2**30)
    inputs = {
        "values": np.full((1, times), 6.5, np.float32),
        "hit_steps": np.array([-1], np.int32),
        "steps": np.arange(times, dtype=np.uint32),
        "common": np.zeros(times),
        "edges": np.arange(bins + 1.0),
    }
    sizes = {"first": 0, "rows": 1, "columns": times, "whole": 0, "times": times, "bins": bins}
    arrays = {name: card.upload(array) for name, array in inputs.items()}
    out = cupy_double.ndarray(counts)
    card.launch("bin_single", (4,), **sizes, **arrays, ends=None, given=None, counts=out)
    assert (counts[:, 7] == 1).all()
