"""The experiments on the Donsker tree."""

import numpy as np
from matplotlib.axes import Axes

import stefan_gpu as sg

from .common import Orders, doublings, draw_errors, draw_jump, example

PUBLISHED = {
    0.5: ([1.0200, 1.0150, 1.0125, 1.0088, 1.0063, 1.0047], [2, 2, 2, 2, 2, 2]),
    1.5: ([1.2800, 1.1800, 1.1175, 1.0775, 1.0513, 1.0341], [16, 18, 20, 20, 22, 23]),
}


def table_1() -> list[str]:
    steps = doublings(100, 3200)
    lines = [f"| α | iterations | {' | '.join(f'N = {n}' for n in steps)} |", "|---" * 8 + "|"]
    for alpha, (means, maxima) in PUBLISHED.items():
        counts = [sg.donsker(example(alpha), n).iterations for n in steps]
        rows = {
            "mean": [f"{found.mean():.4f}" for found in counts],
            "mean, paper": [f"{mean:.4f}" for mean in means],
            "max": [str(found.max()) for found in counts],
            "max, paper": [str(most) for most in maxima],
        }
        lines += [f"| {alpha} | {name} | {' | '.join(cells)} |" for name, cells in rows.items()]
    return lines


def jump(ax: Axes) -> None:
    for i, steps in enumerate((100, 400, 1600)):
        for scheme in ("implicit", "explicit"):
            draw_jump(ax, sg.donsker(example(), steps, scheme=scheme), f"C{i}")
    ax.set_title("Donsker tree")


def _convergence(ax: Axes, title: str, problems: dict[str, sg.Problem], finest: int) -> Orders:
    """The paper's error estimator, with its masses from the density and ours from the CDF."""
    steps, orders = doublings(100, finest), {}
    for masses, style in (("density", "-"), ("cdf", ":")):
        for i, (name, problem) in enumerate(problems.items()):
            finals = [
                sg.donsker(problem, n, masses=masses, progress=False).final_loss for n in steps
            ]
            orders[f"{title}, {name}, masses={masses}"] = draw_errors(
                ax, steps[1:], 2 * np.diff(finals), f"{name}, {masses}", color=f"C{i}", ls=style
            )
    ax.set(title=title, ylabel=r"$2\,|L_T^h - L_T^{2h}|$")
    return orders


def mesh(ax: Axes, finest: int) -> Orders:
    return _convergence(ax, "tree", {f"α = {a}": example(a) for a in (0.5, 1.5)}, finest)


def regularity(axes: list[Axes], finest: int) -> Orders:
    shapes = {f"shape {shape}": example(1.5, shape) for shape in (2, 1.5, 1.25)}
    critical = {f"a = {a}": sg.Problem(1, sg.PolynomialDensity(1, 0.1, a), 1e-4) for a in (1, 2, 4)}
    orders = _convergence(axes[0], "tree, Gamma laws", shapes, finest)
    return orders | _convergence(axes[1], "tree, 1 − 0.1 xᵃ", critical, finest)
