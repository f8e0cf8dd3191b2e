"""The commands, when all goes well."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._base import progress
from stefan_gpu._cli import values

from ..references import example


def test_without_options_it_runs_the_paper_s_example(cli):
    status, out, err = cli("simulate --plot loss.png")
    lines = {line[:10].strip(): line[12:] for line in out.splitlines()}
    run = sg.simulate(example(), 10**6, 3200, seed=int(lines["seed"]))
    assert (status, err, lines["backend"]) == (0, "saved loss.png\n", run.backend)
    assert float(lines["final loss"]) == run.final_loss
    assert lines["jump"].startswith(f"time {run.jumps[0].time:.6g}, size {run.jumps[0].size:.6g}")


@pytest.mark.parametrize(
    ("flags", "problem", "options"),
    [
        ("--alpha 1/2 --drift -1e-1 --volatility 2", example(0.5, driver=sg.Brownian(2, -0.1)), {}),
        (
            "--hurst 0.3 --scheme EXPLICIT",
            example(driver=sg.FractionalBrownian(0.3)),
            {"scheme": "explicit"},
        ),
        (
            "--initial Uniform:0,2 --horizon .1",
            example(initial=stats.uniform(0, 2), horizon=0.1),
            {},
        ),
        ("--initial point:1/4 --replicate 2", example(initial=0.25), {"replicate": 2}),
        ("--initial polynomial:0.1,a=2", example(initial=sg.PolynomialDensity(1.5, 0.1, 2)), {}),
        (
            "--sampling sobol --monitoring continuous --no-prune --threads 1 --max-memory 1GiB",
            example(),
            {"sampling": "sobol", "monitoring": "continuous"},
        ),
    ],
)
def test_flags_mean_what_the_arguments_do(cli, flags, problem, options):
    _, out, _ = cli(
        f"simulate --particles 2e3 --steps 1_00 --seed 5 --json --output run.npz {flags}"
    )
    run, printed = sg.simulate(problem, 2000, 100, seed=5, **options), json.loads(out)
    assert np.array_equal(sg.load("run.npz").absorbed, run.absorbed)
    assert (printed["final_loss"], printed["seed"]) == (run.final_loss, 5)
    assert [sg.Jump(**jump) for jump in printed["jumps"]] == list(run.jumps)


def test_paths_give_the_sizes(cli):
    z = sg.sample_paths(sg.Brownian(), paths=640, steps=12, horizon=0.02, seed=1)
    np.save("z.npy", z)
    printed = json.loads(cli("simulate --paths z.npy --seed 1 --json")[1])
    assert (printed["particles"], printed["steps"]) == (640, 12)
    assert printed["final_loss"] == sg.simulate(example(driver=sg.Paths(z)), seed=1).final_loss
    assert json.loads(cli("study --paths z.npy --replicates 4 --json")[1])["particles"] == 160


def test_the_tree_command(cli):
    status, out, _ = cli("donsker --steps 100 --alpha 0.5 --density-plot u.png --output tree.npz")
    assert status == 0 and "mean 1.0200, max 2" in out
    assert len(sg.load("tree.npz").density.times) == 101
    assert cli("plot tree.npz --density --output u.svg")[0] == 0


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("study --particles 200 --steps 8", "blowup probability"),
        ("variance --particles 100,200 --steps 8 --sampling iid,SOBOL", "slope_sobol"),
        ("convergence --particles 200 --steps 4,8,16", "limit"),
        ("sweep --particles 200 --steps 8 --hurst 0.3:0.7:3", "hurst"),
        ("critical-alpha --particles 200 --steps 8 --resolution 0.2", "critical_alpha"),
    ],
)
def test_studies_print_save_and_plot(cli, tmp_path, line, shown):
    files = "--folder kept --output kept/a.csv --output a.json --plot a.pdf"
    status, out, _ = cli(f"{line} --replicates 4 {files}")
    assert status == 0 and shown in out
    assert str(json.loads((tmp_path / "a.json").read_text())["seed"]) in out
    assert (tmp_path / "kept" / "a.csv").exists() and (tmp_path / "a.pdf").exists()


def test_typed_numbers():
    assert {values.count(text) for text in ("1e6", "1_000_000", "1000000.0", "10^6")} == {10**6}
    assert values.count("18446744073709551615") == 2**64 - 1
    assert (values.real("1/3"), values.real("-2.5e-1"), values.size("1.5kB")) == (
        1 / 3,
        -0.25,
        1500,
    )
    assert values.reals("0.1:0.5:5") == [0.1, 0.2, 0.3, 0.4, 0.5]


def test_a_long_run_shows_progress_on_stderr(cli, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    _, out, err = cli("simulate --particles 1000 --json --progress")
    assert "100%" in err and json.loads(out)["particles"] == 1000
    assert cli("simulate --particles 1000")[2] == ""


def test_doctor(cli):
    report = json.loads(cli("doctor --json")[1])
    assert report["auto"] == next(name for name, it in report["backends"].items() if it["works"])
    assert report["backends"]["numpy"]["works"]
    assert all(entry["detail"] for entry in report["backends"].values())


LOADED = """
import sys
from stefan_gpu._cli import run
run(["--help"]), run(["study", "--help"]), run(["simulate", "--particles", "1e12"])
print("loaded:", {"scipy", "matplotlib", "cupy"} & set(sys.modules))
"""


def test_help_and_refusals_import_nothing_heavy():
    done = subprocess.run([sys.executable, "-c", LOADED], capture_output=True, text=True)
    assert done.stdout.endswith("loaded: set()\n") and "--tolerance" in done.stdout
