"""Pictures of results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import stefan_gpu as sg

from ..references import example
from ..samples import DATA, MAKERS, made


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_plots(tmp_path, kind):
    figure = made(kind).plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert all(ax.lines and ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


def test_a_long_curve_is_thinned_but_keeps_its_jump():
    run = sg.simulate(example(), 2000, 2**17, seed=1)
    times, loss = run.plot().axes[0].lines[0].get_data()
    assert len(times) < 15_000
    assert (times[np.diff(loss).argmax() + 1], np.diff(loss).max()) == (
        run.jumps[0].time,
        np.diff(run.loss).max(),
    )


def test_the_density_picture_has_the_front():
    profiles, field, _ = made("run").plot_density().axes
    assert len(profiles.patches) == 2
    assert np.array_equal(field.lines[0].get_ydata(), made("run").boundary)


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_the_plot_command_overlays(cli, name, start):
    files = [str(DATA / "format-1" / part) for part in ("run.npz", "tree.npz", "folder")]
    assert cli(f"plot --output {name} --label $_$ --label _b --label c", *files)[0] == 0
    assert Path(name).read_bytes().startswith(start)
    assert "cannot overlay" in cli("plot", files[0], str(DATA / "format-1" / "sweep.npz"))[2]


def test_common_noise_shows_a_fan_beside_a_histogram():
    study = sg.replicate(example(common=sg.Brownian(0.6)), 30, 500, 100, seed=1)
    fan, histogram = study.plot().axes
    assert len(fan.lines) == 31 and sum(bar.get_width() for bar in histogram.patches) == 30
    assert histogram.lines[1].get_ydata()[0] == study.expected_shortfall().value


@pytest.mark.parametrize("kind", MAKERS)
def test_labels_and_line_keywords_with_the_legend_off_the_data(kind):
    figure = made(kind).plot(label="mine", c="green", lw=3)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert (ax.lines[0].get_color(), ax.lines[0].get_linewidth()) == ("green", 3)
    assert ax.get_legend().get_texts()[0].get_text().startswith("mine")
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0
    assert figure.bbox.containsx(box.x0)


def test_pyplot_knows_a_figure_unless_it_was_saved(tmp_path):
    made("run").plot(tmp_path / "a.png")
    made("run").plot_density(tmp_path / "b.png")
    assert plt.get_fignums() == []
    assert made("run").plot() is plt.gcf() and made("run").plot_density() is plt.gcf()


def test_given_axes():
    figure, axes = plt.subplots(1, 3)
    assert made("run").plot_density(ax=axes[:2]) is made("tree").plot_density(ax=axes[2]) is figure
    assert [len(ax.patches) for ax in axes] == [2, 0, 2] and axes[1].collections
    with pytest.raises(sg.ParameterError, match="2 at most"):
        made("run").plot_density(ax=axes)
    with pytest.raises(sg.ParameterError, match=r"line keywords.*colour"):
        made("run").plot(colour="red")
