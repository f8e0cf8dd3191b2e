"""The limits of the machine."""

import os
import re
import subprocess
import sys
import threading

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._base import machine

from ..references import example


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 3e8, "job/memory.current": 1e8, "job/cpu.max": "100000 100000"},
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": 3e8,
                "memory/memory.usage_in_bytes": 2.5e8,
                "memory/memory.stat": "total_inactive_file 150000000",
                "cpu,cpuacct/cpu.cfs_quota_us": 50_000,
                "cpu,cpuacct/cpu.cfs_period_us": 100_000,
            },
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_a_container_s_limits_are_respected(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else str(int(content)))
    monkeypatch.setattr(machine, "_limits", machine._limits.__wrapped__)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine.available_memory(), machine.available_cores()) == (2e8, 1)
    with pytest.raises(sg.ResourceError, match=r"free is 180 MB: at most 3,\d+,\d+ particles"):
        sg.simulate(example(), 10**7, 10, backend="numpy")
    with pytest.raises(sg.ResourceError, match="paths would fit"):
        sg.sample_paths(sg.Brownian(), paths=10**6, steps=1000, horizon=1, seed=1)


@pytest.mark.parametrize("driver", [sg.Brownian(), sg.FractionalBrownian(0.4)], ids=repr)
@pytest.mark.parametrize("memory", [2 * 10**5, 10**6, 10**7])
def test_as_many_particles_as_would_fit_do(cpu, driver, memory):
    problem = sg.Problem(1, 0.01, 0.02, driver)
    options = {"steps": 64, "max_memory": memory, "threads": 16, "backend": cpu, "seed": 1}
    with pytest.raises(sg.ResourceError) as refusal:
        sg.simulate(problem, 10**8, **options)
    fitting = int(re.search(r"at most ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert sg.simulate(problem, fitting, **options).final_loss == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
@pytest.mark.parametrize("line", ["simulate", "simulate --hurst 0.3", "study --replicates 64"])
def test_more_threads_than_the_address_space_holds(cpu, cli, line):
    line += " --particles 2e4 --steps 300 --seed 1 --json --backend cpu"
    limited = f"ulimit -v 1200000; exec '{sys.executable}' -m stefan_gpu {line} --threads 4096"
    quiet = os.environ | {"OPENBLAS_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(["bash", "-c", limited], capture_output=True, text=True, env=quiet)
    assert (done.returncode, done.stdout) == cli(line)[:2], done.stderr


@pytest.mark.parametrize("room", [0, 1])
def test_threads_that_cannot_start_leave_their_work_to_the_others(cpu, monkeypatch, room):
    problem, start = example(driver=sg.FractionalBrownian(0.4)), threading.Thread.start
    options = {"particles": 9000, "steps": 200, "seed": 1, "backend": cpu}
    expected, left = sg.replicate(problem, 3, **options), iter(range(room))

    def refuse(thread):
        if next(left, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert np.array_equal(
        sg.replicate(problem, 3, threads=6, **options).absorbed, expected.absorbed
    )
