"""A shrinking delay, whose loss approaches the minimal solution."""

from dataclasses import replace

from matplotlib.axes import Axes
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._plots.figures import legend

from .common import example


def shrinking(axes: list[Axes], means: list[float]) -> None:
    """The delay is exponential, with each of these means."""
    instant, gaps = sg.solve(example()), []
    for mean in means:
        limit = sg.solve(replace(example(), delay=stats.expon(scale=mean)), progress=False)
        axes[0].plot(limit.times, limit.loss, label=f"mean {mean:g}")
        gaps.append(instant.final_loss.value - limit.final_loss.value)
    axes[0].plot(instant.times, instant.loss, "k--", label="no delay")
    axes[0].set(xlabel="time $t$", ylabel="loss $L_t$")
    legend(axes[0])
    axes[1].loglog(means, gaps, "o-")
    axes[1].set(xlabel="mean delay", ylabel="final loss without a delay, less that with it")
