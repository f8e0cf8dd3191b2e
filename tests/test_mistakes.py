"""Bad input gets a typed exception from Python, and one line from the command."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._base import machine

from .references import example


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: example(-1), "alpha must be 0 or greater, got -1"),
        (lambda: example(math.nan), "alpha must be a finite number, got nan"),
        (lambda: example("1.5"), "alpha must be a finite number, got '1.5'"),
        (lambda: example(horizon=0), "horizon must be greater than 0, got 0"),
        (lambda: example(driver="fbm"), "driver must be Brownian"),
        (lambda: example(initial="gamma"), "initial must be a SciPy distribution"),
        (lambda: example(initial=stats.gamma), "give the distribution its parameters"),
        (lambda: example(initial=stats.gamma(-1)), "not one proper distribution"),
        (lambda: example(initial=[1, math.nan]), "got nan at index 1"),
        (lambda: example(initial=[]), "not empty"),
        (lambda: sg.FractionalBrownian(1.2), r"hurst must lie in \(0, 1\), got 1.2"),
        (lambda: sg.Brownian(volatility=0), "volatility must be greater than 0"),
        (lambda: sg.PolynomialDensity(1, 5, 1), "c must be at most 0.5"),
        (lambda: sg.simulate(example(), 10, 0), "steps must lie between 1 and 16,777,216, got 0"),
        (lambda: sg.simulate(example(), 10**10, 1), "between 1 and 2,000,000,000"),
        (lambda: sg.simulate(example(), 1.5, 1), "particles must be a whole number, got 1.5"),
        (lambda: sg.simulate(example(), steps=1), "particles is missing"),
        (lambda: sg.simulate(example(), 1, 1, seed=-1), "seed must lie between 0"),
        (lambda: sg.simulate(example(), 1, 1, seed=2**64), "seed must lie between 0"),
        (lambda: sg.simulate(example(), 1, 1, backend="gpu"), "auto, cuda, cpu, numpy, got 'gpu'"),
        (lambda: sg.simulate(example(), 1, 1, density_times=1), "between 0 and the horizon"),
        (lambda: sg.simulate(example(1e30), 1, 1), "at most 1e15 times the spread"),
        (
            lambda: sg.simulate(
                example(driver=sg.FractionalBrownian(0.3)), 1, 1, monitoring="continuous"
            ),
            "Brownian driver only",
        ),
        (lambda: sg.simulate(example(), 1, 1).plot_density(), "density_times="),
        (lambda: sg.replicate(example(), 0, 1, 1), "replicates must lie between 1"),
        (lambda: sg.replicate(example(), 2, 1, 1, sampler="iid"), "unknown option 'sampler'"),
        (lambda: sg.replicate(example(), 2, 1, 1, confidence=95), r"in \(0, 1\), got 95"),
        (lambda: sg.convergence_study(example(), 2, 1, [10, 20, 30]), "one power of two"),
        (lambda: sg.sweep(example(), 2, 1, 1), "one of alpha and hurst"),
        (lambda: sg.variance_study(example(), 3, [10, 10], 1), "without repeats"),
        (lambda: sg.donsker(example(driver=sg.Brownian(drift=-1e12)), 100), "past the limit"),
    ],
)
def test_python_raises_a_parameter_error(call, message):
    with pytest.raises(sg.ParameterError, match=message):
        call()


@pytest.mark.parametrize(
    ("kind", "builtin"),
    [
        (sg.ParameterError, ValueError),
        (sg.BackendError, RuntimeError),
        (sg.ResourceError, MemoryError),
        (sg.FileError, OSError),
    ],
)
def test_errors_are_also_the_usual_kinds(kind, builtin):
    error = pickle.loads(pickle.dumps(kind("why")))
    assert isinstance(error, builtin) and isinstance(error, sg.StefanError) and str(error) == "why"


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("simulate --alpha -1", "alpha must be 0 or greater"),
        ("simulate --alpha nan", "'nan' is not a finite number"),
        ("simulate --alpha 1/0", "'1/0'"),
        ("simulate --alpha 1,5", "write it as 0.02"),
        ("simulate --alpha __import__('os').mkdir('x')", "not a finite number"),
        ("simulate --steps 0", "steps must lie between 1"),
        ("simulate --steps 2.5", "'2.5' is not a whole number"),
        ("simulate --particles 1e999", "2,000,000,000"),
        ("simulate --particles 9**9**9", "not a whole number"),
        ("simulate --backend gpu", "'auto', 'cuda', 'cpu', 'numpy'"),
        ("simulate --max-memory 1MB", "particles would fit"),
        ("simulate --hurst 1.2", "(0, 1), got 1.2"),
        ("simulate --initial gama:2", "got 'gama'"),
        ("simulate --initial ttest_ind:2", "got 'ttest_ind'"),
        ("simulate --initial gamma", "takes a, optionally loc and scale"),
        ("simulate --initial gamma:2,rate=3", "takes a, optionally loc and scale"),
        ("simulate --initial gamma:open('x','w')", "not a finite number"),
        ("simulate --initial 1 --initial-file a.csv", "conflict"),
        ("simulate --initial-file absent.csv", "No such file"),
        ("simulate --paths .", "cannot read"),
        ("simulate --column 2", "add --initial-file"),
        ("simulate --particle 5", "--particles"),
        ("simulate --output absent/run.npz", "create the folder"),
        ("simulate --output run.xlsx", ".npz, .csv, .json"),
        ("simulate --plot run.gif", ".png, .svg, .pdf"),
        ("simulate --initial-file a.csv --output a.csv", "already read or written"),
        ("donsker --hurst 0.3", "only Brownian"),
        ("validate --hurst 0.3", "Brownian"),
        ("study --output results", "--folder"),
        ("study --replicates 1e7 --steps 1e6", "replicates would fit"),
        ("study --scheduler nonsense://x", "no Dask scheduler"),
        ("simulate --hurst 0.3 --particles 9 --steps 1e7 --max-memory 1MB", "max_memory allows"),
        ("sweep", "several values"),
        ("plot absent.npz", "No such file"),
        ("simulte", "No such command"),
    ],
)
def test_the_command_says_one_line_before_it_computes(cli, tmp_path, monkeypatch, line, named):
    monkeypatch.setattr("stefan_gpu._solvers.march.March.run", lambda self: pytest.fail("it ran"))
    status, out, err = cli(line)
    assert (status in (2, 3), out, err.count("\n")) == (True, "", 1)
    assert err.startswith("error: ") and named in err
    assert list(tmp_path.iterdir()) == []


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


@pytest.mark.parametrize(("horizon", "steps"), [(0.05, 11), (0.1, 3), (1e-7, 49), (0.02, 1)])
def test_the_grid_ends_at_the_horizon(horizon, steps):
    problem = example(horizon=horizon)
    for result in (sg.simulate(problem, 5, steps), sg.donsker(problem, steps)):
        assert len(result.times) == len(result.loss) == steps + 1
        assert (result.times[0], result.times[-1]) == (0, horizon)
        assert np.array_equal(result.boundary, 1.5 * result.loss)
