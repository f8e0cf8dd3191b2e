"""The CUDA backend's own duties. Its results are tested with the other backends'."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu import _backends
from stefan_gpu._backends import choice, self_check
from stefan_gpu._backends.cuda import search
from stefan_gpu._backends.cuda.backend import CudaBackend
from stefan_gpu._backends.cuda.device import Device
from stefan_gpu._backends.cuda.source import kernel_text, signatures
from stefan_gpu._backends.job import make_job
from stefan_gpu._backends.paths import Spectrum
from stefan_gpu._backends.window import Windows
from stefan_gpu._base.progress import silent
from stefan_gpu._model.noise import noise_for
from stefan_gpu._model.settings import Settings
from stefan_gpu._solvers.paths import circulant
from stefan_gpu._studies.workers import cluster

from ..harness import compiler, cupy_double, nvrtc
from ..literal import absorbed_counts
from ..references import example

PATH_KERNELS = (
    "draw",
    "refine",
    "walk",
    "trace",
    "spectrum",
    "sum_pieces",
    "bisect",
    "trace_bisected",
    "accumulate",
    "scan_single",
    "hold_bridges",
    "find_hits",
)


@pytest.fixture(autouse=True)
def auto_wants_the_gpu(monkeypatch):
    """The small runs of these tests stand for large ones. test_choice.py tests the choice."""
    monkeypatch.setattr(choice, "most_saved_by_gpu", lambda *work: math.inf)


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_kernels_compile_without_spills_or_float64_paths(architecture):
    if not os.environ.get("CI"):
        pytest.importorskip("cupy", reason="NVRTC comes with the cuda12 or cuda13 extra")
    if architecture not in nvrtc.supported():
        pytest.skip("sm_70 needs the cuda12 extra")
    cubin, usage = nvrtc.compile_for(architecture)
    assert set(usage) == set(compiler.kernel_bounds(kernel_text()))
    assert {name: use for name, use in usage.items() if use["spills"] or use["stack"]} == {}
    if architecture < 75:
        return  # The disassembler is CUDA 13's.
    code = nvrtc.disassemble(cubin)
    assert any(map(nvrtc.FLOAT64.search, code["sort_records"]))  # The pattern does find it.
    for name in PATH_KERNELS:
        assert len(code[name]) > 50
        assert [line for line in code[name] if nvrtc.FLOAT64.search(line)] == []


def launches(machine, kernel):
    return [grid for name, grid, _ in machine.launches if name == kernel]


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_a_jump_is_shared_among_many_blocks(emulated, scheme):
    options = {"particles": 20_011, "steps": 60, "seed": 1, "scheme": scheme}
    run = sg.simulate(example(), backend="cuda", **options)
    assert np.array_equal(run.absorbed, sg.simulate(example(), backend="numpy", **options).absorbed)
    for kernel in ("tally_crowd", "find_stop", "absorb_crowd"):
        assert max(launches(emulated, kernel))[0] >= (50 if scheme == "implicit" else 5)


def test_traffic_grows_with_neither_particles_nor_steps(emulated, monkeypatch):
    monkeypatch.setattr(search, "FIRST_CAPACITY", 2**16)
    for particles in (5000, 40_000):
        emulated.reset()
        sg.simulate(example(), particles, 4096, seed=1, backend="cuda")
        assert emulated.counts["downloads"] + emulated.counts["uploads"] < 250
        assert emulated.largest_download <= 4 * 17 * 35  # the profiles of the large steps
    assert emulated.counts["atomics in refine"] < 40_000 * len(launches(emulated, "refine")) / 32


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=repr)
@pytest.mark.parametrize("sampling", ["iid", "sobol"])
def test_small_replicates_share_launches(emulated, driver, sampling):
    options = {"particles": 301, "steps": 30, "seed": 1, "sampling": sampling}
    study = sg.replicate(example(driver=driver), 9, backend="cuda", **options)
    assert launches(emulated, "draw") == [(2, 9)]
    expected = sg.replicate(example(driver=driver), 9, backend="numpy", **options)
    assert np.array_equal(study.absorbed, expected.absorbed)


def test_a_study_uses_every_device(emulated):
    emulated.reset(devices=3)
    study = sg.replicate(example(), 6, 900, 30, seed=1, backend="cuda")
    assert {device for name, grid, device in emulated.launches if grid == (4, 2)} == {0, 1, 2}
    assert np.array_equal(
        study.absorbed, sg.replicate(example(), 6, 900, 30, seed=1, backend="numpy").absorbed
    )


def test_scarce_memory_means_smaller_batches_then_an_error(emulated):
    emulated.reset(memory=800_000)
    study = sg.replicate(example(), 16, 4000, 20, seed=1, backend="cuda")
    assert launches(emulated, "draw")[-1][1] < 16
    expected = sg.replicate(example(), 16, 4000, 20, seed=1, backend="numpy")
    assert np.array_equal(study.absorbed, expected.absorbed)
    emulated.reset(memory=800_000)
    with pytest.raises(sg.ResourceError, match=r"at most [\d,]+ particles would fit"):
        sg.simulate(example(), 10**5, 20, backend="cuda")
    assert emulated.launches == []


@pytest.mark.parametrize("steps", [1, 2, 7, 512, 1000])
def test_the_device_bounds_a_moving_barrier_as_the_host_does(emulated, steps):
    scales = np.array([[1.0], [1e12], [1e-38]])
    common = scales * np.random.default_rng(1).normal(size=(3, steps + 1))
    job = make_job(example(), Settings(10, steps, 1), common=common, replicates=3)
    with _backends.get_backend("cuda").open(job) as system:
        # No span reads the last place of a row.
        assert np.array_equal(system._tables["peaks"].get()[:, :-1], job.moving.peaks[:, :-1])


def test_a_run_gives_its_memory_back(emulated):
    sg.simulate(example(), 2000, 20, seed=1, backend="cuda", density_times=0.01)
    assert emulated.peak > emulated.pools[0].used_bytes() == 0


def test_a_sound_device_passes_its_check_and_is_preferred(emulated, cli):
    _backends._faults.clear()
    assert sg.simulate(example(), 10, 2).backend == "cuda"
    assert launches(emulated, "philox_normals") == [(1, 1)]
    assert re.search("cuda +works: Emulated GPU 0", cli("doctor")[1])
    assert {name for name, _, _ in emulated.launches} == set(signatures())


def test_the_check_s_run_has_a_blow_up():
    counts = self_check._brownian(_backends.get_backend("numpy"))[2:6]
    assert np.diff(np.hstack(counts).astype(int)).max() > 300


@pytest.mark.parametrize("kernel", ["philox_normals", "draw", "resolve"])
def test_a_faulty_device_is_refused(emulated, monkeypatch, kernel):
    _backends._faults.clear()
    launch = sys.modules["cupy"].RawKernel.__call__

    def faulty(self, grid, block, args, **options):
        launch(self, grid, block, args, **options)
        if self._name == kernel:
            args[-1]._data.reshape(-1).view(np.uint32)[-1 if kernel == "resolve" else 0] ^= 1

    monkeypatch.setattr(sys.modules["cupy"].RawKernel, "__call__", faulty)
    with pytest.raises(sg.BackendError, match="known-answer check"):
        sg.simulate(example(), 10, 2, backend="cuda")
    with pytest.warns(UserWarning) as said:
        assert sg.simulate(example(), 10, 2).backend != "cuda"
    assert "not using the GPU" in str(said[0].message)


def _second_replicate_skipped(kernel, block, named):
    if kernel == "refine" and len(named["ceilings"]) > 1:
        named["ceilings"]._data[1] = -1


def _later_slices_skipped(kernel, block, named):
    if kernel == "walk" and named["first"]:
        named["stop"] = named["first"]


def _later_bisected_slices_skipped(kernel, block, named):
    if kernel == "bisect" and named["begin"]:
        named["end"] = named["begin"]


def _wide_blocks_miscount(kernel, block, named):
    if kernel == "resolve" and block == 512:
        named["profiles"]._data[...] += 1


def _second_window_forgets_the_first(kernel, block, named):
    if kernel == "sweep_single":
        named["levels"] = None


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("Brownian paths", _second_replicate_skipped),
        ("Brownian paths", _later_slices_skipped),
        ("bisection paths", _later_bisected_slices_skipped),
        ("given paths", _wide_blocks_miscount),
        ("conditional sampling", _second_window_forgets_the_first),
    ],
)
def test_the_check_finds_faults_that_only_large_work_meets(emulated, monkeypatch, check, fault):
    launch = Device.launch

    def faulty(self, kernel, grid, block=256, shared=0, /, **named):
        fault(kernel, block, named)
        launch(self, kernel, grid, block, shared, **named)

    monkeypatch.setattr(Device, "launch", faulty)
    with pytest.raises(sg.BackendError, match="differed from NumPy's"):
        self_check.check(_backends.get_backend("cuda"), check)


def test_one_changed_rounding_in_bisection_is_refused(emulated, monkeypatch):
    _backends._faults.clear()
    right = "sum + (load(left - j) + load(left + 1 + j)) * filters.weights[j]"
    wrong = "sum + load(left - j) * filters.weights[j] + load(left + 1 + j) * filters.weights[j]"
    assert right in kernel_text()
    changed = kernel_text().replace(right, wrong)
    monkeypatch.setattr("stefan_gpu._backends.cuda.backend.kernel_text", lambda: changed)
    rough = example(driver=sg.FractionalBrownian(0.3, method="bisection"))
    with pytest.raises(sg.BackendError, match="known-answer check for bisection"):
        sg.simulate(rough, 10, 64, backend="cuda")
    assert sg.simulate(example(0.5), 10, 2).backend == "cuda"


@pytest.mark.parametrize("where", ["pool", "module", "cufft"])
def test_a_full_card_is_asked_again(emulated, monkeypatch, where):
    _backends._faults.clear()
    problem = example(0.5, driver=sg.FractionalBrownian(0.4))

    def fail(*arguments, **options):
        if where == "cufft":
            raise cupy_double.CuFFTError(2)
        raise cupy_double.CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")

    with monkeypatch.context() as full:
        if where == "pool":
            full.setattr(emulated, "memory", 1000)
        else:
            full.setattr(
                cupy_double.Plan1d if where == "cufft" else cupy_double.RawModule, "__init__", fail
            )
        with pytest.raises(sg.BackendError, match="memory is too short") as refusal:
            sg.simulate(problem, 10, 2, backend="cuda")
        assert "reinstall" not in str(refusal.value)
        with pytest.warns(UserWarning, match="not using the GPU: memory is too short"):
            assert sg.simulate(problem, 10, 2).backend != "cuda"
    assert sg.simulate(problem, 10, 2).backend == "cuda"


@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_a_faulty_cufft_stops_fractional_runs_alone(emulated, monkeypatch, cli, fault):
    _backends._faults.clear()
    if fault == "wrong":
        monkeypatch.setattr(cupy_double.Plan1d, "fft", lambda *arguments: None)
    else:
        monkeypatch.setattr(cupy_double, "cuda", WithoutCufft())
    rough = example(0.5, driver=sg.FractionalBrownian(0.3))
    with pytest.raises(
        sg.BackendError, match="paths were wrong" if fault == "wrong" else "cuFFT does not load"
    ):
        sg.simulate(rough, 10, 2, backend="cuda")
    with pytest.warns(UserWarning, match="not using the GPU"):
        assert sg.replicate(rough, 2, 10, 2).backend != "cuda"
    assert sg.simulate(example(0.5), 10, 2).backend == "cuda"
    assert cli("doctor --require cuda")[0] == 1


class WithoutCufft:
    get_current_stream = staticmethod(cupy_double.cuda.get_current_stream)

    def __getattr__(self, name):
        if name == "cufft":
            raise ImportError("libcufft.so.12")
        return getattr(cupy_double, name)


@pytest.mark.parametrize("busy", [0, 1])
def test_an_occupied_gpu_is_left_out(emulated, cli, busy):
    emulated.reset(devices=3, busy=[busy])
    with pytest.warns(UserWarning, match=f"not using GPU {busy}: .*busy"):
        study = sg.replicate(example(), 6, 900, 30, seed=1, backend="cuda")
    assert {device for _, _, device in emulated.launches} == {0, 1, 2} - {busy}
    assert np.array_equal(
        study.absorbed, sg.replicate(example(), 6, backend="numpy", **study.options).absorbed
    )
    assert f"GPU {busy} is not used" in cli("doctor")[1]
    emulated.reset(devices=3, busy=[0, 1, 2])
    with pytest.raises(sg.BackendError, match="GPU 0 is busy"):
        sg.simulate(example(), 10, 2, backend="cuda")


def test_a_host_s_dask_workers_spread_over_its_gpus(emulated):
    emulated.reset(devices=2)
    seats = cluster._seats(["tcp://b:9", "tcp://a:7", "tcp://b:1"])
    assert seats == {"tcp://a:7": 0, "tcp://b:1": 0, "tcp://b:9": 1}
    cluster.solve_seated(example(), Settings(100, 4, 1, backend="cuda"), range(1), 1)
    assert {device for _, _, device in emulated.launches} == {1}


@pytest.mark.parametrize(
    ("capability", "message"),
    [
        ((6, 1), "compute capability 6.1, and the kernels need 7.0"),
        ((7, 0), r"7.0, for .*\[cuda12\]"),
    ],
)
def test_an_old_card_is_told_what_it_needs(emulated, capability, message):
    _backends._faults.clear()
    emulated.reset(capability=capability)
    with pytest.raises(sg.BackendError, match=message):
        sg.simulate(example(), 10, 2, backend="cuda")


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=repr)
@pytest.mark.parametrize("shortage", ["split block", "pool limit"])
def test_what_passes_the_memory_check_completes(emulated, driver, shortage):
    emulated.reset(memory=2_200_000)
    if shortage == "pool limit":
        emulated.pools[0].limit = 1_100_000
    else:
        cupy_double.empty((1_100_000,), np.uint8)
    pinned = cupy_double.empty((8,), np.uint8)
    problem = example(initial=0.01, driver=driver)
    with pytest.raises(sg.ResourceError, match="free is 990 kB") as refusal:
        sg.simulate(problem, 10**6, 4, backend="cuda")
    fitting = int(re.search(r"at most ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert sg.simulate(problem, fitting, 4, seed=1, backend="cuda").final_loss == 1
    assert emulated.pools[0].used_bytes() == pinned.nbytes


@pytest.mark.parametrize(("result", "ours"), [(2, sg.ResourceError), (5, sg.BackendError)])
def test_cufft_s_errors_become_ours(emulated, monkeypatch, result, ours):
    def fail(*arguments):
        raise cupy_double.CuFFTError(result)

    monkeypatch.setattr(cupy_double.Plan1d, "__init__", fail)
    with pytest.raises(ours):
        sg.simulate(example(driver=sg.FractionalBrownian(0.4)), 10, 4, backend="cuda")


@pytest.mark.parametrize("broken", ["setDevice", "getDevice", "memGetInfo"])
def test_after_a_timeout_every_error_says_to_restart_python(emulated, monkeypatch, broken):
    def time_out(*arguments, **options):
        raise cupy_double.CUDARuntimeError("cudaErrorLaunchTimeout: the launch timed out", 702)

    monkeypatch.setattr(cupy_double.ndarray, "get", time_out)
    with pytest.raises(sg.BackendError, match=r"timed out.*restart Python.*drives no display"):
        sg.simulate(example(), 10, 2, backend="cuda")
    monkeypatch.setattr(cupy_double.runtime, broken, time_out)
    with pytest.raises(sg.BackendError, match="restart Python"):
        sg.replicate(example(), 2, 10, 2, backend="cuda")


class Tensor:
    """What PyTorch's GPU tensors offer: no `get`, and a dtype of their own."""

    dtype = "torch.float64"

    def __init__(self, values, requires_grad=True):
        self._values, self._requires_grad = values, requires_grad

    def __len__(self):
        return len(self._values)

    def detach(self):
        return Tensor(self._values, False)

    @property
    def __cuda_array_interface__(self):
        if self._requires_grad:
            raise RuntimeError("Can't get __cuda_array_interface__ on Variable that requires grad")
        return cupy_double.asarray(self._values).__cuda_array_interface__


@pytest.mark.parametrize("solver", ["cuda", "numpy"])
def test_other_libraries_gpu_arrays(emulated, solver):
    z = sg.sample_paths(sg.Brownian(), paths=300, steps=20, horizon=0.02, seed=1, backend="numpy")
    start = np.linspace(0.01, 2, 300)
    run = sg.simulate(sg.Problem(0.5, Tensor(start), 0.02, sg.Paths(Tensor(z))), backend=solver)
    assert np.array_equal(run.absorbed, absorbed_counts(0.5, start, z)[0])


@pytest.mark.parametrize("steps", [16, 1000, 2**14, 2**20, 2**24])
def test_whole_paths_keep_a_card_busy_at_any_step_count(emulated, monkeypatch, steps):
    """Only the launches' shapes are looked at, so nothing is computed."""
    threads = {}

    def count(self, kernel, grid, block=256, /, **named):
        threads.setdefault(kernel, grid[0] * block)
        if kernel == "scan_single":
            raise InterruptedError

    monkeypatch.setattr(Device, "launch", count)
    monkeypatch.setattr(
        Device,
        "empty",
        lambda self, shape, dtype=np.uint32: cupy_double.ndarray(np.empty(shape, dtype)),
    )
    monkeypatch.setattr(CudaBackend, "tile_points", 2**22)
    monkeypatch.setattr(cupy_double.Plan1d, "fft", lambda *arguments: None)
    spectrum, high = Spectrum(np.zeros(steps + 1, np.float32)), np.zeros((1, steps), np.uint32)
    job = make_job(example(), Settings(10**6, steps, 1))
    with _backends.get_backend("cuda").open(job) as system, pytest.raises(InterruptedError):
        system.scan(spectrum, Windows(1, steps, 0, 0, high), 0, silent)
    assert {"spectrum", "accumulate", "scan_single"} <= set(threads)
    assert min(threads.values()) >= 100_000


@pytest.mark.parametrize("kind", ["fractional", "given"])
def test_a_pass_skips_the_finished_replicates(emulated, kind):
    job = make_job(example(), Settings(256, 16, 1), replicates=8)
    paths = circulant.spectrum(noise_for(sg.FractionalBrownian(0.4)), 0.02, 16, job.unit)
    if kind == "given":
        paths = np.random.default_rng(1).normal(0, 0.3, (8 * 256, 17))
    found = []
    for lengths in ([16] * 8, [0, 16, 0, 0, 0, 0, 16, 0]):
        emulated.launches.clear()
        with _backends.get_backend("cuda").open(job) as system:
            windows = system.place(Windows(1, lengths, 0, 0, np.full((8, 16), 256)))
            found.append(system.scan(paths, windows, 2**15, silent).counts[[1, 6]])
        warps = sum(8 * grid[0] for name, grid, _ in emulated.launches if name.startswith("scan"))
    assert warps == 2 * 256
    assert np.array_equal(*found) and found[0].any()


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=repr)
def test_the_density_is_binned_on_the_device(emulated, driver):
    asked = {"seed": 1, "density_times": [0, 0.004], "density_bins": 16}
    run = sg.simulate(example(0.5, driver=driver), 5000, 10, backend="cuda", **asked)
    assert emulated.largest_download < 5000
    expected = sg.simulate(example(0.5, driver=driver), 5000, 10, backend="numpy", **asked)
    assert np.array_equal(run.density.values, expected.density.values)


def test_cuda_without_a_device_never_falls_back(emulated, cli):
    emulated.reset(devices=0)
    with pytest.raises(sg.BackendError, match=r"no CUDA device.*nvidia-smi"):
        sg.simulate(example(), 10, 2, backend="cuda")
    status, out, err = cli("simulate --backend cuda")
    assert (status, out, err.count("\n")) == (3, "", 1)
    assert cli("doctor --require cuda")[0] == 1


SANITIZED = """
from dataclasses import replace
import sys, numpy as np, stefan_gpu as sg
from stefan_gpu._backends import self_check
from stefan_gpu._backends.cuda import backend, search, system
from tests.harness import cupy_double

sys.modules.update(cupy_double.MODULES)
backend.CudaBackend.tile_points, search.CROWD, search.FIRST_CAPACITY = 2**10, 300, 64
problem = sg.Problem(1.5, sg.TabulatedDensity([0, 0.1, 2], [0, 1, 0]), 0.03)
z = sg.sample_paths(sg.Brownian(), paths=903, steps=33, horizon=0.03, seed=1, backend="cuda")
bisected = sg.FractionalBrownian(0.25, 0.5, method="bisection")
sg.sample_paths(bisected, paths=3, steps=999, horizon=1, seed=1, backend="cuda")
for driver in (sg.Brownian(), sg.FractionalBrownian(0.4), bisected, sg.Paths(z)):
    varied = replace(problem, driver=driver)
    assert sg.simulate(varied, 903, 33, seed=1, backend="cuda", density_times=0.01).final_loss > 0.5
    sg.replicate(varied, 3, 301, 33, seed=1, backend="cuda", sampling="sobol", scheme="explicit")
    sg.replicate(varied, 2, 45, 33, seed=1, backend="cuda", sampling="conditional")
felt = replace(problem, feedback="log", delay=sg.TabulatedDensity([0, 0.001], [2000, 0]))
sg.replicate(replace(problem, common=sg.Brownian()), 3, 301, 33, seed=1, backend="cuda")
sg.simulate(felt, 903, 33, seed=1, backend="cuda")
sg.replicate(felt, 2, 45, 300, seed=1, backend="cuda", sampling="conditional")
search._TILE = 64
sg.simulate(replace(problem, driver=bisected), 100, 4099, seed=1, backend="cuda")
self_check._network(backend.CudaBackend())
print(*sorted({name for name, _, _ in cupy_double.machine.launches}), flush=True)

system.blocks = lambda *sizes, **more: (1, 2)  # a row for a replicate that is not there
sg.simulate(problem, 903, 33, backend="cuda")
"""


@pytest.mark.skipif(not compiler.AVAILABLE, reason="the CUDA harness needs Linux and g++")
def test_every_kernel_under_address_sanitizer():
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(runtimes[0]).exists() and not os.environ.get("CI"):
        pytest.skip("g++ has no AddressSanitizer")
    sanitize = {"HARNESS_SANITIZE": "1", "LD_PRELOAD": " ".join(runtimes)}
    done = subprocess.run(
        [sys.executable, "-c", SANITIZED],
        env=os.environ | sanitize | {"ASAN_OPTIONS": "detect_leaks=0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == sorted(compiler.kernel_bounds(kernel_text())), done.stderr
    assert "heap-buffer-overflow" in done.stderr  # The last run is wrong on purpose.
