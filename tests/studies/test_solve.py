"""The limit in one call."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._studies.opinions import integral_critical_alpha

from ..references import example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"common": sg.Brownian()}, {}, "no single limit: use replicate"),
        ({"driver": sg.Paths(np.zeros((2, 3)))}, {}, "use simulate or replicate"),
        ({"driver": sg.FractionalBrownian(0.3)}, {"method": "integral"}, "method='particles'"),
        (
            {"driver": sg.FractionalBrownian(0.3)},
            {"density_times": 0.01},
            "needs method='integral'",
        ),
        ({}, {"steps": 100}, "unknown option 'steps'"),
        ({}, {"tolerance": 0}, "tolerance must be greater than 0"),
        ({}, {"backend": "gpu"}, "backend must be one of"),
    ],
)
def test_what_has_no_limit_is_refused(changes, options, message):
    with pytest.raises(sg.ParameterError, match=message):
        sg.solve(example(**changes), **options)


@pytest.mark.parametrize("name", ["backend", "folder", "client"])
def test_the_integral_method_warns_of_what_it_ignores(tmp_path, name):
    value = {"backend": "cuda", "folder": tmp_path / "unused", "client": object()}[name]
    with pytest.warns(UserWarning, match=f"^{name}.* has no effect on method='integral'"):
        limit = sg.solve(example(0.5), **{name: value})
    assert limit.converged and not any(tmp_path.iterdir())


@pytest.mark.parametrize("bins", [8, [0.0, 0.5, 2.0]])
def test_the_options_repeat_the_density(tmp_path, bins):
    sg.solve(example(0.5), density_times=0.01, density_bins=bins).save(tmp_path / "limit.npz")
    limit = sg.load(tmp_path / "limit.npz")
    again = sg.solve(limit.problem, **limit.options)
    assert np.array_equal(again.density.values, limit.density.values)


def test_the_largest_budget_is_no_limit():
    assert sg.solve(example(0.5), budget=1e308).converged


def test_the_integral_alpha_of_a_square_root_feedback():
    """Near 0 the law's CDF is 4.5 x², so the loss l sets off 4.5 α² l."""
    found = integral_critical_alpha(example(feedback=np.sqrt), guess=0.45, resolution=1e-3)
    assert holds(found, 4.5**-0.5) and found.high - found.low < 2e-3


def test_positions_are_their_empirical_law():
    limit = sg.solve(sg.Problem(0, [0.5, 1.0, 1.0], 1))
    assert "empirical law" in limit.notes[0]
    assert holds(limit.final_loss, np.mean(2 * stats.norm.cdf([-0.5, -1, -1])))


def test_a_limit_is_a_result_like_the_others(tmp_path):
    wavy = example(common=lambda t: 0.03 * np.sin(300 * t))
    limit = sg.solve(wavy, density_times=[0.005, 0.02], density_bins=32)
    assert "0.93457259" in str(limit) and "jump_time" in limit._repr_html_()
    assert list(limit.to_frame())[2:6] == ["loss", "low", "high", "boundary"]
    for name in ("a.npz", "a.csv", "a.json"):
        limit.save(tmp_path / name)
    limit.plot(tmp_path / "a.png")
    limit.plot_density(tmp_path / "b.png")
    loaded = sg.load(tmp_path / "a.npz")
    assert str(loaded) == str(limit) and np.array_equal(loaded.high, limit.high)
    assert np.array_equal(loaded.density.values, limit.density.values)
    assert holds(sg.solve(loaded.problem, **loaded.options).final_loss, limit.final_loss.value)
    assert json.loads((tmp_path / "a.json").read_text())["converged"] is True


def test_the_command(cli, cpu):
    found = json.loads(cli("solve --json --output a.npz")[1])
    assert found["final_loss"]["low"] < 0.9320073 < found["final_loss"]["high"]
    assert found["jumps"][0]["time"]["value"] == pytest.approx(0.0093439, abs=1e-7)
    assert cli("plot a.npz")[0] == 0
    for flags in ("--method particles", "--hurst 0.7", "--hurst 0.7 --method bisection"):
        assert "particles, within" in cli(f"solve --alpha 0.5 --seed 1 {flags}")[1]
    assert cli("solve --common-volatility 1")[0] == 2


def test_a_variance_study_measures_bias_against_it():
    problem, limit = example(0.5), sg.solve(example(0.5))
    options = {"sampling": "sobol", "seed": 1}
    report = sg.variance_study(problem, 40, 4096, 100, reference=limit, **options)
    table = report.table
    assert table["bias_low"][0] < 0.06834 - 0.075642 < table["bias_high"][0]
    spread = table["variance"] * 39 / 40
    assert table["rmse"] == pytest.approx(np.sqrt(table["bias"] ** 2 + spread))
    assert sg.variance_study(problem, **report.options).table["bias"] == table["bias"]
    with pytest.raises(sg.ParameterError, match="reference is the limit of"):
        sg.variance_study(replace(problem, alpha=0.6), 4, 64, 8, reference=limit)


def test_it_is_a_third_opinion(cpu):
    check = sg.validate(example(), 8, 4096, 400, seed=1)
    assert check.table["integral_value"][:2] == pytest.approx([0.9320073, 0.0093439], abs=1e-7)
    point = sg.Problem(0.4, 0.2, 0.1)
    with pytest.warns(UserWarning, match="too coarse"):
        found = sg.critical_alpha(point, 2, 4096, 100, resolution=0.004, seed=1)
    assert 0.382 < found.estimates["integral_alpha"].value < 0.385


def test_a_printed_study_names_it():
    assert "sampling error alone: solve" in str(sg.replicate(example(0.5), 2, 100, 10, seed=1))
