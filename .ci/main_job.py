"""What a user does first, for an installation that has none of the test tools."""

import subprocess
import sys

import distributed
import numpy as np
from scipy import stats

import stefan_gpu as sg

if __name__ == "__main__":
    command = "simulate --backend cpu --seed 1 --particles 1e5 --output run.npz --plot loss.png"
    subprocess.run([sys.executable, "-m", "stefan_gpu", *command.split()], check=True)
    problem = sg.Problem(1.5, stats.gamma(2, scale=1 / 3), 0.02)
    saved = sg.load("run.npz")
    assert len(saved.jumps) == 1
    assert np.array_equal(saved.loss, sg.simulate(problem, **saved.options, backend="numpy").loss)

    positions = problem.initial.ppf(np.linspace(0, 0.99, 500))
    np.savetxt("positions.csv", positions, header="distance")
    assert np.array_equal(sg.read_initial("positions.csv", column="distance"), positions)
    assert len(saved.to_frame()) == len(saved.times)

    study = {"replicates": 4, "particles": 2000, "steps": 20, "seed": 1, "backend": "cpu"}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        shared = sg.replicate(problem, client=client, **study)
    assert np.array_equal(shared.absorbed, sg.replicate(problem, **study).absorbed)
