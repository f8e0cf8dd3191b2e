import sys
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from stefan_gpu import _backends, _cli
from stefan_gpu._backends import self_check
from stefan_gpu._backends.cuda import search
from stefan_gpu._backends.cuda.backend import CudaBackend

from .harness import compiler, cupy_double

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("repeatable")


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.items():
        terminalreporter.write_line(f"{count} x {reason}")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def fresh_backends(monkeypatch):
    """Backends are found and checked again, as in a new process."""
    monkeypatch.setattr(_backends, "_loaded", {})
    monkeypatch.setattr(_backends, "_faults", {})
    monkeypatch.setattr(_backends, "_said", set())
    monkeypatch.setattr(_backends, "_forgone", 0.0)


@pytest.fixture
def emulated(monkeypatch, fresh_backends):
    """The cuda backend runs its kernels on the CPU. Gives the imaginary machine."""
    if not compiler.AVAILABLE:
        pytest.skip("the CUDA harness needs Linux and g++")
    for name in [name for name in sys.modules if name.startswith("cupyx")]:
        monkeypatch.delitem(sys.modules, name)  # These load lazily, and would meet the double.
    for name, module in cupy_double.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    # Small limits let small runs reach the code for large ones.
    monkeypatch.setattr(CudaBackend, "tile_points", 2**13)
    monkeypatch.setattr(search, "CROWD", 700)
    monkeypatch.setattr(search, "FIRST_CAPACITY", 2**11)
    for check in self_check.CHECKS:  # They have tests of their own.
        _backends._faults.update({("cuda", device, check): None for device in range(3)})
    cupy_double.machine.reset()
    return cupy_double.machine


def _backend(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
        return "cuda"
    name = "cuda" if request.param == "device" else request.param
    found = _backends._load(name)
    if isinstance(found, str):
        # A backend that is there and fails its check must not pass as absent.
        assert "known-answer" not in found, found
        pytest.skip(f"no {'GPU' if name == 'cuda' else name}: {found.partition(':')[0]}")
    return name


backend = pytest.fixture(_backend, name="backend", params=["numpy", "cpu", "emulated", "device"])
compiled = pytest.fixture(_backend, name="compiled", params=["cpu", "emulated", "device"])
gpu = pytest.fixture(_backend, name="gpu", params=["emulated", "device"])
cpu = pytest.fixture(_backend, name="cpu", params=["cpu"])
# Those that run at full speed, for tests that need many particles.
fast = pytest.fixture(_backend, name="fast", params=["cpu", "device"])


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = _cli.run([*line.split(), *more])
        return status, *capsys.readouterr()

    return run
