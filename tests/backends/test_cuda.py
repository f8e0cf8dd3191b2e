"""The CUDA backend's own duties. Its results are tested with the other backends'."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu import _backends
from stefan_gpu._backends import self_check
from stefan_gpu._backends.cuda import search
from stefan_gpu._backends.cuda.source import kernel_text

from ..harness import compiler, nvrtc
from ..references import example

PATH_KERNELS = ("draw", "refine", "walk", "trace", "spectrum", "accumulate", "scan_single")


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_kernels_compile_without_spills_or_float64_paths(architecture):
    if not os.environ.get("CI"):
        pytest.importorskip("cupy", reason="NVRTC comes with the cuda12 or cuda13 extra")
    cubin, usage = nvrtc.compile_for(architecture)
    assert set(usage) == set(compiler.kernel_bounds(kernel_text()))
    assert {name: use for name, use in usage.items() if use["spills"] or use["stack"]} == {}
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


def test_a_run_gives_its_memory_back(emulated):
    before = emulated.used[0]
    sg.simulate(example(), 2000, 20, seed=1, backend="cuda", density_times=0.01)
    assert emulated.peak > emulated.used[0] == before


def test_a_sound_device_passes_its_check_and_is_preferred(emulated, cli):
    _backends._faults.clear()
    assert sg.simulate(example(), 10, 2).backend == "cuda"
    assert launches(emulated, "philox_normals") == [(1, 1)]
    assert re.search("cuda +works: Emulated GPU 0", cli("doctor")[1])


def test_the_check_s_run_has_a_blow_up():
    _, *counts = self_check._small_run(_backends.get_backend("numpy"))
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
from stefan_gpu._backends.cuda import backend, search, system
from tests.harness import cupy_double

sys.modules.update(cupy_double.MODULES)
backend.CudaBackend.tile_points, search.CROWD, search.FIRST_CAPACITY = 2**10, 300, 64
problem = sg.Problem(1.5, sg.TabulatedDensity([0, 0.1, 2], [0, 1, 0]), 0.03)
z = sg.sample_paths(sg.Brownian(), paths=903, steps=33, horizon=0.03, seed=1, backend="cuda")
for driver in (sg.Brownian(), sg.FractionalBrownian(0.4), sg.Paths(z)):
    varied = replace(problem, driver=driver)
    assert sg.simulate(varied, 903, 33, seed=1, backend="cuda", density_times=0.01).final_loss > 0.5
    sg.replicate(varied, 3, 301, 33, seed=1, backend="cuda", sampling="sobol", scheme="explicit")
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
