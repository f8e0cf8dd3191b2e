"""A problem or a network in the one form that the integral method takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.errors import ParameterError
from ..._base.functions import values_of
from ..._base.types import Floats
from ..._model.common.kinds import Common
from ..._model.drivers import Brownian
from ..._model.feedback import Feedback
from ..._model.network.network import Network, matrix_of, nodes_of
from ..._model.problem import Model, Problem, common_of, feedback_of, law_of, noise_of, with_law
from ..._model.shapes import Shape, Tabulated
from .laws import PreciseLaw

# The slope of a user's function is a difference over this share of the distance to 0 or to 1. It is
# good to about 1e-7, and serves only for the Jacobian of Newton's method.
_DIFFERENCE_SHARE = 1e-7


@dataclass(frozen=True)
class System:
    """The types X_k = X_0 + μ_k t + σ_k B + ρ_k C - (exposures @ feedback(L))_k.

    A `Problem` is the case of one type, whose exposure and loading are 1.
    """

    horizon: float
    laws: tuple[PreciseLaw, ...]
    volatilities: Floats
    drifts: Floats
    loadings: Floats
    common: Common
    exposures: Floats
    feedback: Feedback
    delay: PreciseLaw | None  # the law of the feedback's delay
    weights: Floats  # of the types in the total loss. They add up to 1.


def system_of(model: Model) -> System:
    return _system_of_network(model) if isinstance(model, Network) else _system_of_problem(model)


def types_as_problems(model: Model) -> list[Problem]:
    """Return each type as a problem of its own, whose alpha is the most that it can lose."""
    if not isinstance(model, Network):
        return [model]
    nodes, problems = nodes_of(model), []
    for kind, alpha in enumerate(matrix_of(model).sum(axis=1).tolist()):
        driver = Brownian(nodes.volatility[kind], nodes.drift[kind])
        problem = Problem(alpha, 1.0, model.horizon, driver)
        problems.append(with_law(problem, nodes.starts.law(kind)))
    return problems


def _system_of_network(network: Network) -> System:
    nodes = nodes_of(network)
    precise = cache(PreciseLaw)  # Types often share their law.
    return System(
        horizon=network.horizon,
        laws=tuple(precise(nodes.starts.law(kind)) for kind in range(len(nodes))),
        volatilities=nodes.volatility,
        drifts=nodes.drift,
        loadings=nodes.loadings,
        common=common_of(network),
        exposures=matrix_of(network).toarray(),
        feedback=Feedback(1.0),
        delay=None,
        weights=nodes.sizes / len(nodes),
    )


def _system_of_problem(problem: Problem) -> System:
    noise, feedback, one = noise_of(problem), feedback_of(problem), np.ones(1)
    return System(
        horizon=problem.horizon,
        laws=(PreciseLaw(law_of(problem)),),
        volatilities=one * noise.deviation(1.0),
        drifts=one * noise.drift,
        loadings=one,
        common=common_of(problem),
        exposures=np.ones((1, 1)),
        feedback=_with_own_function(feedback, problem.feedback),
        delay=PreciseLaw(feedback.delay) if feedback.delay and feedback.alpha else None,
        weights=one,
    )


class _CalledShape(Shape):
    """A user's feedback function itself, which lacks the kinks that its table has at each knot."""

    def __init__(self, function: Callable[[Any], Any], table: Tabulated) -> None:
        self.value, self.table, self._at_one = function, table, table.at_one

    def __call__(self, loss: Any) -> Any:
        losses = np.asarray(loss, np.float64)
        felt, inside = np.where(losses >= 1, self._at_one, 0.0), (losses > 0) & (losses < 1)
        if inside.any():
            felt[inside] = values_of("feedback", "loss", "a loss", self.value, losses[inside])
        return felt[()]

    def slope(self, loss: Any) -> Any:
        """Return the smaller of the two one-sided differences, which ignores a step of f."""
        loss = np.clip(loss, 1e-300, 1 - 2.0**-48)
        step = np.maximum(_DIFFERENCE_SHARE * np.minimum(loss, 1 - loss), 4 * np.spacing(loss))
        points = np.array([loss - step, loss, loss + step])
        return (np.diff(self(points), axis=0) / np.diff(points, axis=0)).min(axis=0)


def _with_own_function(feedback: Feedback, function: Any) -> Feedback:
    """Replace a function's table by the function, if that is at hand and has not changed since."""
    table = feedback.shape.table
    if table is None or not callable(function) or isinstance(function, Shape):
        return feedback
    called = _CalledShape(function, table)
    sampled = table.first_pass or table  # The finished table moves each step by a rounding error.
    knots, values = sampled.knots[:-1], sampled.values[:-1]
    try:
        found = called(knots)
    except ParameterError:
        return feedback
    slack = checks.ROUNDING * values[knots <= 0.5].max()
    is_same = np.allclose(found, values, rtol=checks.ROUNDING, atol=slack)
    return replace(feedback, shape=called) if is_same else feedback
