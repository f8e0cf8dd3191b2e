"""The chance of a blow-up under common noise."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import stefan_gpu as sg
from stefan_gpu._plots.figures import legend

from .common import example


def blow_ups(axes: list[Axes], steps: int, replicates: int) -> list[str]:
    """Volatilities 0.8 and 0.6. Each replicate's tree has the same common path as its particles."""
    alphas, differing = np.linspace(1.0, 2.0, 6), 0
    losses: list[Any] = []
    chances = np.empty((len(alphas), 4))
    for row, alpha in zip(chances, alphas, strict=True):
        problem = replace(example(alpha), driver=sg.Brownian(0.8), common=sg.Brownian(0.6))
        study = sg.replicate(
            problem,
            replicates,
            2**11,
            steps,
            seed=1,
            sampling="conditional",
            monitoring="continuous",
        )
        trees = [
            sg.donsker(problem, 4 * steps, seed=1, replicate=r, progress=False)
            for r in range(replicates)
        ]
        blown, found = [bool(tree.jumps) for tree in trees], study.blowup_probability
        row[:] = found.value, found.value - found.low, found.high - found.value, np.mean(blown)
        differing += int((np.isfinite(study.jump_times) != blown).sum())
        losses.append([study.final_losses, [tree.final_loss for tree in trees]])
    axes[0].errorbar(
        alphas, chances[:, 0], chances[:, 1:3].T, fmt="o-", capsize=2, label="particles"
    )
    axes[0].plot(alphas, chances[:, 3], "x", markersize=9, label="tree")
    axes[0].set(xlabel="α", ylabel="chance of a blow-up by $T$")
    legend(axes[0])
    ours, theirs = np.hstack(losses)
    axes[1].plot(theirs, ours, ".", markersize=2)
    axes[1].set(xlabel="final loss, tree", ylabel="final loss, particles")
    return [
        f"Common noise: {differing} of {len(ours)} paths differ in whether they blow up.",
        f"The final losses differ by {np.median(np.abs(ours - theirs)):.1e} in the median.",
    ]
