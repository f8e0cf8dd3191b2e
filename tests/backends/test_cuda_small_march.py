"""Batches of small systems, which a GPU solves with one block for each replicate."""

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._backends import get_backend, self_check
from stefan_gpu._backends.cuda import device, small_march
from stefan_gpu._backends.cuda.device import Device

from ..literal import absorbed_counts
from ..references import example

pytestmark = pytest.mark.filterwarnings(
    "ignore:the jump comes", "ignore:.*cannot tell", "ignore:.*too coarse"
)
BANKS = sg.Problem(2.0, np.linspace(-0.1, 3, 70), 1.0, sg.Brownian(0.8), common=sg.Brownian(0.6))
CASES = {
    "a blow-up": (example(), {"particles": 500, "steps": 67}),
    "a wide block": (example(), {"particles": 1100, "steps": 24, "sampling": "sobol"}),
    "no feedback": (example(0.0), {"particles": 200, "steps": 48}),
    "a collapse": (example(3.0, initial=0.05), {"particles": 130, "steps": 40}),
    "logarithm": (example(feedback="log"), {"particles": 300, "steps": 50}),
    "banks": (BANKS, {"steps": 250, "monitoring": "continuous"}),
    "one particle": (example(0.5, initial=0.1), {"particles": 1, "steps": 512}),
    "one step": (BANKS, {"steps": 1}),
    "tiny units": (
        sg.Problem(1e-30, 1e-30 * np.linspace(0.1, 2, 90), 1.0, sg.Brownian(1e-30, -1e-30)),
        {"steps": 30},
    ),
}


def kernels(machine):
    return [name for name, _, _ in machine.launches]


def assert_same_as_numpy(problem, replicates, backend, **options):
    ours, theirs = (
        sg.replicate(problem, replicates, seed=1, backend=name, **options)
        for name in (backend, "numpy")
    )
    assert np.array_equal(ours.absorbed, theirs.absorbed) and ours.absorbed.any()
    assert np.array_equal(ours.jump_sizes, theirs.jump_sizes, equal_nan=True)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("name", CASES)
def test_the_counts_and_jumps_are_numpy_s(gpu, name, scheme):
    problem, options = CASES[name]
    assert_same_as_numpy(problem, 4, gpu, scheme=scheme, **options)


def test_the_counts_are_the_literal_scheme_s(gpu):
    start, grid = np.linspace(0.02, 2, 150), {"steps": 37, "seed": 5}
    study = sg.replicate(sg.Problem(1.5, start, 0.2), 3, backend=gpu, **grid)
    for replicate, counts in enumerate(study.absorbed):
        z = sg.sample_paths(sg.Brownian(), paths=150, horizon=0.2, replicate=replicate, **grid)
        assert np.array_equal(counts, absorbed_counts(1.5, start, z)[0])


def test_a_batch_takes_one_launch_after_its_first_step(emulated):
    sg.replicate(BANKS, 32, steps=600, seed=1, backend="cuda")
    assert kernels(emulated).count("march_small") == 1 and emulated.counts["launches"] <= 16
    assert "walk" not in kernels(emulated)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_a_launch_ends_with_its_turns_and_the_next_goes_on(emulated, monkeypatch, scheme):
    monkeypatch.setattr(device, "LAUNCH_TURNS", 60)
    assert_same_as_numpy(example(), 3, "cuda", particles=400, steps=100, scheme=scheme)
    launches = kernels(emulated).count("march_small")
    assert launches > 8 and emulated.counts["barriers in a row in march_small"] < 200 * launches


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (example(delay=0.002), {"particles": 100, "steps": 40}),
        (example(), {"particles": 100, "steps": 40, "prune": False}),
        (example(), {"particles": 100, "steps": small_march.SHORT_GRID + 1}),
        (example(), {"particles": small_march.SMALL_SYSTEM + 1, "steps": 8}),
    ],
)
def test_other_batches_keep_their_windows(emulated, problem, options):
    assert_same_as_numpy(problem, 2, "cuda", **options)
    assert "walk" in kernels(emulated) and "march_small" not in kernels(emulated)


def test_windows_take_over_if_the_counts_do_not_fit(emulated, monkeypatch):
    empty = Device.empty

    def short(self, shape, dtype=np.uint32):
        if shape == (3, 3, 200):
            raise MemoryError
        return empty(self, shape, dtype)

    monkeypatch.setattr(Device, "empty", short)
    assert_same_as_numpy(example(), 3, "cuda", particles=200, steps=30)
    assert "walk" in kernels(emulated)


def test_the_self_check_refuses_a_faulty_march(emulated, monkeypatch):
    launch = Device.launch

    def faulty(self, kernel, *shape, **named):
        launch(self, kernel, *shape, **named)
        if kernel == "march_small":
            named["hits"]._data[-1, -1] += 1

    monkeypatch.setattr(Device, "launch", faulty)
    with pytest.raises(sg.BackendError, match="differed from NumPy's"):
        self_check.check(get_backend("cuda"), "Brownian paths")


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(("turns", "launches"), [(2**17, (1, 1)), (200, (4, 60)), (1, (0, 0))])
def test_a_block_solves_each_small_network(emulated, monkeypatch, scheme, turns, launches):
    monkeypatch.setattr(device, "LAUNCH_TURNS", turns)
    exposures = 0.2 * np.random.default_rng(1).random((12, 12)) * (1 - np.eye(12))
    capital = list(np.linspace(0.1, 2, 12))
    network = sg.Network(exposures, capital, 1.0, rows="creditors", common=sg.Brownian(0.6))
    assert_same_as_numpy(network, 5, "cuda", steps=93, scheme=scheme)
    fewest, most = launches
    assert fewest <= kernels(emulated).count("march_network") <= most
    assert ("find_hits" in kernels(emulated)) == (most == 0)
