"""The work that users wait for, through the public interface alone, so any release can run it.

As a program it reads a name, a seed, threads and a divisor of the size from each line, as JSON. It
answers with the seconds, a checksum of the counts and jumps, and the peak memory so far.
"""

import json
import sys
import time
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy import stats

import stefan_gpu as sg

LAW = stats.gamma(2, scale=1 / 3)
CAPITAL = stats.gamma(9, scale=0.3).rvs(200, random_state=1)
BANKS = sg.Problem(2.0, CAPITAL, 1.0, sg.Brownian(0.8), common=sg.Brownian(0.6))
CONTINUOUS = {"monitoring": "continuous"}
CONDITIONAL = CONTINUOUS | {"sampling": "conditional"}


class Workload(NamedTuple):
    problem: sg.Problem
    target: float  # the gain over version 0.3.0 that is wanted
    options: dict[str, Any]


def _fractional(hurst: float, alpha: float) -> sg.Problem:
    return sg.Problem(alpha, LAW, 1.0, sg.FractionalBrownian(hurst, 0.02**0.5, method="bisection"))


_CALM, _LARGE = sg.Problem(0.5, LAW, 0.02), {"particles": 10**6, "steps": 4096}
_STUDY = CONDITIONAL | {"replicates": 64, "particles": 2**12}
_NO_SLOWER = 0.95
WORKLOADS = {
    "banks": Workload(BANKS, _NO_SLOWER, CONTINUOUS | {"replicates": 4000, "steps": 1000}),
    "H = 0.7, α = 1.5": Workload(_fractional(0.7, 1.5), 1.5, _LARGE),
    "H = 0.3, α = 1.5": Workload(_fractional(0.3, 1.5), 1.3, _LARGE),
    "H = 0.3, α = 0.5": Workload(_fractional(0.3, 0.5), _NO_SLOWER, _LARGE),
    "Brownian, α = 1.5": Workload(sg.Problem(1.5, LAW, 0.02), 1.3, _LARGE),
    "Brownian, α = 0.5": Workload(_CALM, _NO_SLOWER, _LARGE),
    "conditional study, 64 steps": Workload(_CALM, _NO_SLOWER, _STUDY | {"steps": 64}),
    "conditional study, 1,024 steps": Workload(_CALM, _NO_SLOWER, _STUDY | {"steps": 1024}),
    "conditional run": Workload(
        _CALM, _NO_SLOWER, CONDITIONAL | {"particles": 2**16, "steps": 1024}
    ),
}


def peak_memory() -> int:
    if sys.platform == "linux":  # There, getrusage would start from the parent's peak.
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(name: str, seed: int, threads: int, shrink: int) -> tuple[float, int, int]:
    problem, _, options = WORKLOADS[name]
    size = "particles" if "particles" in options else "replicates"
    options = options | {size: max(options[size] // shrink, 2)}
    solve: Any = sg.replicate if "replicates" in options else sg.simulate
    began = time.perf_counter()
    result = solve(problem, seed=seed, threads=threads, backend="cpu", progress=False, **options)
    seconds = time.perf_counter() - began
    is_study = "replicates" in options
    jumps = [result.jump_times, result.jump_sizes] if is_study else [j.size for j in result.jumps]
    checksum = zlib.crc32(result.absorbed.tobytes() + np.array(jumps).tobytes())
    return seconds, checksum, peak_memory()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)
