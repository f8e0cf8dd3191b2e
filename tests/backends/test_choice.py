"""Where backend="auto" sends the work, on a machine with an emulated GPU."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu import _backends
from stefan_gpu._backends import choice, get_backend, settled
from stefan_gpu._model.settings import Settings

from ..harness import cupy_double
from ..references import example

pytestmark = pytest.mark.filterwarnings("ignore:the jump comes", "ignore:.*too coarse")
BISECTED = example(0.5, driver=sg.FractionalBrownian(0.3, method="bisection"))
CIRCULANT = example(0.5, driver=sg.FractionalBrownian(0.3))
DELAYED = example(delay=stats.expon(scale=0.002))
NETWORK = sg.Network([[0.0, 0.4], [0.3, 0.0]], [0.3, 0.5], 0.1, rows="creditors")


@pytest.fixture(autouse=True)
def eight_cores(emulated, cpu, monkeypatch):
    monkeypatch.setattr(choice, "available_cores", lambda: 8)


def chosen(problem, particles, steps, replicates=1, **options):
    settings = settled(problem, Settings(particles, steps, 1, **options), replicates)
    return get_backend(settings.backend).name


def test_small_work_never_loads_cupy(cli):
    sampler = sg.Sampler(lambda rng, paths, times: np.zeros((paths, len(times))))
    for problem in (example(), BISECTED, DELAYED, NETWORK, example(driver=sampler)):
        assert sg.simulate(problem, 200, 20, seed=1).backend == "cpu"
        assert sg.replicate(problem, 3, 200, 20, seed=1).backend == "cpu"
    sg.sample_paths(sg.Brownian(), paths=5, steps=4, horizon=1, seed=1)
    assert '"backend": "cpu"' in cli("simulate --particles 1000 --steps 20 --json")[1]
    assert "cuda" not in _backends._loaded


@pytest.mark.parametrize(
    ("work", "options", "at_first", "once_started"),
    [
        ((example(), 10**4, 4096), {}, "cpu", "cpu"),
        ((example(), 10**7, 4096), {}, "cpu", "cuda"),
        ((example(), 10**7, 4096), {"threads": 1}, "cuda", "cuda"),
        ((example(), 10**8, 4096), {}, "cuda", "cuda"),
        ((example(), 10**6, 4096), {"prune": False}, "cuda", "cuda"),
        ((example(), 10**5, 4096, 1000), {}, "cuda", "cuda"),
        ((example(), 200, 1000, 10**5), {}, "cpu", "cpu"),
        ((example(), 2**10, 1024), {"sampling": "conditional"}, "cpu", "cpu"),
        ((example(), 2**20, 4096), {"sampling": "conditional"}, "cuda", "cuda"),
        ((BISECTED, 10**7, 4096), {}, "cuda", "cuda"),
        ((BISECTED, 2**10, 1024), {"sampling": "conditional", "max_memory": 2**21}, "cuda", "cuda"),
        ((DELAYED, 10**7, 2**18), {}, "cpu", "cpu"),
        ((DELAYED, 10**8, 1024), {}, "cuda", "cuda"),
        ((NETWORK, 10**7, 1024, 10), {}, "cuda", "cuda"),
        ((CIRCULANT, 10, 4), {}, "cuda", "cuda"),
        ((example(), 10, 4), {"backend": "cuda"}, "cuda", "cuda"),
        ((example(), 10**9, 4), {"backend": "numpy"}, "numpy", "numpy"),
    ],
)
def test_size_and_kind_decide(work, options, at_first, once_started):
    assert chosen(*work, **options) == at_first
    get_backend("cuda")
    assert chosen(*work, **options) == once_started


def test_many_middling_runs_start_the_gpu_but_tiny_ones_never_do():
    assert {chosen(example(), 1000, 100) for _ in range(500)} == {"cpu"}
    backends = [chosen(example(), 10**7, 4096) for _ in range(5)]
    assert backends == ["cpu", "cpu", "cuda", "cuda", "cuda"]


def test_given_paths_are_read_where_they_are():
    z = sg.sample_paths(sg.Brownian(), paths=50, steps=8, horizon=0.02, seed=1)
    assert sg.simulate(example(0.5, driver=sg.Paths(cupy_double.asarray(z)))).backend == "cuda"
    assert sg.simulate(example(0.5, driver=sg.Paths(z))).backend == "cpu"


def test_without_the_cpu_backend_small_work_takes_the_gpu():
    _backends._loaded["cpu"] = "the compiled extension is missing"
    assert sg.simulate(example(), 10, 2).backend == "cuda"


@pytest.mark.parametrize(("problem", "both"), [(BISECTED, "cpu+cuda"), (CIRCULANT, "cuda")])
def test_a_folder_from_the_gpu_resumes_with_the_same_numbers(tmp_path, problem, both):
    sizes = {"particles": 100, "steps": 32, "seed": 1}
    sg.replicate(problem, 2, backend="cuda", folder=tmp_path, **sizes)
    resumed = sg.replicate(problem, 4, folder=tmp_path, **sizes)
    assert resumed.backend == both
    whole = sg.replicate(problem, 4, backend="cuda", **sizes)
    assert np.array_equal(resumed.absorbed, whole.absorbed)
