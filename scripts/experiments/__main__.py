"""Runs the experiments, and writes their figures and tables."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np
from matplotlib.axes import Axes

import stefan_gpu as sg
from stefan_gpu._plots.figures import new_figure, save_figure

from . import delay, noise, particles, rough, tree
from .common import example


@contextmanager
def _panels(path: Path, count: int) -> Iterator[list[Axes]]:
    click.echo(f"drawing {path}", err=True)
    figure, axes = new_figure(count)
    yield axes
    figure.set_figheight(4.8)  # with room for the legends
    save_figure(figure, path)


@click.command()
@click.option("--quick", is_flag=True, help="Coarse meshes and few particles, in seconds.")
@click.option("--output", type=Path, default="results", help="For the figures and tables.md.")
def main(quick: bool, output: Path) -> None:
    """Regenerates the paper's table and figures, in about twelve minutes on two cores."""
    warnings.filterwarnings("ignore", ".*too coarse")  # Such meshes are meant here.
    output.mkdir(parents=True, exist_ok=True)
    finest, n, replicates = (1600, 10**4, 2) if quick else (102_400, 10**5, 16)

    with _panels(output / "jump.png", 2) as axes:
        tree.jump(axes[0])
        particles.jump(axes[1], n)
    with _panels(output / "mesh.png", 2) as axes:
        orders = tree.mesh(axes[0], finest)
        orders |= particles.mesh(axes[1], n, min(finest, 3200), 4 * replicates)
    with _panels(output / "jump-convergence.png", 3) as axes:
        jump_orders, explicit = particles.jump_convergence(axes, 64 if quick else 2048, replicates)
    with _panels(output / "regularity.png", 2) as axes:
        orders |= jump_orders | tree.regularity(axes, finest)
    with _panels(output / "fractional.png", 2) as axes:
        across_hurst = rough.fractional(axes, *((2**8, 64) if quick else (2**12, 2048)), replicates)
    with _panels(output / "fractional-orders.png", 2) as axes:
        orders |= rough.orders(axes, *((2**9, 32) if quick else (2**13, 256)), replicates)
    with _panels(output / "common-noise.png", 2) as axes:
        agreement = noise.blow_ups(axes, *((100, 2) if quick else (800, 200)))
    with _panels(output / "delay.png", 2) as axes:
        delay.shrinking(axes, [2e-3] if quick else [2e-3, 5e-4, 1e-4, 1e-5, 1e-6])
    edges, times = np.linspace(0, 3, 241), np.linspace(0, 0.02, 201)
    sg.donsker(example(), 3200, density_times=times, density_bins=edges).plot_density(
        output / "density.png"
    )
    sg.simulate(example(), 10 * n, 3200, seed=1).plot(output / "loss.png")

    fitted = ["| experiment | fitted order |", "|---|---|"]
    fitted += [f"| {name} | {order:.2f} |" for name, order in orders.items()]
    sections = [
        tree.table_1(),
        fitted,
        [f"Largest explicit one-step loss: {explicit:.3f}"],
        across_hurst,
        agreement,
        rough.conditional_bias(4 * replicates) if not quick else [],
    ]
    text = "\n\n".join("\n".join(lines) for lines in sections)
    (output / "tables.md").write_text(text + "\n", encoding="utf-8")
    click.echo(text)


if __name__ == "__main__":
    main()
