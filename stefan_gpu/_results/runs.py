"""What the solvers return."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.errors import ParameterError
from .._base.signatures import hide_private_fields
from .._base.types import Absorbed, Counts, Floats, PathLike
from .._model import defaults
from .._model.network.network import Network, matrix_of
from .._model.problem import Problem, feedback_of, time_grid
from .._model.settings import Settings
from .._version import __version__
from .jumps import Jump
from .node_failures import Events, NodeFailures, node_numbers
from .notes import REMARKS
from .outlets import outlet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Guarded:
    """Hands out copies of its arrays and tables, so that changing one harms nothing."""

    def _own(self, name: str) -> Any:
        """The original, for reading."""
        return vars(self)[name]

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            is_field = name in type(self).__dataclass_fields__
            if is_field and isinstance(value, np.ndarray | dict):
                return copy.deepcopy(value)
            return value


@dataclass(frozen=True, eq=False, repr=False)
class Density(Guarded):
    """The density u(t, x) of the surviving particles, averaged over bins in x.

    The coordinate x is X_0 + Z + C, in which the boundary moves, so the density vanishes for
    x < Λ_t. In the Stefan problem, -u is the temperature of the liquid. A solver returns a density
    in its result's ``density`` when it is given ``density_times``.

    Attributes
    ----------
    times : numpy.ndarray
        The times at which the density was measured.
    edges : numpy.ndarray
        The edges of the bins.
    values : numpy.ndarray
        The density, with a row for each time and a column for each bin.
    outside : numpy.ndarray or None
        The surviving mass that lies in no bin, at each time. The default bins cut off a heavy
        tail. It is None in a result that was saved in format 1.

    See Also
    --------
    Run.plot_density : Draw the density.

    Examples
    --------
    The integral of the density and the mass outside the bins add up to the surviving fraction.

    >>> import numpy as np
    >>> import stefan_gpu as sg
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
    >>> run = sg.simulate(problem, 1000, 100, seed=1, density_times=[0.5, 1])
    >>> density = run.density
    >>> surviving = density.values[-1] @ np.diff(density.edges) + density.outside[-1]
    >>> print(f"{surviving:.3f} = {1 - run.final_loss:.3f}")
    0.709 = 0.709
    """

    times: Floats
    edges: Floats
    values: Floats
    outside: Floats | None = None  # unknown in files of format 1

    @property
    def x(self) -> Floats:
        """The centres of the bins."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def __repr__(self) -> str:
        span = f"[{self.edges[0]:g}, {self.edges[-1]:g}]"
        return (
            f"Density({len(self.times)} times, {len(self.x)} bins on {span}{self._outside_text()})"
        )

    def _outside_text(self) -> str:
        most = 0.0 if self.outside is None else self.outside.max()
        return f", with a mass of up to {most:.2g} outside" if most > 1e-9 else ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Guarded):
    problem: Any  # a Problem, or a Network if the function that made the result takes one
    version: str = __version__
    notes: tuple[str, ...] = ()  # what to know before trusting it

    def save(self, path: PathLike) -> None:
        """Write the result to a file.

        An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            The file's name, whose suffix chooses the format. ``.npz`` stores everything, and
            `load` reopens it. ``.csv`` and ``.json`` export the result for other programs. See
            :doc:`/reference/file-formats`.

        Raises
        ------
        FileError
            If the suffix is none of these, or the file cannot be written.

        See Also
        --------
        load : Reopen a saved result.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
        >>> run = sg.simulate(problem, particles=1000, steps=100, seed=1)
        >>> run.save("run.npz")
        >>> sg.load("run.npz").final_loss == run.final_loss
        True
        """
        outlet("save")(self, path)

    def to_frame(self, by: str = "time") -> "DataFrame":
        """Convert the result to a pandas table.

        Parameters
        ----------
        by : {"time", "node", "replicate"}, default "time"
            With "node", the result of a `Network` gives a row for each node, under its label.
            The columns are its ``loss``, its ``failure_time`` and its ``weight`` in the total
            loss. The time is the mean over the node's particles that failed, or NaN if none did.
            A `Study` adds the standard error and the interval of each loss.

            With "replicate", a `Study` gives a row for each replicate. The columns are its
            ``final_loss``, ``jump_time``, ``jump_size`` and ``weight``.

        Returns
        -------
        pandas.DataFrame
            A table with a row for each time, or the table of a `Report`. Its ``attrs`` hold the
            parameters and the notes.

        Raises
        ------
        ParameterError
            If `by` is "node" and the problem is not a `Network`, or if `by` is "replicate" and the
            result is not a `Study`.

        See Also
        --------
        save : Write the same table to a CSV file.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
        >>> run = sg.simulate(problem, particles=1000, steps=100, seed=1)
        >>> list(run.to_frame().columns)
        ['step', 'time', 'loss', 'boundary', 'absorbed']
        """
        checks.choice("by", by, ("time", "node", "replicate"))
        if by == "node" and isinstance(self.problem, Problem):
            raise ParameterError(
                "by='node' needs the result of a Network, and a Problem has no nodes: leave by out"
            )
        return outlet("to_frame")(self, by)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        **style: Any,
    ) -> "Figure":
        """Draw the loss against time, or the findings of a `Report`.

        Parameters
        ----------
        path : str or path-like, optional
            A ``.png``, ``.svg`` or ``.pdf`` file in which to save the figure, which needs no
            display. Without a path the figure belongs to pyplot, so ``pyplot.show()`` shows it
            and ``pyplot.close()`` frees it.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        label : str, optional
            The curve's label in the legend.
        **style
            Matplotlib's keywords for a line, such as ``color`` and ``linestyle``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Raises
        ------
        ParameterError
            If `style` has a keyword or a value that Matplotlib does not accept.
        FileError
            If the file cannot be written.

        See Also
        --------
        to_frame : Get the numbers, to draw them in another way.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
        >>> run = sg.simulate(problem, particles=1000, steps=100, seed=1)
        >>> figure = run.plot("loss.png", color="black")
        """
        labels = None if label is None else [str(label)]
        return outlet("plot")([self], path, ax=ax, labels=labels, **style)


AnyResult = TypeVar("AnyResult", bound=Result)


def announced(result: AnyResult, notes: Sequence[str] | None = None) -> AnyResult:
    """Warns the caller of a public function of these notes, by default all the result's."""
    for note in result.notes if notes is None else notes:
        if note not in REMARKS:
            warnings.warn(note, stacklevel=3)
    return result


class HasSettings:
    """The options of a result that particles made."""

    problem: Any
    _settings: Settings

    @property
    def particles(self) -> int:
        """The number of particles in a system or in each node, or that of conditional paths."""
        return self._settings.particles

    @property
    def _population(self) -> int:
        """The number of particles in all the nodes, out of which `absorbed` counts."""
        nodes = len(self.problem.labels) if isinstance(self.problem, Network) else 1
        return nodes * self.particles

    @property
    def _failures(self) -> NodeFailures:
        """The failures of a network's nodes."""
        replicates = len(np.atleast_2d(vars(self)["absorbed"]))
        events = vars(self)["_node_failures"]
        weights = vars(self).get("_weights")
        return NodeFailures(events, self.problem, replicates, self.particles, self.steps, weights)

    def _tail_text(self) -> str:
        return "" if self._settings.tail is None else f"tail={self._settings.tail}, "

    def _problem_text(self) -> str:
        if isinstance(self.problem, Network):
            return f"nodes={len(self.problem.labels)}"
        return f"alpha={self.problem.alpha:g}"

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self._settings.steps

    @property
    def seed(self) -> int:
        """The seed that was used, as an integer."""
        return self._settings.seed

    @property
    def scheme(self) -> str:
        """The time-stepping scheme, "implicit" or "explicit"."""
        return self._settings.scheme

    @property
    def sampling(self) -> str:
        """The sampling method, such as "iid"."""
        return self._settings.sampling

    @property
    def monitoring(self) -> str:
        """How hits were detected, "grid" or "continuous"."""
        return self._settings.monitoring

    @property
    def backend(self) -> str:
        """The backend that computed the result, which is never "auto"."""
        return self._settings.backend


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(Result):
    """One loss curve, on an even grid."""

    density: Density | None = None
    common: Floats | None = None  # the common path at each of `times`

    if TYPE_CHECKING:

        @property
        def loss(self) -> Floats: ...

        def node_curves(self, labels: Any = None) -> Floats: ...

    @property
    def times(self) -> Floats:
        """The even grid of times, from 0 to the horizon, at which the curves are given."""
        return time_grid(self.problem.horizon, len(self.loss) - 1)

    @property
    def boundary(self) -> Floats:
        """The boundary Λ at each time: alpha * loss, unless feedback is nonlinear or delayed.

        For a `Network` it has a row for each node, with what that node has lost on its debtors.
        """
        if isinstance(self.problem, Network):
            return matrix_of(self.problem) @ self.node_curves()
        return feedback_of(self.problem).boundary(self.loss)

    def plot_density(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Draw the density of the survivors.

        The first panel shows the density at up to six times. The second shows it over space and
        time, together with the boundary.

        Parameters
        ----------
        path : str or path-like, optional
            A file in which to save the figure, as in `plot`.
        ax : matplotlib.axes.Axes or pair of Axes, optional
            The axes for the two panels, or for the first alone. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Raises
        ------
        ParameterError
            If the result was computed without ``density_times``.
        FileError
            If the file cannot be written.

        See Also
        --------
        Density : The values that are drawn.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0)
        >>> tree = sg.donsker(problem, steps=400, density_times=[0.25, 0.5, 1])
        >>> figure = tree.plot_density("density.png")
        """
        return outlet("plot_density")(self, path, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Curve):
    """The loss curve of a time-stepping scheme, with the jumps that were found in it."""

    jumps: tuple[Jump, ...]

    @property
    def final_loss(self) -> float:
        """The loss at the horizon."""
        return float(self.loss[-1])

    def _outcome_text(self) -> str:
        jumps = ", ".join(f"{jump.size:.4g} at t={jump.time:.4g}" for jump in self.jumps)
        return f"final_loss={self.final_loss:.6g}, jumps=[{jumps}]"


@hide_private_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Solution, HasSettings):
    """One simulated system of particles, as returned by `simulate`.

    With conditional sampling the run estimates the loss of infinitely many particles instead.
    Every array that you read from a result is a copy, which you may change.

    Attributes
    ----------
    problem : Problem or Network
        The problem that was simulated.
    absorbed : numpy.ndarray
        The number of particles absorbed by each of the ``steps + 1`` grid times. With conditional
        sampling these are expected counts, and so not whole numbers. For a network, it counts
        those of all the nodes, each weighted by its node's size relative to the mean size.
    jumps : tuple of Jump
        The jumps of the loss, in order of time.
    absorption_steps : numpy.ndarray or None
        If it was requested, the step at which each particle hit the boundary, or -1 for a
        survivor. The explicit scheme counts a hit in the loss one step later. For a network it
        has a row for each node.
    density : Density or None
        The density of the survivors, if ``density_times`` was given.
    common : numpy.ndarray or None
        The common path at the grid times, if the problem has one.
    replicate : int or None
        The index of the replicate, if one was requested.
    notes : tuple of str
        Warnings about the accuracy of this result. Read them before you rely on it.
    version : str
        The version of stefan-gpu that computed the result.

    See Also
    --------
    simulate : Compute a run.
    Study : Many independent runs.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> run = sg.simulate(problem, particles=1000, steps=100, seed=1)
    >>> run.loss.shape, run.final_loss, run.jumps
    ((101,), 0.065, ())
    >>> sg.simulate(run.problem, **run.options).final_loss
    0.065
    """

    _settings: Settings
    absorbed: Absorbed
    replicate: int | None = None
    absorption_steps: NDArray[np.int32] | None = None
    _node_failures: Events | None = None

    @property
    def loss(self) -> Floats:
        """The absorbed fraction of the particles at each grid time, weighted by any sizes."""
        return self._own("absorbed") / self._population

    @property
    def node_losses(self) -> Floats:
        """Each node's loss at the horizon, in the order of ``problem.labels``.

        A bank has 1 if it failed and 0 if it did not. A `Problem` counts as one node.
        """
        if isinstance(self.problem, Network):
            return self._failures.mean_losses()
        return np.array([self.final_loss])

    def node_curves(self, labels: Any = None) -> Floats:
        """Compute the loss of a network's nodes at each grid time.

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
        node_losses : The last value of each curve.

        Examples
        --------
        The first bank drifts to 0, and brings the second down with it.

        >>> import stefan_gpu as sg
        >>> network = sg.Network(
        ...     [[0, 0], [2, 0]], [1, 2], 1, rows="creditors", volatility=0, drift=[-2, 0]
        ... )
        >>> sg.simulate(network, steps=4).node_curves([1])
        array([[0., 0., 1., 1., 1.]])
        """
        chosen = node_numbers(self.problem, labels)
        return self._failures.mean_curves(chosen)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which ``simulate(run.problem, **run.options)`` repeats the run."""
        return self._settings.options() | {"replicate": self.replicate}

    def __repr__(self) -> str:
        return (
            f"Run({self._outcome_text()}, {self._problem_text()}, "
            f"particles={self.particles}, steps={self.steps}, scheme={self.scheme!r}, "
            f"{self._tail_text()}seed={self.seed}, backend={self.backend!r})"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tree(Solution):
    """The solution of a problem on a Donsker tree, as returned by `donsker`.

    A tree has no sampling error, but it has the discretisation error of its grid.

    Attributes
    ----------
    problem : Problem
        The problem that was solved.
    loss : numpy.ndarray
        The absorbed mass at each of the ``steps + 1`` grid times.
    jumps : tuple of Jump
        The jumps of the loss, in order of time.
    iterations : numpy.ndarray
        The number of fixed-point iterations in each of steps 1 to N.
    density : Density or None
        The density of the survivors, if ``density_times`` was given.
    common : numpy.ndarray or None
        The common path at the grid times, if the problem has one.
    scheme : str
        The time-stepping scheme, "implicit" or "explicit".
    masses : str
        How the initial law was put on the lattice, "cdf" or "density".
    perturbation : bool
        Whether the initial positions were shifted up.
    increments : dict
        The probability of each step of the random walk.
    seed : int or None
        The seed of the common path, if that is random.
    replicate : int or None
        The replicate whose common path was used, if that is random.
    notes : tuple of str
        Warnings about the accuracy of this result. Read them before you rely on it.
    version : str
        The version of stefan-gpu that computed the result.

    See Also
    --------
    donsker : Compute a tree.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> from scipy import stats
    >>> problem = sg.Problem(alpha=0.5, initial=stats.gamma(2, scale=1 / 3), horizon=0.02)
    >>> tree = sg.donsker(problem, steps=100)
    >>> print(f"{tree.final_loss:.4f}, with {tree.iterations.mean():.2f} iterations per step")
    0.0760, with 1.02 iterations per step
    """

    loss: Floats
    iterations: Counts
    scheme: str
    masses: str
    perturbation: bool
    increments: dict[int, float] = field(default_factory=defaults.INCREMENTS.copy)
    # These chose the common path, if it is random.
    seed: int | None = None
    replicate: int | None = None

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return len(self.iterations)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which ``donsker(tree.problem, **tree.options)`` repeats the tree."""
        names = ("steps", "scheme", "masses", "perturbation", "seed", "replicate")
        found = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        is_default = self.increments == defaults.INCREMENTS
        return found if is_default else found | {"increments": self.increments}

    def __repr__(self) -> str:
        return (
            f"Tree({self._outcome_text()}, alpha={self.problem.alpha:g}, steps={self.steps}, "
            f"scheme={self.scheme!r})"
        )
