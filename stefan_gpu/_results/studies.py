"""The replicates of one run."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.signatures import hide_private_fields
from .._base.types import Absorbed, Floats
from .._model import defaults
from .._model.network.network import Network
from .._model.problem import Problem, common_of, feedback_of, time_grid
from .._model.settings import Settings
from . import estimates, unseen
from .display import estimate_rows, html_table
from .estimates import Estimate
from .jumps import criticality
from .node_failures import Events
from .runs import HasSettings, Result

_NOTICEABLE = 0.05  # An error under this share of an interval's width does not change its coverage.
OF_SAMPLING_ALONE = "of sampling error alone: solve also estimates the bias of the grid and of n"


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result, HasSettings):
    """Independent replicates of one system, as returned by `replicate`.

    The confidence intervals describe the sampling error. They do not include the bias of a finite
    grid or of a finite number of particles, which `solve` estimates. See
    :doc:`/methods/intervals` for how they are computed.

    Attributes
    ----------
    problem : Problem or Network
        The problem that was simulated.
    absorbed : numpy.ndarray
        The number of absorbed particles, with a row for each replicate and a column for each of
        the ``steps + 1`` grid times. For a network, they are counted as in a `Run`.
    jump_times : numpy.ndarray
        The time of each replicate's largest jump, or NaN if it has none.
    jump_sizes : numpy.ndarray
        The size of each replicate's largest jump, or NaN if it has none.
    confidence : float
        The confidence level of every interval.
    seconds : float
        The time spent on the replicates, summed over the workers.
    notes : tuple of str
        Warnings about the accuracy of this result. Read them before you rely on it.
    version : str
        The version of stefan-gpu that computed the result.

    See Also
    --------
    replicate : Compute a study.
    Estimate : A value with its standard error and interval.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=1.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> study = sg.replicate(problem, replicates=50, particles=2000, steps=200, seed=1)
    >>> study.losses.shape
    (50, 201)
    >>> print(f"{study.blowup_probability:.2f} of them jump, at t = {study.jump_time:.3f}")
    1.00 of them jump, at t = 0.012
    """

    _settings: Settings
    absorbed: Absorbed
    jump_times: Floats
    jump_sizes: Floats
    _undecided: int = 0  # replicates without a jump whose mesh was too coarse to tell
    confidence: float
    seconds: float  # spent on the replicates, summed over the workers
    _node_failures: Events | None = None

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(self._own("absorbed"))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that repeat a replicate.

        ``simulate(study.problem, replicate=r, **study.options)`` runs replicate r again.
        """
        return self._settings.options()

    @property
    def times(self) -> Floats:
        """The ``steps + 1`` grid times, from 0 to the horizon."""
        return time_grid(self.problem.horizon, self.steps)

    @property
    def losses(self) -> Floats:
        """The loss, with a row for each replicate and a column for each grid time."""
        return self._own("absorbed") / self._population

    @property
    def mean(self) -> Floats:
        """The mean loss over the replicates, at each grid time."""
        return self._own("absorbed").sum(axis=0) / (self._population * self.replicates)

    @property
    def stderr(self) -> Floats:
        """The standard error of the mean loss at each grid time, or NaN for one replicate."""
        if self.replicates == 1:
            return np.full(self.steps + 1, np.nan)
        return self._own("absorbed").std(axis=0, ddof=1) / (
            self._population * math.sqrt(self.replicates)
        )

    def quantiles(self, levels: ArrayLike) -> Floats:
        """Compute quantiles of the loss over the replicates, at each grid time.

        Parameters
        ----------
        levels : float or array_like
            Probabilities from 0 to 1.

        Returns
        -------
        numpy.ndarray
            A curve of ``steps + 1`` values for each level.

        Raises
        ------
        ParameterError
            If a level lies outside [0, 1].

        See Also
        --------
        loss_quantile : A quantile of the final loss, with a confidence interval.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
        >>> study = sg.replicate(problem, 200, particles=100, steps=50, seed=1)
        >>> low, median, high = study.quantiles([0.05, 0.5, 0.95])
        >>> print(f"{low[-1]:.2f}, {median[-1]:.2f}, {high[-1]:.2f}")
        0.22, 0.29, 0.37
        """
        checked = checks.between("levels", np.ravel(levels), 0, 1)
        curves = np.quantile(self._own("absorbed"), checked, axis=0) / self._population
        return curves.reshape(*np.shape(levels), -1)

    @property
    def final_losses(self) -> Floats:
        """The loss of each replicate at the horizon."""
        return self._own("absorbed")[:, -1] / self._population

    @property
    def final_loss(self) -> Estimate:
        """The mean loss at the horizon, as an `Estimate`."""
        found = self._sampled_loss
        if not self._settings.is_conditional or math.isnan(found.low):
            return found
        wider = self._for_the_limit(found, self.final_losses)
        table = unseen.table_error(self.problem, found.value)
        extremes = self._extreme_paths(found)
        if table + extremes > _NOTICEABLE * (found.high - found.low):
            wider = replace(wider, low=wider.low - table, high=wider.high + table + extremes)
        return estimates.within(wider, 0, 1)

    @property
    def _sampled_loss(self) -> Estimate:
        """With the interval that the replicates' spread gives."""
        losses, trials = self.final_losses, 1.0
        if not losses.any() and isinstance(self.problem, Problem):
            # A first hit takes 1 / (1 - criticality) particles along at most, or else maybe all.
            gain = criticality(self.problem, feedback_of(self.problem).undelayed())
            trials = max(self.particles * (1 - gain), 1.0)
        return estimates.mean_share(losses, self.confidence, self.particles, trials)

    @property
    def node_losses(self) -> tuple[Estimate, ...]:
        """Each node's mean loss at the horizon, as an `Estimate`, in the order of the labels.

        For a bank it is the probability of failure. A `Problem` counts as one node.
        """
        if isinstance(self.problem, Network):
            return self._node_estimates
        return (self.final_loss,)

    @cached_property
    def _node_estimates(self) -> tuple[Estimate, ...]:
        def estimate(losses: Floats) -> Estimate:
            return estimates.mean_share(losses, self.confidence, self.particles, trials=1)

        table, unharmed = self._failures.final_losses(), estimate(np.zeros(self.replicates))
        found = [unharmed] * table.shape[1]
        for node in np.flatnonzero(np.diff(table.indptr)):
            stored, losses = slice(*table.indptr[node : node + 2]), np.zeros(self.replicates)
            losses[table.indices[stored]] = table.data[stored]
            found[node] = estimate(losses)
        return tuple(found)

    def _extreme_paths(self, found: Estimate) -> float:
        if not common_of(self.problem).is_random:
            return unseen.extreme_paths(self.problem, self.mean, self.particles * self.replicates)
        if estimates.is_rare(found.value, found.stderr):
            return unseen.extreme_paths(self.problem, self.mean, self.replicates, shared=True)
        return 0.0

    def _for_the_limit(self, found: Estimate, values: Floats) -> Estimate:
        """Conditional replicates stand for one limit, unless each has a common path of its own."""
        if not self._settings.is_conditional or common_of(self.problem).is_random:
            return found
        steps = np.rint(self.jump_times / self.problem.horizon * self.steps)
        steps[np.isnan(steps)] = self.steps + 1
        return unseen.over_the_jump_s_edge(found, values, steps, self.confidence)

    @property
    def blowup_probability(self) -> Estimate:
        """The probability that a replicate jumps by the horizon, as an `Estimate`.

        The interval is Clopper and Pearson's. Its upper end also counts the replicates whose grid
        was too coarse to tell whether they jumped.
        """
        blowups = int(np.isfinite(self.jump_times).sum())
        found = estimates.proportion(blowups, self.replicates, self.confidence)
        most = estimates.proportion(blowups + self._undecided, self.replicates, self.confidence)
        return replace(found, high=most.high)

    @property
    def jump_time(self) -> Estimate:
        """The mean time of the largest jump, as an `Estimate`.

        The mean is over the replicates that jump. It is NaN if none does.
        """
        found = estimates.mean(self.jump_times, self.confidence, self.problem.horizon / self.steps)
        found = self._for_the_limit(found, self.jump_times)
        return estimates.within(found, 0, self.problem.horizon)

    @property
    def jump_size(self) -> Estimate:
        """The mean size of the largest jump, as an `Estimate`.

        The mean is over the replicates that jump. It is NaN if none does.
        """
        found = estimates.mean(self.jump_sizes, self.confidence, 1 / self.particles)
        return estimates.within(self._for_the_limit(found, self.jump_sizes), 0, 1)

    def loss_quantile(self, level: float = defaults.TAIL) -> Estimate:
        """Estimate a quantile of the final loss, which is also called the value at risk.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the final loss is at most the quantile.

        Returns
        -------
        Estimate
            The quantile, with a confidence interval that runs between two order statistics.

        Raises
        ------
        ParameterError
            If `level` does not lie strictly between 0 and 1.

        Warns
        -----
        UserWarning
            If there are too few replicates to reach this level.

        See Also
        --------
        expected_shortfall : The mean loss beyond the quantile.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> own, shared = sg.Brownian(0.8), sg.Brownian(0.6)
        >>> problem = sg.Problem(alpha=0.1, initial=2.0, horizon=1.0, driver=own, common=shared)
        >>> study = sg.replicate(problem, replicates=400, particles=100, steps=50, seed=1)
        >>> print(study.loss_quantile(0.95))
        0.1705 [0.14, 0.25]
        """
        return estimates.quantile(self.final_losses, self._level(level), self.confidence)

    def expected_shortfall(self, level: float = defaults.TAIL) -> Estimate:
        """Estimate the mean of the final loss over the worst outcomes.

        Parameters
        ----------
        level : float, default 0.95
            The mean is taken over the worst fraction ``1 - level`` of the outcomes.

        Returns
        -------
        Estimate
            The expected shortfall. Its interval is that of the mean excess over the quantile,
            widened by the interval of the quantile itself.

        Raises
        ------
        ParameterError
            If `level` does not lie strictly between 0 and 1.

        Warns
        -----
        UserWarning
            If there are too few replicates to reach this level.

        See Also
        --------
        loss_quantile : The loss at which the worst outcomes begin.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> own, shared = sg.Brownian(0.8), sg.Brownian(0.6)
        >>> problem = sg.Problem(alpha=0.1, initial=2.0, horizon=1.0, driver=own, common=shared)
        >>> study = sg.replicate(problem, replicates=400, particles=100, steps=50, seed=1)
        >>> print(f"{study.expected_shortfall(0.95):.3f}")
        0.300
        """
        return estimates.expected_shortfall(self.final_losses, self._level(level), self.confidence)

    def _level(self, level: float) -> float:
        level = checks.fraction("level", level)
        needed = math.ceil(1 / min(level, 1 - level) - checks.ROUNDING)
        if needed > self.replicates:
            warnings.warn(
                f"level={level:g} lies beyond all {self.replicates:,} replicates, so the value is "
                f"only their most extreme: go by its interval, or run over {needed:,} replicates",
                stacklevel=3,
            )
        return level

    def _tail(self) -> dict[str, Estimate]:
        losses, level = self.final_losses, defaults.TAIL
        return {
            f"loss_quantile_{level:g}": estimates.quantile(losses, level, self.confidence),
            f"expected_shortfall_{level:g}": estimates.expected_shortfall(
                losses, level, self.confidence
            ),
        }

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The main estimates of the study, by name.

        They are ``final_loss``, ``blowup_probability``, ``jump_time`` and ``jump_size``. With a
        random common path, the 95% quantile and expected shortfall are included too.
        """
        names = ("final_loss", "blowup_probability", "jump_time", "jump_size")
        found = {name: getattr(self, name) for name in names}
        return found | self._tail() if common_of(self.problem).is_random else found

    def __repr__(self) -> str:
        return (
            f"Study(final_loss={self.final_loss}, "
            f"blowup_probability={self.blowup_probability.value:.4g}, "
            f"{self._problem_text()}, replicates={self.replicates}, "
            f"particles={self.particles}, steps={self.steps}, sampling={self.sampling!r}, "
            f"seed={self.seed}, backend={self.backend!r})"
        )

    def __str__(self) -> str:
        return f"{self!r}\nThe interval is {OF_SAMPLING_ALONE}."

    def _repr_html_(self) -> str:
        rows = estimate_rows(self.estimates, f"{100 * self.confidence:g}%")
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        caption = f"{self.replicates:,} replicates of {self.problem!r}"
        remarks = [f"{options}, on {self.backend}", f"The intervals are {OF_SAMPLING_ALONE}."]
        return html_table(caption, rows, [*remarks, *self.notes])
