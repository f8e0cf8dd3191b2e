"""Studies on a Dask cluster."""

import os
import signal
import socket
import threading
import time
import traceback
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ..path_functions import brownian
from ..references import example

SIZES = {"particles": 2000, "steps": 20}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_port": 0,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as opened,
    ):
        yield opened


@pytest.mark.xdist_group("dask")
class TestCluster:
    @pytest.mark.filterwarnings("ignore:the effective sample size")
    def test_it_gives_the_serial_weights_of_a_tail(self, client):
        problem, options = example(0.5, common=sg.Brownian(0.6)), {"seed": 1, "tail": 0.999} | SIZES
        study, serial = (sg.replicate(problem, 9, client=c, **options) for c in (client, None))
        assert np.array_equal(study.absorbed, serial.absorbed)
        assert np.array_equal(study.weights, serial.weights) and np.ptp(study.weights) > 1

    @pytest.mark.parametrize("kind", ["brownian", "fractional", "paths"])
    def test_it_gives_the_serial_numbers(self, client, kind):
        z = sg.sample_paths(sg.Brownian(), paths=9 * 2000, steps=20, horizon=0.02, seed=1)
        drivers = {"brownian": sg.Brownian(), "fractional": sg.FractionalBrownian(0.4)}
        problem = example(driver=drivers.get(kind) or sg.Paths(z))
        study = sg.replicate(problem, 9, seed=1, client=client, **SIZES)
        assert np.array_equal(
            study.absorbed, sg.replicate(problem, 9, seed=1, threads=1, **SIZES).absorbed
        )

    @pytest.mark.parametrize(
        "initial", [0.2, [0.1, 0.2, 0.7], example().initial], ids=["point", "samples", "law"]
    )
    def test_conditional_sampling(self, client, initial):
        options = {"seed": 1, "sampling": "conditional", "particles": 64, "steps": 100}
        shared, own = (
            sg.replicate(example(initial=initial), 3, client=c, **options) for c in (client, None)
        )
        assert np.array_equal(shared.absorbed, own.absorbed)

    def test_a_sampler_gives_the_serial_numbers(self, client):
        volatility = 0.9
        problem = example(driver=sg.Sampler(lambda *arguments: brownian(*arguments, volatility)))
        options = {"particles": 500, "steps": [4, 8, 16], "seed": 1}
        with warnings.catch_warnings(action="ignore"):  # that the grids are coarse
            shared, own = (
                sg.convergence_study(problem, 3, client=c, **options) for c in (client, None)
            )
        assert shared.to_frame().equals(own.to_frame())

    def test_a_sampler_that_goes_wrong_on_a_worker(self, client):
        here, lock = os.getpid(), threading.Lock()

        def failing(*arguments):
            return brownian(*arguments) if os.getpid() == here else {}["rate"]

        def differing(*arguments):
            return brownian(*arguments, 1.0 if os.getpid() == here else 1.01)

        def locking(*arguments):
            with lock:
                return brownian(*arguments)

        def study(function):
            sg.replicate(example(driver=sg.Sampler(function)), 2, client=client, **SIZES)

        with pytest.raises(KeyError, match="rate") as caught:
            study(failing)
        assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "failing"
        with pytest.raises(sg.ParameterError, match="other paths on a worker"):
            study(differing)
        with pytest.raises(sg.ParameterError, match="cannot be sent to the cluster"):
            study(locking)

    def test_feedback_and_solve(self, client):
        felt = example(0.4, feedback=lambda loss: loss + loss**2, delay=stats.expon(scale=0.002))
        shared, own = (
            sg.solve(felt, 0.01, method="particles", seed=1, client=c) for c in (client, None)
        )
        assert shared.final_loss == own.final_loss

    def test_a_threshold_keeps_its_side(self, client):
        start = np.r_[-1, np.full(9, 0.5)]
        for feedback, right in ((lambda x: 1.0 * (x > 0.1), 0.1), (lambda x: 1.0 * (x >= 0.1), 1)):
            problem = sg.Problem(1, start, 1e-6, feedback=feedback)
            study = sg.replicate(problem, 2, steps=4, client=client)
            assert study.final_losses.tolist() == [right, right]

    @pytest.mark.parametrize("has_folder", [False, True])
    def test_a_client_may_close_between_two_batches(self, client, tmp_path, has_folder):
        own = type(client)(client.scheduler.address, set_as_default=False)
        options = SIZES | {"seed": 1, "folder": tmp_path if has_folder else None}
        with pytest.raises(sg.BackendError, match="the Dask client is closed") as caught:
            sg.replicate(
                example(), 32, client=own, progress=lambda done: done and own.close(), **options
            )
        if not has_folder:
            assert "Nothing is saved: pass folder=" in str(caught.value)
            return
        saved = sum(len(np.load(file)["absorbed"]) for file in tmp_path.glob("replicates-*"))
        assert 0 < saved < 32 and f"saved {saved} replicates in {tmp_path}" in str(caught.value)
        resumed = sg.replicate(example(), 32, client=client, **options)
        assert np.array_equal(
            resumed.absorbed, sg.replicate(example(), 32, seed=1, **SIZES).absorbed
        )

    def test_an_error_of_the_caller_is_not_blamed_on_the_cluster(self, client):
        with pytest.raises(ZeroDivisionError):
            sg.replicate(example(), 8, client=client, progress=lambda done: done and 1 / 0, **SIZES)

    def test_laws_that_pickle_cannot_send(self, client):
        class Local(stats.rv_continuous):
            def _cdf(self, x):
                return x**2

        for law in (Local(a=0, b=1)(), stats.make_distribution(stats.gamma)(a=2)):
            shared, own = (
                sg.replicate(example(initial=law), 3, seed=1, client=c, **SIZES)
                for c in (client, None)
            )
            assert np.array_equal(shared.absorbed, own.absorbed)

    def test_a_study_without_workers_says_so_and_goes_on(self, client, monkeypatch):
        monkeypatch.setattr("stefan_gpu._studies.workers.cluster._POLL", 0.02)
        said = []

        def hear(message, **how):
            said.append(message)
            client.cluster.scale(2)

        monkeypatch.setattr(
            "stefan_gpu._studies.workers.cluster.warnings", SimpleNamespace(warn=hear)
        )
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.02)
        assert sg.replicate(example(), 3, client=client, **SIZES).replicates == 3
        assert len(said) == 1 and "no workers" in said[0]
        client.wait_for_workers(2)

    def test_the_command_takes_an_address(self, client, cli):
        line = "sweep --alpha 1,2 --replicates 4 --particles 500 --steps 20 --seed 1 --json"
        assert cli(line, "--scheduler", client.scheduler.address) == cli(line)

    def test_a_worker_s_error_keeps_its_type(self, client):
        with pytest.raises(sg.ResourceError, match="max_memory"):
            sg.replicate(example(), 2, client=client, max_memory=1, **SIZES)

    def test_a_worker_may_die(self, client):
        victims = list(client.run(os.getpid).values())

        def kill_one(share):
            if len(victims) == 2:
                assert share < 0.5
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        options = {"particles": 30_000, "steps": 64, "seed": 1}
        study = sg.replicate(example(), 64, client=client, progress=kill_one, **options)
        assert len(victims) == 1
        assert np.array_equal(study.absorbed, sg.replicate(example(), 64, **options).absorbed)


def test_a_scheduler_that_stops_waiting_for_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    if not hasattr(distributed.scheduler, "NoWorkerError"):
        pytest.skip("this Dask shuts its scheduler down in that case")
    import dask

    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "100ms"}),
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        pytest.raises(sg.BackendError, match=r"NoWorkerError.*start some workers.*saved 0"),
    ):
        sg.replicate(example(), 2, seed=1, client=client, folder=tmp_path, **SIZES)
    assert sg.replicate(example(), 2, folder=tmp_path, **SIZES).seed == 1


def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("stefan_gpu._studies.workers.cluster._PATIENCE", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        status, _, err = cli("study --scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert status == 3
    assert err.startswith("error: no Dask scheduler answers")
