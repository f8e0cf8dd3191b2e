"""Bad input gets one line from the command."""

import pytest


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
    monkeypatch.setattr(
        "stefan_gpu._solvers.particles.solver.march", lambda *arguments: pytest.fail("it ran")
    )
    status, out, err = cli(line)
    assert (status in (2, 3), out, err.count("\n")) == (True, "", 1)
    assert err.startswith("error: ") and named in err
    assert list(tmp_path.iterdir()) == []
