"""The experiments on the particle schemes."""

import numpy as np
from matplotlib.axes import Axes

import stefan_gpu as sg
from stefan_gpu._plots.figures import legend, log_axis

from .common import Orders, doublings, draw_errors, draw_jump, example

SCHEMES = ("implicit", "explicit")


def jump(ax: Axes, particles: int) -> None:
    for i, steps in enumerate((100, 400, 1600)):
        for scheme in SCHEMES:
            draw_jump(ax, sg.simulate(example(), particles, steps, seed=1, scheme=scheme), f"C{i}")
    ax.set_title(f"{particles:,} particles")


def mesh(ax: Axes, particles: int, finest: int, replicates: int) -> Orders:
    steps, orders = doublings(50, finest), {}
    variants = {
        "implicit": ("implicit", "grid"),
        "explicit": ("explicit", "grid"),
        "implicit, continuous": ("implicit", "continuous"),
    }
    for name, (scheme, monitoring) in variants.items():
        report = sg.convergence_study(
            example(), replicates, particles, steps, seed=1, scheme=scheme, monitoring=monitoring
        )
        changes = 2 * report.table["change"][1:]
        orders[f"particles, {name}"] = draw_errors(ax, steps[1:], changes, name)
    ax.set(title="particles, α = 1.5", ylabel=r"$2\,|L_T^\Delta - L_T^{2\Delta}|$")
    return orders


def jump_convergence(axes: list[Axes], finest: int, replicates: int) -> tuple[Orders, float]:
    """The jump is the largest one-step loss, as in the paper. Also gives the explicit size."""
    steps, orders = doublings(2, finest), {}
    for scheme in SCHEMES:
        times, sizes = np.empty((2, len(steps), replicates))
        for i, n in enumerate(steps):
            study = sg.replicate(example(), replicates, 2000 * n, n, seed=1, scheme=scheme)
            rises = np.diff(study.losses)
            times[i], sizes[i] = study.times[1 + rises.argmax(axis=1)], rises.max(axis=1)
        for ax, name, values in zip(axes, ("time", "size"), (times, sizes), strict=False):
            errors = 4 * np.abs(np.diff(values, axis=0)).mean(axis=1)
            # On the coarser half of the meshes the explicit scheme barely reaches its jump.
            orders[f"jump {name}, {scheme}"] = draw_errors(ax, steps[1:], errors, scheme, 0.5)
        axes[2].plot(steps, sizes.mean(axis=1), "o-", markersize=4, label=scheme)
    axes[0].set(title="jump time", ylabel=r"$4\,|t_*^\Delta - t_*^{2\Delta}|$")
    axes[1].set(title="jump size", ylabel=r"$4\,|J^\Delta - J^{2\Delta}|$")
    axes[2].axhline(0.91429 - 0.133, color="0.4", ls=":", label="continuous time")
    axes[2].set(title="largest one-step loss", xlabel="steps $N$", ylabel=r"$J^\Delta$")
    legend(axes[2])
    log_axis(axes[2], steps)
    return orders, float(sizes[-1].mean())
