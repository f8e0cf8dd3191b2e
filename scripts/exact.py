"""Families of random problems whose answers are known exactly.

No answer here comes from a solver of this package. Each family draws a problem with a standard
Brownian driver, derives its answer, and then changes the units of length and time by up to four
orders of magnitude each, which leaves the loss as it is. The tests and `scripts/coverage.py` count
how often the intervals of `solve` hold these answers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import integrate, optimize, special, stats

import stefan_gpu as sg
from stefan_gpu._base.types import Floats

# The normal law has less than 1e-23 of its mass beyond so many standard deviations. A feature of
# the initial law that is this far from the barrier does not change the answer.
OUT_OF_REACH = 10.0


class ExactJump(NamedTuple):
    """The time of a jump, and its size in units of loss."""

    time: float
    size: float


@dataclass(frozen=True)
class Case:
    """A problem with its exact answer, which is good to about eleven digits."""

    problem: sg.Problem
    final_loss: float
    text: str  # the parameters that were drawn
    curve: Callable[[Floats], Floats] | None = None  # the loss at any times, where that is known
    jumps: tuple[ExactJump, ...] = ()  # all of the problem's jumps


class Units(NamedTuple):
    """The length and the time that stand for 1 in a family's formulas."""

    length: float
    time: float

    def driver(self, drift: float = 0.0) -> sg.Brownian:
        """Standard Brownian motion with a drift, in these units."""
        return sg.Brownian(self.length / math.sqrt(self.time), drift * self.length / self.time)

    def path(self, function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """A common path in these units."""
        return lambda times: self.length * function(np.asarray(times, float) / self.time)

    def case(
        self,
        problem: sg.Problem,
        curve: Callable[[Floats], Floats],
        text: str,
        jumps: tuple[ExactJump, ...] = (),
    ) -> Case:
        """The case of a problem in these units, whose `curve` takes the formulas' own time."""

        def loss(times: Floats) -> Floats:
            return curve(np.asarray(times, float) / self.time)

        final_loss = float(loss(np.array([problem.horizon]))[0])
        return Case(problem, final_loss, f"{text} {self}", loss, jumps)


def log_uniform(random: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform, rounded to three digits so that it is easy to quote."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def random_units(random: Generator) -> Units:
    """Draws the units. That of time is a power of two, so that a shock's time stays exact."""
    return Units(log_uniform(random, 1e-4, 1e4), 2.0 ** int(random.integers(-13, 14)))


def first_passage(start: Any, drift: float, time: Any) -> Any:
    """The probability that start + drift * t + B_t has reached 0 by `time`, for start > 0."""
    time = np.maximum(time, 1e-300)
    deviation = np.sqrt(time)
    ends_below = special.ndtr(-(start + drift * time) / deviation)
    log_comes_back = special.log_ndtr((drift * time - start) / deviation) - 2 * drift * start
    return ends_below + np.exp(log_comes_back)


def neumann_speed(gain: float) -> float:
    """The β of Λ_t = β √t, for a flat density c with αc = `gain` < 1.

    It solves αc = β (1 - Φ(β)) / φ(β).
    """

    def excess(speed: float) -> float:
        return float(speed * math.sqrt(math.pi / 2) * special.erfcx(speed / math.sqrt(2)) - gain)

    return float(optimize.brentq(excess, 0.0, 100.0, xtol=1e-16))


def point(random: Generator) -> Case:
    """One starting point and no feedback, with a drift of either sign or none."""
    units, horizon = random_units(random), log_uniform(random, 0.05, 1e8)
    drift = log_uniform(random, 0.01, 10) * int(random.choice([-1, 0, 1, 1]))
    problem = sg.Problem(0, units.length, horizon * units.time, units.driver(drift))
    return units.case(problem, lambda t: first_passage(1.0, drift, t), f"{drift=} {horizon=}")


def atoms(random: Generator) -> Case:
    """No feedback, and a few starting points whose time scales lie far apart."""
    units, horizon = random_units(random), log_uniform(random, 0.1, 1e4)
    starts = [log_uniform(random, 1e-3, 30) for _ in range(random.integers(2, 6))]
    drift = log_uniform(random, 0.01, 100) * int(random.choice([0, 1, 1]))
    positions = units.length * np.array(starts)
    problem = sg.Problem(0, positions, horizon * units.time, units.driver(drift))

    def curve(times: Floats) -> Floats:
        return np.mean([first_passage(start, drift, times) for start in starts], axis=0)

    return units.case(problem, curve, f"{starts=} {drift=} {horizon=}")


def elastic(random: Generator) -> Case:
    """A boundary that absorbs at a rate in local time, which adds an exponential to X_0.

    From the start 1, the loss is 2 Φ(-1/√t) - 2 exp(κ + κ²t/2) Φ(-1/√t - κ√t) at the rate κ.
    """
    units, horizon = random_units(random), log_uniform(random, 0.1, 1e6)
    rate = log_uniform(random, 1e-3, 100)
    law = stats.expon(units.length, units.length / rate)

    def curve(times: Floats) -> Floats:
        root = np.sqrt(2 * np.maximum(times, 1e-300))
        scaled = special.erfcx(1 / root) - special.erfcx(1 / root + rate * root / 2)
        return np.exp(-1 / root**2) * scaled

    problem = sg.Problem(0, law, horizon * units.time, units.driver())
    return units.case(problem, curve, f"{rate=} {horizon=}")


def escape(random: Generator) -> Case:
    """Feedback, and a drift μ > 0 that has carried the survivors away long before the horizon.

    The martingale exp(-2μ (X_0 + Z_t)) equals exp(-2μΛ) at a hit, and tends to 0 on the paths that
    escape. So E exp(-2μ X_0) is the integral of exp(-2μαl) over l from 0 to the final loss. The
    density stays under 1/α, so there is no jump.
    """
    units, drift = random_units(random), log_uniform(random, 0.2, 50)
    shape = log_uniform(random, 1, 8)
    peak_density = float(stats.gamma.pdf(shape - 1, shape) * shape)
    alpha = round(random.uniform(0.05, 0.9) / peak_density, 4)
    horizon = log_uniform(random, 500, 1e8) / drift**2 + 2 * alpha / drift
    transform = (1 + 2 * drift / shape) ** -shape
    final_loss = -math.log1p(-2 * drift * alpha * transform) / (2 * drift * alpha)
    law = stats.gamma(shape, scale=units.length / shape)
    problem = sg.Problem(alpha * units.length, law, horizon * units.time, units.driver(drift))
    return Case(problem, final_loss, f"{shape=} {alpha=} {drift=} {horizon=:.6g} {units}")


def neumann(random: Generator) -> Case:
    """A flat density, before its far edge is felt. The boundary is β √t."""
    units, alpha = random_units(random), round(random.uniform(0.05, 0.9), 4)
    speed = neumann_speed(alpha)
    horizon = log_uniform(random, 1e-6, 1) / (speed + OUT_OF_REACH) ** 2
    law = stats.uniform(0, units.length)
    problem = sg.Problem(alpha * units.length, law, horizon * units.time, units.driver())
    return units.case(problem, lambda t: speed * np.sqrt(t) / alpha, f"{alpha=} {horizon=:.6g}")


class _WaveProfile(stats.rv_continuous):
    """The density (1 - exp(-2x)) / alpha, on a support that gives it the mass 1."""

    def _pdf(self, x: Floats, alpha: float) -> Floats:
        return -np.expm1(-2 * x) / alpha

    def _cdf(self, x: Floats, alpha: float) -> Floats:
        return (x + np.expm1(-2 * x) / 2) / alpha

    def _ppf(self, probability: Floats, alpha: float) -> Floats:
        # Newton's method falls monotonically to the root of a convex function from above it.
        mass = alpha * probability
        x = mass + np.sqrt(mass)
        for _ in range(8):
            x = x - (x + np.expm1(-2 * x) / 2 - mass) / -np.expm1(-2 * x)
        return x


def wave(random: Generator) -> Case:
    """The travelling wave Λ_t = t, before the end of its profile is felt."""
    units, alpha = random_units(random), log_uniform(random, 1, 30)
    end = optimize.brentq(lambda x: x + math.expm1(-2 * x) / 2 - alpha, 0, alpha + 1, xtol=1e-15)
    longest = (math.sqrt(OUT_OF_REACH**2 / 4 + end) - OUT_OF_REACH / 2) ** 2
    horizon = log_uniform(random, 1e-3, 1) * longest
    law = _WaveProfile(a=0, b=end, name="wave")(alpha, scale=units.length)
    problem = sg.Problem(alpha * units.length, law, horizon * units.time, units.driver())
    return units.case(problem, lambda t: t / alpha, f"{alpha=} {horizon=:.6g}")


def logarithm(random: Generator) -> Case:
    """Logarithmic feedback with α = 1, under which Gamma(2, scale 1/2) keeps its shape."""
    units, horizon = random_units(random), log_uniform(random, 1e-3, 5)
    law = stats.gamma(2, scale=units.length / 2)
    problem = sg.Problem(units.length, law, horizon * units.time, units.driver(), feedback="log")
    return units.case(problem, lambda t: -np.expm1(-2 * t), f"{horizon=}")


def _after_a_step(units: Units, when: float, step: float, slope: float, horizon: float) -> Case:
    """No feedback, the start 1, and a common path that moves by `step` and then at `slope`.

    The density that survives until the step is a difference of two normal ones. The later loss is
    the integral of `first_passage` against it.
    """
    deviation, depth = math.sqrt(when), max(-step, 0.0)
    top = 1 + OUT_OF_REACH * deviation

    def surviving_density(x: float) -> float:
        normal = math.exp(-((x - 1) ** 2) / (2 * when)) / math.sqrt(2 * math.pi * when)
        return -normal * math.expm1(-2 * x / when)

    def loss(time: float) -> float:
        if time < when:
            return float(first_passage(1.0, 0.0, time))

        def lost_later(x: float) -> float:
            chance = 1.0 if x <= depth else first_passage(x + step, slope, time - when)
            return surviving_density(x) * chance

        # The integrand has a thin layer at the barrier, and a front where the slope has swept to.
        front = -step - slope * (time - when)
        around_front = front + math.sqrt(time - when) * np.linspace(-8, 8, 5)
        edges = np.unique(np.clip([0, *(depth + np.geomspace(1e-7, top, 16)), depth], 0, top))
        edges = np.union1d(edges, around_front.clip(0, top))
        pieces = (integrate.quad(lost_later, *ends, epsabs=1e-15)[0] for ends in pairwise(edges))
        return float(first_passage(1.0, 0.0, when)) + math.fsum(pieces)

    common = units.path(lambda t: np.where(t >= when, step + slope * (t - when), 0.0))
    problem = sg.Problem(0, units.length, horizon * units.time, units.driver(), common=common)
    text = f"{when=} {step=} {slope=} {horizon=:.6g}"
    return units.case(problem, np.vectorize(loss, otypes=[float]), text)


def shock(random: Generator) -> Case:
    """The common path drops at one instant, early or late, and then moves at a steady rate."""
    when, depth = log_uniform(random, 0.05, 5), log_uniform(random, 0.01, 2)
    slope = log_uniform(random, 0.1, 3000) * int(random.choice([-1, 0, 1, 1]))
    horizon = when * (1 + log_uniform(random, 1e-3, 1e4))
    return _after_a_step(random_units(random), when, -depth, slope, horizon)


def bailout(random: Generator) -> Case:
    """The common path leaps up, long before the horizon, and all but ends the loss."""
    when = log_uniform(random, 0.2, 20)
    horizon = when * log_uniform(random, 10, 1e8)
    height = float(f"{log_uniform(random, 1, 10) * math.sqrt(horizon):.3g}")
    return _after_a_step(random_units(random), when, height, 0.0, horizon)


def cancelled(random: Generator) -> Case:
    """Any feedback and delay, under the common path that cancels the boundary.

    That path is the boundary which the loss without feedback would make. So the loss is the one
    without feedback again. The gain stays under 1, so there is no other solution.
    """
    units, alpha = random_units(random), round(random.uniform(0.1, 0.5), 4)
    name = str(random.choice(["linear", "log", "square"]))
    feedback: Any = np.square if name == "square" else name
    shapes: dict[str, Callable[[Floats], Floats]] = {
        "linear": lambda loss: loss,
        "log": lambda loss: -np.log1p(-loss),
        "square": np.square,
    }
    drift = log_uniform(random, 0.2, 2) * int(random.integers(2))
    horizon = log_uniform(random, 0.3, 1e5 if drift else 5)
    kind = str(random.choice(["no", "fixed", "uniform"]))
    lag = 0.0 if kind == "no" else log_uniform(random, 1e-3, 1)
    width = log_uniform(random, 1e-7, 0.5) if kind == "uniform" else 0.0
    nodes, weights = special.roots_sh_legendre(64) if width else (np.zeros(1), np.ones(1))

    def boundary(times: Floats) -> Floats:
        past = times[..., None] - lag - width * nodes
        return alpha * shapes[name](first_passage(1.0, drift, past)) @ weights

    problem = sg.Problem(
        alpha * units.length,
        units.length,
        horizon * units.time,
        units.driver(drift),
        common=units.path(boundary),
        feedback=feedback,
        delay=stats.uniform(lag * units.time, width * units.time) if width else lag * units.time,
    )
    text = f"{alpha=} {name} feedback, {kind} delay, {lag=} {width=} {drift=} {horizon=}"
    return units.case(problem, lambda t: first_passage(1.0, drift, t), text)


def series(random: Generator) -> Case:
    """A straight common path, given at uneven times of which some nearly coincide, is a drift."""
    units, horizon = random_units(random), log_uniform(random, 0.2, 1e6)
    drift, rows = round(random.uniform(-1, 3), 4), int(log_uniform(random, 3, 300))
    elapsed = np.append(0.0, np.cumsum(10 ** random.uniform(-9, 0, rows)))
    times = horizon * (elapsed / elapsed[-1])
    common = pd.Series(drift * times * units.length, times * units.time)
    problem = sg.Problem(0, units.length, horizon * units.time, units.driver(), common=common)
    text = f"{drift=} {horizon=} {rows=}"
    return units.case(problem, lambda t: first_passage(1.0, drift, t), text)


def cascade(random: Generator) -> Case:
    """A jump of known size, at the start or at a shock, and then Neumann's solution.

    With α = 1, the law has a block whose density is over 1, and above it a flat density under 1.
    Once the barrier is in the block, the cascade runs on to the first point x with
    x = depth + F(x). That point lies in the flat part, out of reach of its edges.
    """
    units, mass = random_units(random), round(random.uniform(0.2, 0.5), 4)
    width, thin = round(mass * random.uniform(0.2, 0.6), 4), round(random.uniform(0.1, 0.5), 4)
    is_at_start = bool(random.integers(2))
    gap = 0.0 if is_at_start else 1.0  # between the barrier and the block
    pushed = 0.0 if is_at_start else width / 2  # how far the shock takes the barrier into it
    overrun = (pushed + mass - width) / (1 - thin)  # how far the cascade runs beyond the block
    size, length = mass + thin * overrun, (1 - mass) / thin
    speed = neumann_speed(thin)
    room = min(overrun, length - overrun)
    horizon = log_uniform(random, 1e-3, 1) * (room / (speed + OUT_OF_REACH)) ** 2
    when = 0.0 if is_at_start else horizon * log_uniform(random, 1e-3, 0.99)

    edges = units.length * (gap + np.array([0, width, width + length]))
    law = stats.rv_histogram(([mass, 1 - mass], edges), density=False)()
    common = units.path(lambda t: np.where(t >= when, -gap - pushed, 0.0)) if when else None
    problem = sg.Problem(units.length, law, horizon * units.time, units.driver(), common=common)

    def curve(times: Floats) -> Floats:
        return np.where(times >= when, size + speed * np.sqrt(np.abs(times - when)), 0.0)

    text = f"{mass=} {width=} {thin=} {when=:.6g} {horizon=:.6g}"
    return units.case(problem, curve, text, (ExactJump(when * units.time, size),))


FAMILIES: dict[str, Callable[[Generator], Case]] = {
    family.__name__: family
    for family in (
        *(point, atoms, elastic, escape, neumann, wave, logarithm),
        *(shock, bailout, cancelled, series, cascade),
    )
}


def draw(family: str, index: int, seed: int = 0) -> Case:
    """The case with this index in a family. It depends on the three arguments alone."""
    return FAMILIES[family](np.random.default_rng([seed, index, *family.encode()]))
