import json
import re

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._backends.cpu import CpuSystem
from stefan_gpu._backends.cuda.system import CudaSystem
from stefan_gpu._studies import timing

NAMES = ["Brownian", "bisected", "conditional", "many systems"]


@pytest.fixture
def tiny(monkeypatch):
    sizes = dict(zip(NAMES, (400, 100, 32, 2), strict=True))
    shrunk = [workload._replace(size=sizes[workload.name]) for workload in timing.workloads()]
    monkeypatch.setattr(timing, "workloads", lambda: shrunk)
    monkeypatch.setattr(timing, "SMALL", 4)
    monkeypatch.setattr(timing, "_ROUNDS", 1)


def test_every_backend_is_timed_and_compared(emulated, tiny, cli):
    status, out, _ = cli("doctor --time --json")
    report = json.loads(out)
    assert (
        status == 0 and report["processor"] and "Emulated" in report["backends"]["cuda"]["detail"]
    )
    assert [row["workload"] for row in report["timings"]] == np.repeat(NAMES, 2).tolist()
    for row in report["timings"]:
        seconds = row["seconds"]
        assert row["counts_agree"] and row["speedups"]["cuda"] == seconds["cpu"] / seconds["cuda"]
    assert list(report["timings"][0]["seconds"]) == ["cuda", "cpu", "numpy"]


def test_counts_that_differ_fail_it(tiny, cli, monkeypatch):
    status, out, _ = cli("doctor --time")
    assert status == 0 and re.search(r"conditional +8 paths.*\(1x\).*x\) +agree", out)
    right = CpuSystem.integrate
    monkeypatch.setattr(CpuSystem, "integrate", lambda *arguments: right(*arguments) // 2)
    status, out, _ = cli("doctor --time")
    assert status == 1 and re.search("conditional.*DIFFER", out) and "report" in out


def test_a_failure_of_the_gpu_loses_no_timing(emulated, tiny, cli, monkeypatch):
    def fail(*arguments):
        raise sg.BackendError("the GPU failed")

    shortened = timing.workloads()[2:]
    monkeypatch.setattr(timing, "workloads", lambda: shortened)
    monkeypatch.setattr(CudaSystem, "integrate", fail)
    status, out, err = cli("doctor --time --json")
    failed, _, later, _ = json.loads(out)["timings"]
    assert status == 3 and "cuda failed in the workload 'conditional': the GPU failed" in err
    assert failed["errors"] == {"cuda": "the GPU failed"} and failed["seconds"]["cuda"] is None
    assert failed["seconds"]["cpu"] > 0 and later["seconds"]["cuda"] > 0 and not later["errors"]
    assert re.search("conditional.*FAILED", cli("doctor --time")[1])


@pytest.mark.parametrize(("gpu_seconds", "is_right"), [(0.9, True), (0.5, False)])
def test_the_choice_of_auto_is_judged(emulated, tiny, cli, monkeypatch, gpu_seconds, is_right):
    seconds, first = {"cuda": gpu_seconds, "cpu": 1.0, "numpy": 20.0}, timing.workloads()[:1]
    monkeypatch.setattr(timing, "workloads", lambda: first)
    monkeypatch.setattr(timing, "_timed", lambda workload, size, backend: (seconds[backend], 0))
    report = json.loads(cli("doctor --time --json")[1])
    assert {(row["auto"], row["auto_is_right"]) for row in report["timings"]} == {("cpu", is_right)}
    assert report["gpu_start_seconds"] > 0
    status, out, _ = cli("doctor --time")
    assert status == 0 and f"auto chose well in {2 * is_right} of 2 cases" in out
    assert ("cpu, SLOWER" in out) == ("use backend 'cuda'" in out) == (not is_right)
