"""A driver from a function, in single runs."""

import itertools
import math
import threading
import time
import traceback
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import sampled
from stefan_gpu._model import tiles
from stefan_gpu._solvers.particles.corridor import record_budget

from ... import literal
from ...path_functions import Counted, brownian, cauchy, from_steps
from ...references import N_VARIANCE, TIME_STEPPING, example

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


@pytest.fixture
def small_tiles(monkeypatch):
    """A small run has many tiles, none of which is kept, as in a large run."""
    monkeypatch.setattr(tiles, "TILE_POINTS", 3000)
    monkeypatch.setattr(sampled, "_KEPT_BYTES", 0)


def run_of(function, particles=1000, steps=20, **options):
    problem = example(0.5, driver=sg.Sampler(function))
    return sg.simulate(problem, particles, steps, **{"seed": 1} | options)


def paths_of(function, paths=1000, steps=20, **options):
    options = {"seed": 1, "horizon": 0.02} | options
    return sg.sample_paths(sg.Sampler(function), paths=paths, steps=steps, **options)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_brownian_function_meets_the_grid_s_values(fast, alpha):
    n, loss, variance = 100_000, TIME_STEPPING[alpha, 100][0], N_VARIANCE[alpha]
    run = sg.simulate(example(alpha, driver=sg.Sampler(brownian)), n, 100, seed=1, backend=fast)
    assert abs(run.final_loss - loss) < 4 * math.sqrt(variance / n)
    assert len(run.jumps) == (alpha == 1.5)


@pytest.mark.parametrize("horizon", [1.0, 1e9])
def test_cauchy_steps_meet_sparre_andersen_s_formula(horizon):
    n, steps = 40_000, 50
    run = sg.simulate(sg.Problem(0, 1e-12, horizon, sg.Sampler(cauchy)), n, steps, seed=1)
    surviving = np.array([math.comb(2 * k, k) / 4**k for k in range(steps + 1)])
    stderr = np.sqrt(surviving * (1 - surviving) / n)
    assert (np.abs(1 - run.loss - surviving) <= 4 * stderr).all()


@pytest.mark.usefixtures("small_tiles")
class TestCounts:
    @pytest.mark.parametrize("scheme", ["implicit", "explicit"])
    def test_they_are_the_literal_scheme_s(self, backend, scheme):
        n, steps = 3001, 90  # Enough for a pilot, and the last tile is not full.
        starts = stats.gamma(2, scale=1 / 3).rvs(n, random_state=1)
        problem = sg.Problem(1.5, starts, 0.02, sg.Sampler(brownian))
        options = {"seed": 2**40 + 1, "replicate": 3, "backend": backend}
        run = sg.simulate(problem, n, steps, scheme=scheme, absorption_steps=True, **options)
        z = paths_of(brownian, n, steps, **options)
        counts, hit_steps = literal.absorbed_counts(1.5, starts, z, scheme)
        assert np.array_equal(run.absorbed, counts) and counts[-1] > 0.8 * n
        assert np.array_equal(run.absorption_steps, hit_steps)

    @pytest.mark.parametrize("sampling", ["sobol", "conditional"])
    def test_they_are_those_of_the_array(self, backend, sampling):
        problem = example(
            0.6,
            driver=sg.Sampler(cauchy),
            common=sg.Brownian(0.5),
            feedback="log",
            delay=stats.expon(scale=0.002),
        )
        options = {"seed": 1, "sampling": sampling, "backend": backend, "density_times": [0.01]}
        options["density_bins"] = np.linspace(0, 2, 9)
        run = sg.simulate(problem, 500, 30, **options)
        given = sg.simulate(replace(problem, driver=sg.Paths(paths_of(cauchy, 500, 30))), **options)
        assert np.array_equal(run.absorbed, given.absorbed) and run.final_loss > 0
        np.testing.assert_allclose(run.density.values, given.density.values, atol=1e-12)

    def test_threads_and_memory_do_not_change_them(self, cpu):
        problem = example(driver=sg.Sampler(brownian))
        parallel = example(driver=sg.Sampler(brownian, thread_safe=True))
        run = partial(sg.simulate, particles=5000, steps=60, seed=1, backend=cpu)
        expected = run(problem, threads=1).absorbed
        assert np.array_equal(run(problem, threads=3).absorbed, expected)
        assert np.array_equal(run(parallel, threads=3).absorbed, expected)
        assert np.array_equal(run(problem, max_memory=400_000).absorbed, expected)

    def test_replicates_that_share_a_job_keep_their_own_paths(self, gpu):
        problem = example(driver=sg.Sampler(brownian))
        on_gpu, on_host = (
            sg.replicate(problem, 3, 3001, 90, seed=1, backend=name) for name in (gpu, "numpy")
        )
        assert np.array_equal(on_gpu.absorbed, on_host.absorbed)

    def test_no_two_tiles_seeds_or_replicates_share_a_path(self):
        ends = [
            paths_of(brownian, seed=seed, replicate=replicate)[:, -1]
            for seed, replicate in [(1, 0), (1, 1), (2, 0), (2**32 + 1, 0)]
        ]
        assert len(np.unique(ends)) == 4000


def test_a_seed_keeps_its_generators():
    def first_words(rng, paths, times):
        return np.outer(rng.bit_generator.random_raw(paths) >> 40, times)

    z = paths_of(first_words, paths=2**18 + 1, steps=1, horizon=1.0, seed=7, replicate=2)
    for row, tile in [(0, 0), (2**18, 1)]:
        sequence = np.random.SeedSequence(7, spawn_key=(2**31, 2, tile))
        assert z[row, 1] == np.random.PCG64(sequence).random_raw() >> 40


class TestWork:
    @pytest.mark.parametrize(("alpha", "most"), [(0.5, 1.15), (1.5, 2.25)])
    def test_the_paths_are_made_once_or_twice_and_never_held(self, cpu, monkeypatch, alpha, most):
        n, steps, function = 40_000, 200, Counted(brownian)
        monkeypatch.setattr(tiles, "TILE_POINTS", 2**15)
        monkeypatch.setattr(sampled, "_KEPT_BYTES", 0)
        # As in a large run, no corridor across the jump fits. With this seed the pilot is so far
        # off that corridors of the usual width need four passes.
        monkeypatch.setattr(record_budget, "_LEAST_SAMPLED_MEMORY", 7 * 10**6)
        problem = example(alpha, driver=sg.Sampler(function))
        sg.simulate(problem, 100, steps, backend=cpu)  # The law's table is built here.
        tracemalloc.start()
        sg.simulate(problem, n, steps, seed=2, backend=cpu)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert n <= function.paths <= most * n
        assert peak < 8 * n * steps / 10

    @pytest.mark.usefixtures("small_tiles")
    @pytest.mark.parametrize("thread_safe", [False, True])
    def test_calls_take_turns_unless_the_function_is_thread_safe(self, cpu, thread_safe):
        inside, crowds = set(), []

        def slow(rng, paths, times):
            inside.add(threading.get_ident())
            time.sleep(0.005)
            crowds.append(len(inside))
            inside.remove(threading.get_ident())
            return brownian(rng, paths, times)

        problem = example(driver=sg.Sampler(slow, thread_safe=thread_safe))
        sg.simulate(problem, 2000, 20, seed=1, threads=3, backend=cpu)
        assert (max(crowds) > 1) == thread_safe

    def test_one_thread_is_the_caller_s(self):
        callers = set()

        def noting(rng, paths, times):
            callers.add(threading.get_ident())
            return brownian(rng, paths, times)

        sg.replicate(example(0.5, driver=sg.Sampler(noting)), 3, 100, 20, threads=1)
        assert callers == {threading.get_ident()}

    def test_the_function_sees_only_the_run_s_grid(self):
        def strict(rng, paths, times):
            assert type(paths) is int and np.array_equal(times, np.linspace(0, 0.02, 21))
            z = brownian(rng, paths, times)
            times[:] = np.nan
            return z

        trough = lambda t: -0.3 * np.exp(-(((t - 0.0105) / 1e-4) ** 2))  # noqa: E731
        with pytest.warns(UserWarning, match="trough"):
            sg.simulate(example(0.5, driver=sg.Sampler(strict), common=trough), 500, 20, seed=1)


class TestWhatItReturns:
    @pytest.mark.parametrize(
        "convert",
        [np.ndarray.tolist, np.asfortranarray, np.float32, lambda z: z.astype(">i4")],
        ids=["list", "fortran", "float32", "integers"],
    )
    def test_any_kind_of_array(self, convert):
        def walk(rng, paths, times):
            return from_steps(rng.integers(-1, 2, (paths, len(times) - 1)))

        converted = run_of(lambda *arguments: convert(walk(*arguments)))
        assert np.array_equal(converted.absorbed, run_of(walk).absorbed)

    def test_an_array_on_the_gpu(self, gpu):
        import cupy

        run = run_of(lambda *arguments: cupy.asarray(brownian(*arguments)), backend=gpu)
        assert np.array_equal(run.absorbed, run_of(brownian, backend="numpy").absorbed)

    def test_a_buffer_that_it_reuses(self, monkeypatch):
        monkeypatch.setattr(tiles, "TILE_POINTS", 3000)
        buffer = np.empty((300, 21))

        def reusing(rng, paths, times):
            buffer[:paths] = brownian(rng, paths, times)
            return buffer[:paths]

        run = run_of(reusing, 20_000, threads=3)
        assert np.array_equal(run.absorbed, run_of(brownian, 20_000).absorbed)

    def test_a_driver_without_noise(self):
        problem = sg.Problem(0, 0.55, 1.0, sg.Sampler(lambda rng, n, t: np.tile(-t, (n, 1))))
        assert sg.simulate(problem, 10, 10).loss.tolist() == [0] * 6 + [1] * 5


def spoilt(column, value):
    def function(rng, paths, times):
        z = brownian(rng, paths, times)
        z[2, column] = value
        return z

    return function


class TestRefusals:
    @pytest.mark.parametrize(
        ("function", "message"),
        [
            (lambda *a: brownian(*a)[:, 1:], r"= \(256, 21\), got \(256, 20\): put a column"),
            (lambda *a: brownian(*a).T, "transpose"),
            (lambda *a: brownian(*a)[0], r"got \(21,\): return one row"),
            (lambda *a: None, "got None"),
            (lambda *a: (brownian(*a), a[2]), "got a tuple of 2: return only"),
            (lambda *a: brownian(*a) + 0j, "real numbers"),
            (spoilt(5, np.nan), r"Sampler\(function\) must be finite, got NaN in row 2 at step 5"),
            (spoilt(20, -np.inf), "got -inf in row 2 at step 20"),
            (spoilt(0, 0.25), "start at Z_0 = 0, got 0.25 in row 2"),
            (lambda rng, *a: brownian(np.random, *a), "called again.*np.random"),
            (lambda rng, *a: brownian(np.random.default_rng(1), *a), "set no seed of your own"),
        ],
    )
    def test_a_wrong_function(self, function, message):
        for use in (run_of, paths_of):
            with pytest.raises(sg.ParameterError, match=message):
                use(function)

    def test_faults_that_the_trial_sample_does_not_meet(self, backend):
        def rarely_wrong(fault, rng, paths, times):
            z = brownian(rng, paths, times)
            z[900:, -1] += fault()
            return z

        with pytest.raises(sg.ParameterError, match="called again"):
            run_of(partial(rarely_wrong, np.random.random), backend=backend)
        with pytest.raises(sg.ParameterError, match="NaN in row 900"):
            run_of(partial(rarely_wrong, lambda: np.nan), backend=backend)

    @pytest.mark.usefixtures("small_tiles")
    def test_a_tile_that_changes_in_a_later_pass(self):
        function = Counted(brownian)

        def drifting(rng, paths, times):
            return function(rng, paths, times) * (1 if function.paths < 3000 else 2)

        with pytest.raises(sg.ParameterError, match="called again"):
            run_of(drifting, 2000, density_times=[0.01], threads=1)

    @pytest.mark.usefixtures("small_tiles")
    @pytest.mark.parametrize("calls", [2, 6])
    def test_a_state_that_changes_once(self, calls):
        count = itertools.count()

        def switching(rng, paths, times):
            return brownian(rng, paths, times) - times * (next(count) >= calls)

        with pytest.raises(sg.ParameterError, match="keep no state"):
            run_of(switching, 2000, threads=1)

    @pytest.mark.usefixtures("small_tiles")
    @pytest.mark.parametrize(("threads", "kind"), [(1, KeyError), (3, KeyError), (1, MemoryError)])
    def test_the_user_s_exception_keeps_its_traceback(self, threads, kind):
        function = Counted(brownian)

        def failing(rng, paths, times):
            if function.paths >= 2000:
                raise kind("rate")
            return function(rng, paths, times)

        with pytest.raises(kind, match="rate") as caught:
            run_of(failing, 5000, threads=threads)
        assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "failing"

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda p: sg.simulate(p, 10, 10, monitoring="continuous"), "needs the law"),
            (sg.solve, "needs the law.*convergence_study"),
            (lambda p: sg.donsker(p, 10), r"Sampler\(brownian\): use simulate"),
            (sg.validate, r"Sampler\(brownian\)"),
            (lambda p: sg.sweep(p, 2, 10, 10, hurst=[0.3]), "no Hurst index"),
            (lambda p: replace(p, driver=brownian), r"Sampler\(function\)"),
            (lambda p: replace(p, common=p.driver), "common"),
            (lambda p: sg.Sampler(np.zeros((2, 3))), "use Paths for an array"),
        ],
    )
    def test_what_cannot_use_a_function(self, call, message):
        with pytest.raises(sg.ParameterError, match=message):
            call(example(driver=sg.Sampler(brownian)))


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_heavy_tails_do_not_hide_a_jump(scheme):
    """The root mean square of a Cauchy step is infinite, and says nothing of a typical one."""
    problem = sg.Problem(1.5, stats.gamma(2, scale=1 / 3), 0.2, sg.Sampler(cauchy))
    run = sg.simulate(problem, 10_000, 400, seed=1, scheme=scheme)
    assert len(run.jumps) == 1 and not run.notes


def test_it_does_not_matter_how_far_an_absorbed_particle_falls():
    def with_defaults(rng, paths, times, fall):
        defaults = rng.random((paths, len(times) - 1)) < 0.5 * np.diff(times)
        return brownian(rng, paths, times) - fall * from_steps(defaults)

    drivers = (sg.Sampler(partial(with_defaults, fall=fall)) for fall in (50.0, 1e4))
    near, far = (
        sg.simulate(sg.Problem(1.8, stats.gamma(2, scale=0.5), 1.0, driver), 5000, 200, seed=1)
        for driver in drivers
    )
    assert np.array_equal(near.absorbed, far.absorbed)
    assert len(near.jumps) == 1 and (near.jumps, near.notes) == (far.jumps, far.notes)


def test_heavy_tails_do_not_stretch_the_bins_of_a_density():
    def stable(rng, paths, times):
        """The stable process of index 1/2, as the difference of two Lévy subordinators."""
        up, down = rng.standard_normal((2, paths, len(times) - 1)) ** -2.0
        return from_steps((up - down) * (np.diff(times) / 2) ** 2)

    problem = sg.Problem(0.5, stats.gamma(2, scale=0.5), 1.0, sg.Sampler(stable))
    edges = sg.simulate(problem, 500, 50, seed=1, density_times=[1]).density.edges
    assert edges[1] < 0.1 * problem.initial.mean()
