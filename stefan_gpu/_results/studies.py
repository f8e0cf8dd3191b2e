"""The replicates of one run."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base import checks
from .._base.signatures import hide_private_fields
from .._base.types import Absorbed, Floats
from .._model import defaults
from .._model.network.network import Network
from .._model.problem import Problem, common_of, feedback_of, time_grid
from .._model.settings import Settings
from . import estimates, notes, unseen
from .display import estimate_rows, html_table
from .estimates import Estimate
from .jumps import criticality
from .node_failures import Events, node_numbers
from .runs import HasSettings, Result
from .samples import Sample, sample_of

_NOTICEABLE = 0.05  # An error under this share of an interval's width does not change its coverage.
OF_SAMPLING_ALONE = "of sampling error alone: solve, where it applies, also estimates the bias"


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result, HasSettings):
    """Independent replicates of one system, as returned by `replicate`.

    The confidence intervals describe the sampling error. They do not include the bias of a finite
    grid or of a finite number of particles, which `solve` estimates. See
    :doc:`/methods/intervals` for how they are computed.

    The replicates of a study with `tail` are drawn towards crises. All its summaries use the
    `weights`, and so must any that you compute from `losses`, `absorbed` or the jumps.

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
    _is_undecided: NDArray[np.bool_] | None = None  # which they are, if the study has weights
    confidence: float
    seconds: float  # spent on the replicates, summed over the workers
    _node_failures: Events | None = None
    _weights: Floats | None = None  # None stands for a plain study.

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(self._own("absorbed"))

    @property
    def tail(self) -> float | None:
        """The level for which the replicates were drawn, or None for a plain study."""
        return self._settings.tail

    @property
    def weights(self) -> Floats:
        """The weight of each replicate, which is 1 unless the study has a `tail`.

        A weight is the ratio of the model's density of the common path to the density from which
        it was drawn. ``numpy.average(values, weights=study.weights)`` estimates a mean.
        """
        return self._sample.weights.copy()

    @property
    def _sample(self) -> Sample:
        return sample_of(self._weights, self.replicates, self.confidence)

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
        return self._sample.mean_curve(self._own("absorbed"), self._population)

    @property
    def stderr(self) -> Floats:
        """The standard error of the mean loss at each grid time, or NaN for one replicate."""
        if self.replicates == 1:
            return np.full(self.steps + 1, np.nan)
        return self._sample.stderr_curve(self._own("absorbed"), self._population)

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
        curves = self._sample.quantile_curves(self._own("absorbed"), self._population, checked)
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
        return self._sample.mean_loss(losses, self.particles, trials)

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
        sample = self._sample

        def estimate(losses: Floats) -> Estimate:
            return sample.mean_loss(losses, self.particles, trials=1)

        table, unharmed = self._failures.final_losses(), estimate(np.zeros(self.replicates))
        found = [unharmed] * table.shape[1]
        for node in np.flatnonzero(np.diff(table.indptr)):
            stored, losses = slice(*table.indptr[node : node + 2]), np.zeros(self.replicates)
            losses[table.indices[stored]] = table.data[stored]
            found[node] = estimate(losses)
        return tuple(found)

    def node_curves(self, labels: Any = None) -> Floats:
        """Compute the mean loss of a network's nodes at each grid time.

        For a bank, this is the probability that it has failed by that time.

        Parameters
        ----------
        labels : sequence, optional
            The labels of the nodes that you want. By default all the nodes are given.

        Returns
        -------
        numpy.ndarray
            A row of ``steps + 1`` values for each node.

        Raises
        ------
        ParameterError
            If a label is unknown, or the problem is not a `Network`.
        ResourceError
            If the curves of so many nodes do not fit in memory.

        See Also
        --------
        node_losses : The last value of each curve, with its interval.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> network = sg.Network([[0, 0.5], [0.3, 0]], {"a": 1, "b": 1.5}, 1, rows="creditors")
        >>> study = sg.replicate(network, replicates=100, steps=50, seed=1)
        >>> study.node_curves(["b"]).shape
        (1, 51)
        """
        chosen = node_numbers(self.problem, labels)
        return self._failures.mean_curves(chosen)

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

        In a plain study, the interval is Clopper and Pearson's. Its upper end also counts the
        replicates whose grid was too coarse to tell whether they jumped.
        """
        jumped = np.isfinite(self.jump_times)
        found = self._sample.probability(jumped)
        most = self._sample.probability(jumped | self._undecided_replicates())
        return replace(found, high=max(found.high, most.high))

    def _undecided_replicates(self) -> NDArray[np.bool_]:
        """Mark the replicates that may have jumped unseen.

        A plain study keeps only their number, since any others without a jump weigh the same.
        """
        if self._is_undecided is not None:
            return self._is_undecided
        has_no_jump = np.isnan(self.jump_times)
        return has_no_jump & (np.cumsum(has_no_jump) <= self._undecided)

    @property
    def jump_time(self) -> Estimate:
        """The mean time of the largest jump, as an `Estimate`.

        The mean is over the replicates that jump. It is NaN if none does.
        """
        found = self._sample.mean(self.jump_times, self.problem.horizon / self.steps)
        found = self._for_the_limit(found, self.jump_times)
        return estimates.within(found, 0, self.problem.horizon)

    @property
    def jump_size(self) -> Estimate:
        """The mean size of the largest jump, as an `Estimate`.

        The mean is over the replicates that jump. It is NaN if none does.
        """
        found = self._sample.mean(self.jump_sizes, 1 / self.particles)
        return estimates.within(self._for_the_limit(found, self.jump_sizes), 0, 1)

    def loss_probability(self, threshold: float) -> Estimate:
        """Estimate the probability that the final loss exceeds a threshold.

        Parameters
        ----------
        threshold : float
            A loss from 0 to 1. A final loss that equals it does not count.

        Returns
        -------
        Estimate
            The probability. In a plain study, its interval is Clopper and Pearson's.

        Raises
        ------
        ParameterError
            If `threshold` lies outside [0, 1].

        See Also
        --------
        loss_quantile : The loss that is exceeded with a given probability.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> own, shared = sg.Brownian(0.8), sg.Brownian(0.6)
        >>> problem = sg.Problem(alpha=0.1, initial=2.0, horizon=1.0, driver=own, common=shared)
        >>> study = sg.replicate(problem, 1000, particles=100, steps=50, seed=1, tail=0.999)
        >>> print(f"{study.loss_probability(0.6):.4f}")
        0.0007
        """
        (checked,) = checks.between("threshold", [checks.real("threshold", threshold)], 0, 1)
        if checked == 1:
            return Estimate(0.0, 0.0, 0.0, 0.0)
        losses = self.final_losses
        return self._sample.probability(losses > checked, losses)

    def loss_quantile(self, level: float = defaults.TAIL) -> Estimate:
        """Estimate a quantile of the final loss, which is also called the value at risk.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the final loss is at most the quantile. The default does not
            follow the study's `tail`.

        Returns
        -------
        Estimate
            The quantile, with a confidence interval that runs between two of the final losses.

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
        return self._sample.quantile(self.final_losses, self._level(level))

    def expected_shortfall(self, level: float = defaults.TAIL) -> Estimate:
        """Estimate the mean of the final loss over the worst outcomes.

        Parameters
        ----------
        level : float, default 0.95
            The mean is taken over the worst fraction ``1 - level`` of the outcomes. The default
            does not follow the study's `tail`.

        Returns
        -------
        Estimate
            The expected shortfall. Its interval is that of the mean excess over the quantile,
            widened to allow for the error of the quantile itself.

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
        return self._sample.expected_shortfall(self.final_losses, self._level(level))

    def effective_sample_size(self, level: float | None = None) -> float:
        """Measure how many replicates the estimates of the tail rest on.

        This is (Σ w)² / Σ w², for the weights w of the replicates whose final loss exceeds the
        quantile or is total. In a plain study it is their number. A study with `tail` warns if it
        is under 30.

        Parameters
        ----------
        level : float, optional
            The level of the quantile. The default is the study's `tail`, or else 0.95.

        Returns
        -------
        float
            The number of equally weighted replicates in the tail that would be as informative.

        Raises
        ------
        ParameterError
            If `level` does not lie strictly between 0 and 1.

        See Also
        --------
        weights : The weight of each replicate.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> own, shared = sg.Brownian(0.8), sg.Brownian(0.6)
        >>> problem = sg.Problem(alpha=0.1, initial=2.0, horizon=1.0, driver=own, common=shared)
        >>> study = sg.replicate(problem, 1000, particles=100, steps=50, seed=1, tail=0.999)
        >>> int(study.effective_sample_size())
        68
        """
        level = self._main_level if level is None else checks.fraction("level", level)
        return self._sample.tail_size(self.final_losses, level)

    @property
    def _main_level(self) -> float:
        return self.tail or defaults.TAIL

    def _level(self, level: float) -> float:
        """Check a level, and warn if the replicates do not reach it."""
        level = checks.fraction("level", level)
        if self.tail is not None and level > 0.5:
            for note in notes.thin_tail(self.effective_sample_size(level), level, self.tail):
                warnings.warn(note, stacklevel=3)
            return level
        needed = math.ceil(1 / min(level, 1 - level) - checks.ROUNDING)
        if needed > self.replicates:
            warnings.warn(
                f"level={level:g} lies beyond all {self.replicates:,} replicates, so the value is "
                f"only their most extreme: go by its interval, or run over {needed:,} replicates",
                stacklevel=3,
            )
        return level

    def _tail_estimates(self, level: float) -> dict[str, Estimate]:
        losses, sample = self.final_losses, self._sample
        return {
            f"loss_quantile_{level}": sample.quantile(losses, level),
            f"expected_shortfall_{level}": sample.expected_shortfall(losses, level),
        }

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The main estimates of the study, by name.

        They are ``final_loss``, ``blowup_probability``, ``jump_time`` and ``jump_size``. With a
        random common path, the 95% quantile and expected shortfall are included too, and so are
        those at the level `tail`.
        """
        names = ("final_loss", "blowup_probability", "jump_time", "jump_size")
        found = {name: getattr(self, name) for name in names}
        if common_of(self.problem).is_random:
            for level in sorted({defaults.TAIL, self._main_level}):
                found |= self._tail_estimates(level)
        return found

    def __repr__(self) -> str:
        return (
            f"Study(final_loss={self.final_loss}, "
            f"blowup_probability={self.blowup_probability.value:.4g}, "
            f"{self._problem_text()}, replicates={self.replicates}, "
            f"particles={self.particles}, steps={self.steps}, sampling={self.sampling!r}, "
            f"{self._tail_text()}seed={self.seed}, backend={self.backend!r})"
        )

    def _tail_remarks(self) -> list[str]:
        if self.tail is None:
            return []
        size = f"{int(self.effective_sample_size()):,}"
        return [
            f"The replicates are weighted, with an effective sample size of {size} in the tail."
        ]

    def __str__(self) -> str:
        remarks = [f"The interval is {OF_SAMPLING_ALONE}.", *self._tail_remarks()]
        tail = {} if self.tail is None else self._tail_estimates(self.tail)
        lines = [f"{name.replace('_', ' ')}: {estimate}" for name, estimate in tail.items()]
        return "\n".join([repr(self), *lines, *remarks])

    def _repr_html_(self) -> str:
        rows = estimate_rows(self.estimates, f"{100 * self.confidence:g}%")
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        caption = f"{self.replicates:,} replicates of {self.problem!r}"
        remarks = [f"{options}, on {self.backend}", f"The intervals are {OF_SAMPLING_ALONE}."]
        return html_table(caption, rows, [*remarks, *self._tail_remarks(), *self.notes])
