"""Frames, HTML and seeds, as a notebook uses them."""

import numpy as np
import pandas as pd
import pytest

import stefan_gpu as sg

from ..references import example
from ..samples import MAKERS, made


@pytest.mark.parametrize("kind", MAKERS)
def test_a_frame_is_the_table_that_is_exported(kind, tmp_path):
    result = made(kind)
    frame = result.to_frame()
    result.save(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(
        frame, pd.read_csv(tmp_path / "table.csv")[frame.columns], check_dtype=False
    )
    assert frame.attrs["horizon"] == result.problem.horizon
    if isinstance(result, sg.Report):
        assert list(frame) == list(result.table)
    else:
        assert np.array_equal(frame["time"], result.times)


def test_tables_display_with_the_user_s_text_escaped():
    def shock(t):
        return -t

    shock.__name__ = "<b>&"
    problem = example(0.5, common=shock)
    study = sg.replicate(problem, 4, 100, 8, seed=1)
    report = sg.sweep(problem, 4, 100, 8, alpha=[0.25, 0.5], seed=1)
    assert f"<td>final_loss</td><td>{float(study.final_loss):.6g}</td>" in study._repr_html_()
    assert report._repr_html_().count("<tr>") == 3
    for html in (study._repr_html_(), report._repr_html_()):
        assert "&lt;b&gt;&amp;" in html and "<b>" not in html


SEEDED = {
    "simulate": lambda seed: sg.simulate(example(0.5), 100, 8, seed=seed),
    "donsker": lambda seed: sg.donsker(example(0.5, common=sg.Brownian()), 8, seed=seed),
    "replicate": lambda seed: sg.replicate(example(0.5), 2, 100, 8, seed=seed),
    "sweep": lambda seed: sg.sweep(example(), 2, 100, 8, alpha=[0, 0.5], seed=seed),
    "validate": lambda seed: sg.validate(example(0.5), 8, 256, 32, seed=seed),
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_seed_is_drawn_from_a_generator_or_a_sequence(name):
    solve, generator, sequence = SEEDED[name], np.random.default_rng(5), np.random.SeedSequence(5)
    first = solve(generator)
    assert type(first.seed) is int and solve(generator).seed != first.seed
    assert solve(sequence).seed == solve(sequence).seed != solve(sequence.spawn(1)[0]).seed
    assert solve(first.seed).to_frame().equals(first.to_frame())
