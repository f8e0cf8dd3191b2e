"""Fractional Brownian motion and the corridor."""

import subprocess
import sys
from decimal import Decimal, getcontext

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.job import make_job
from stefan_gpu._backends.numpy import draws
from stefan_gpu._model.defaults import PARTICLE_SAMPLINGS
from stefan_gpu._model.noise import noise_for
from stefan_gpu._model.settings import Settings
from stefan_gpu._solvers.particles.corridor.pilot_curve import PilotCurve
from stefan_gpu._solvers.paths import circulant

from ...literal import absorbed_counts
from ...references import QUADRATURE_ERROR, TIME_STEPPING, example, fractional_covariance


def paths(hurst, count, steps, horizon=1.0, **options):
    driver = sg.FractionalBrownian(hurst)
    return sg.sample_paths(driver, paths=count, steps=steps, horizon=horizon, seed=1, **options)


def rough(hurst, alpha=1.5, **changes):
    return example(alpha, driver=sg.FractionalBrownian(hurst), **changes)


def assert_covariance(z, hurst, horizon=1.0):
    """Whitened by the exact covariance, the paths must be independent standard normals."""
    times = np.linspace(0, horizon, z.shape[1])[1:]
    white = np.linalg.solve(np.linalg.cholesky(fractional_covariance(times, hurst)), z[:, 1:].T)
    identity = np.eye(len(times))
    assert (abs(white @ white.T / len(z) - identity) < 4 * np.sqrt((1 + identity) / len(z))).all()
    return white


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.75, 0.95, 0.99])
@pytest.mark.parametrize("steps", [1, 7, 16])
def test_the_covariance_is_exact(hurst, steps):
    assert_covariance(paths(hurst, 100_000, steps), hurst)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS[1:])
def test_sampling_methods_keep_the_covariance(sampling):
    z = paths(0.3, 2**17, 6, sampling=sampling)
    assert_covariance(z[::2] if sampling == "antithetic" else z, 0.3)


def test_the_two_paths_of_a_transform_are_independent():
    white = assert_covariance(paths(0.8, 200_000, 8), 0.8)
    assert abs(white[:, ::2] @ white[:, 1::2].T / 100_000).max() < 4 / np.sqrt(100_000)


def test_volatility_drift_and_horizon_scale_the_paths():
    driver = sg.FractionalBrownian(0.7, volatility=3, drift=-2)
    z = sg.sample_paths(driver, paths=100_000, steps=5, horizon=4.0, seed=1)
    assert_covariance((z + 2 * np.linspace(0, 4, 6)) / 3, 0.7, horizon=4.0)


@pytest.mark.parametrize("hurst", [0.2, 0.9])
def test_the_variance_at_time_4(hurst):
    end = paths(hurst, 50_000, 30, horizon=4.0)[:, -1]
    assert abs(np.mean(end**2) / 4 ** (2 * hurst) - 1) < 4 * np.sqrt(2 / len(end))


@pytest.mark.parametrize("hurst", [0.01, 0.4999, 0.9, 0.999])
def test_the_autocovariance_does_not_cancel(hurst):
    getcontext().prec = 60
    found, power = circulant.autocovariance(hurst, 2**20), 2 * Decimal(hurst)
    for k in (1, 2, 3, 50, 4096, 2**20):
        exact = (Decimal(k + 1) ** power - 2 * Decimal(k) ** power + Decimal(k - 1) ** power) / 2
        assert found[k] == pytest.approx(float(exact), rel=1e-12, abs=0)


@pytest.mark.parametrize("steps", [16, 1024])
def test_a_high_hurst_index_needs_no_fallback(steps):
    assert circulant.eigenvalues(0.95, steps).min() > 0
    assert_covariance(paths(0.95, 8000, steps)[:, :: steps // 4], 0.95)


def test_a_million_steps_stay_finite_and_right():
    z = paths(0.99, 2, 2**20)
    assert np.isfinite(z).all()
    # Second differences have a short memory, so one path tells their variance.
    second = np.diff(z[:, ::256], 2) / (256 / 2**20) ** 0.99
    assert abs(np.mean(second**2) / (4 - 2**1.98) - 1) < 4 * np.sqrt(2.5 / second.size)


def test_the_increment_variance_on_a_long_grid():
    squares = (np.diff(paths(0.9, 3000, 4096)) ** 2).mean(axis=1) * 4096**1.8
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


def test_a_negative_eigenvalue_is_never_clamped_in_silence(monkeypatch):
    monkeypatch.setattr(circulant, "autocovariance", lambda hurst, lags: np.arange(lags + 1) < 2.0)
    with pytest.raises(sg.ParameterError, match="negative eigenvalue"):
        paths(0.9, 2, 16)


FRESH = """
import sys, stefan_gpu as sg
driver = sg.FractionalBrownian(float(sys.argv[1]))
run = sg.simulate(sg.Problem(0.5, 0.5, 0.1, driver), 500, int(sys.argv[2]), seed=1)
print(run.absorbed.tolist())
"""


def test_earlier_runs_leave_no_trace():
    fresh = {}
    for hurst, steps in [(0.3, 1000), (0.3, 100), (0.3, 1000), (0.6, 1000)]:
        if (hurst, steps) not in fresh:
            command = [sys.executable, "-c", FRESH, str(hurst), str(steps)]
            fresh[hurst, steps] = subprocess.check_output(command, text=True).strip()
        problem = sg.Problem(0.5, 0.5, 0.1, sg.FractionalBrownian(hurst))
        assert (
            str(sg.simulate(problem, 500, steps, seed=1).absorbed.tolist()) == fresh[hurst, steps]
        )


@pytest.mark.parametrize("steps", [700, 2500])
def test_long_paths_in_pieces_keep_the_counts(gpu, steps):
    problem = rough(0.6, horizon=0.05)
    ours, theirs = (sg.simulate(problem, 61, steps, seed=2, backend=b) for b in (gpu, "numpy"))
    assert np.array_equal(ours.absorbed, theirs.absorbed) and ours.final_loss > 0.5


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
def test_backends_share_their_normals(compiled, sampling):
    options = {"sampling": sampling, "replicate": 2}
    ours, theirs = (paths(0.3, 131, 75, backend=b, **options) for b in (compiled, "numpy"))
    assert ours == pytest.approx(theirs, abs=2e-5)


def test_indices_hold_past_two_billion_path_points(backend):
    """Tiles are independent, so the last of a run of 2**33 points can be made alone."""
    problem, engine = rough(0.3), get_backend(backend)
    job = make_job(problem, Settings(2**18, 2**15, seed=1))
    spectrum = circulant.spectrum(noise_for(problem.driver), problem.horizon, job.steps, job.unit)
    with engine.open(job) as system:
        rows = spectrum.tile_rows(system.tile_points)
        if backend == "cuda":
            first = system._device.upload(np.zeros(1, np.uint32))
            found = system._whole(spectrum).paths(2**17 - rows, rows, first).get()[-2:]
        else:
            found = system.fractional_paths(spectrum, 2**17 // rows - 1)[-2:]
    noise = np.fft.fft(
        draws.spectrum(job.params, spectrum.weights, 2**17 - 1, 1)[0].astype(complex)
    )
    expected = np.cumsum([noise.real[: job.steps], noise.imag[: job.steps]], axis=1)
    assert found[:, 1:] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_half_is_brownian(fast, alpha):
    study = sg.replicate(rough(0.5, alpha), 32, 2**15, 100, seed=1, sampling="sobol", backend=fast)
    error = study.final_loss.value - TIME_STEPPING[alpha, 100][0]
    assert abs(error) < 4 * study.final_loss.stderr + QUADRATURE_ERROR


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(("hurst", "horizon"), [(0.25, 0.002), (0.8, 0.2)])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_loss_curves_match_a_cholesky_simulation(alpha, hurst, horizon, scheme):
    n, steps, replicates, random = 4000, 32, 48, np.random.default_rng(1)
    factor = np.linalg.cholesky(
        fractional_covariance(np.linspace(0, horizon, steps + 1)[1:], hurst)
    )
    theirs = []
    for _ in range(replicates):
        z = np.pad(random.standard_normal((n, steps)) @ factor.T, ((0, 0), (1, 0)))
        theirs.append(absorbed_counts(alpha, random.gamma(2, 1 / 3, n), z, scheme)[0] / n)
    study = sg.replicate(
        rough(hurst, alpha, horizon=horizon), replicates, n, steps, seed=1, scheme=scheme
    )
    assert (study.mean[-1] > 0.8) == (alpha == 1.5)
    stderr = np.hypot(study.stderr, stats.sem(theirs))
    assert (np.abs(study.mean - np.mean(theirs, axis=0)) <= 4 * stderr).all()


WRONG = {
    "too low": lambda low, high: (0 * low, 0 * high),
    "too high": lambda low, high: (low + 0.3, high + 0.3),
    "no width": lambda low, high: ((low + high) / 2, (low + high) / 2),
    "backwards": lambda low, high: (high[::-1], low[::-1]),
}


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_corridor_keeps_the_answer(backend, monkeypatch, fault, scheme):
    options = {"particles": 401, "steps": 24, "seed": 3, "scheme": scheme, "backend": backend}
    expected = sg.simulate(rough(0.35), **options).absorbed
    band, guesses = PilotCurve.band, []

    def wrong_band(*arguments):
        guesses.append(fault)
        return WRONG[fault](*band(*arguments))

    monkeypatch.setattr(PilotCurve, "band", wrong_band)
    monkeypatch.setattr(
        "stefan_gpu._solvers.particles.corridor.pilots.needs_pilot", lambda n, steps: n > 400
    )
    assert np.array_equal(sg.simulate(rough(0.35), **options).absorbed, expected)
    assert guesses
    assert expected[-1] > 300


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_memory_and_threads_do_not_matter(name, cpu):
    options = {"particles": 8001, "steps": 48, "seed": 1, "backend": name}
    expected = sg.simulate(rough(0.6, horizon=0.05), threads=1, **options)
    assert expected.jumps
    for how in ({"threads": 3}, {"max_memory": 600_000}):
        found = sg.simulate(rough(0.6, horizon=0.05), **options, **how)
        assert np.array_equal(found.absorbed, expected.absorbed)


def test_device_memory_does_not_matter(gpu):
    engine, options = get_backend(gpu), {"particles": 3001, "steps": 32, "seed": 1, "backend": gpu}
    problem = rough(0.6, horizon=0.05)
    least = engine.fixed_bytes(noise_for(problem.driver), 32) + 3001 * engine.particle_bytes
    tight = sg.simulate(problem, max_memory=least, **options)
    assert np.array_equal(tight.absorbed, sg.simulate(problem, **options).absorbed)
