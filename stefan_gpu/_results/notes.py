"""What a result on a grid says of the things that its grid cannot tell."""

import math

from .._base import checks
from .._base.types import Counts
from .._model.network.network import Network
from .._model.network.options import POPULATION
from .._model.network.precision import blurred_nodes
from .._model.problem import Model, Problem, feedback_of, noise_of, steps_to_see_common
from .._model.settings import Settings
from .jumps import MORE_PATHS, Verdict
from .samples import TRUSTED_SIZE

# Continuous monitoring times a jump badly before this step. Rougher paths need more, as the
# square of 0.5 / H.
_EARLY = 16
_WELL_TIMED = 128  # steps before a jump, with which its time is good to a few per cent
_ROOM = 4  # A horizon must be so many times the jump's time, which may be found far too early.
_LEAST_NORMAL_SINGLE = 2.0**-126  # Under this, float32 loses a bit with each halving.

SHIFTED_STUDY = (
    "the common paths were shifted towards crises, so the raw losses are not a plain sample: "
    "every summary here uses the weights, and so must any that you compute"
)
SHIFTED_RUN = (
    "the common path was drawn as in a study with tail, so this run is not a plain sample: "
    "replicate gives its weight"
)
# These notes describe what the user asked for, so no warning repeats them.
REMARKS = (SHIFTED_STUDY, SHIFTED_RUN)


def thin_tail(size: float, level: float, tail: float) -> tuple[str, ...]:
    """Return the note for a weighted study whose effective size beyond `level` is too small."""
    if size >= TRUSTED_SIZE:
        return ()
    remedy = "run more replicates, and many more if the common noise is weak"
    if level > tail:
        remedy = f"run the study with tail={level}"
    return (
        f"the effective sample size in the tail at level {level} is only {math.floor(size)}, and "
        f"{TRUSTED_SIZE} are needed to trust the estimates and intervals there: {remedy}",
    )


def _of_shifted_run(settings: Settings) -> tuple[str, ...]:
    """Return the note for a single run whose common path is that of a study with ``tail``."""
    return () if settings.tail is None else (SHIFTED_RUN,)


def coarse_mesh(steps: int, needed: int, what: str) -> tuple[str, ...]:
    """The note for a result that needs more steps or paths, if it does."""
    if needed == MORE_PATHS:
        return (f"there are too few paths to tell {what}: use 16 times as many",)
    remedy = f"{needed:,} steps would do, as would a shorter horizon"
    if needed > checks.MAX_STEPS:
        remedy = f"no mesh of up to {checks.MAX_STEPS:,} steps would do, so shorten the horizon"
    return (f"{steps:,} steps are too coarse to tell {what}: {remedy}",) if needed else ()


def most_needed(needed: Counts) -> int:
    """Of several verdicts' steps."""
    return int(needed.max() if needed.max() > 0 else needed.min())


def unseen_trough(problem: Model, steps: int, remedy: str = "") -> tuple[str, ...]:
    if not (needed := steps_to_see_common(problem, steps)):
        return ()
    return (
        f"{steps:,} steps pass over a trough of the common path, so the loss is too low: "
        f"{needed:,} steps would do{remedy}",
    )


def unresolved_delay(problem: Problem, steps: int) -> tuple[str, ...]:
    """The note for a delay that is too short for this grid, if it is."""
    needed = feedback_of(problem).steps_to_resolve(steps)
    notes = coarse_mesh(steps, needed, "the delay from none")
    return (f"{notes[0]}, or use delay=0",) if needed > checks.MAX_STEPS else notes


def tiny_lengths(problem: Problem) -> tuple[str, ...]:
    """The note for given paths whose positions lose their digits under a delay.

    Those positions are held in float32. Other drivers are computed in units of their own spread.
    """
    noise, feedback = noise_of(problem), feedback_of(problem)
    if noise.has_law or feedback.delay is None or not feedback.alpha:
        return ()
    size = max(feedback.typical().highest, noise.spread(problem.horizon))
    if not 0 < size < _LEAST_NORMAL_SINGLE:
        return ()
    return (
        f"with a delay, positions are held in single precision, which has too few digits for "
        f"lengths of about {size:.1g}, so the loss may be wrong: rescale x",
    )


def blurred_threshold(problem: Problem, particles: int) -> tuple[str, ...]:
    """The note for a stored feedback table that does not say what f is at a loss k/n."""
    table = feedback_of(problem).shape.table
    if table is None or (loss := table.blurred_step(particles)) is None:
        return ()
    return (
        f"the feedback's table was stored by an earlier release, and blurs the step at a loss of "
        f"{loss:.6g}, which {particles:,} particles can reach exactly, so the loss may be wrong: "
        "run it again from the function, and use a new folder",
    )


def early_jump(problem: Model, steps: int, time: float) -> tuple[str, ...]:
    step = time / problem.horizon * steps
    hurst = 0.5 if isinstance(problem, Network) else noise_of(problem).hurst
    if not 0 < step < _EARLY * max(0.5 / hurst, 1) ** 2:
        return ()
    finer = steps * 2 ** math.ceil(math.log2(_WELL_TIMED / step))
    remedies = [f"{finer:,} steps"] if finer <= checks.MAX_STEPS else []
    if _ROOM * time < problem.horizon / 2:
        remedies.append(f"a horizon of {_ROOM * time:.2g}")
    return (
        f"the jump comes at step {step:.3g}, which is too early for its time and "
        f"size to be right: {' or '.join(remedies)} would do better, and solve finds them",
    )


def _blurred_starts(network: Network) -> tuple[str, ...]:
    if not len(nodes := blurred_nodes(network)):
        return ()
    first = checks.shown(network.labels[nodes[0]])
    return (
        f"the starts of {len(nodes):,} of the nodes, first {first}, "
        "lie so far apart that single precision blurs their noise, so a loss may be wrong: split "
        "each into nodes whose starts lie closer together",
    )


def _of_network(network: Network, settings: Settings, first_jump: float) -> tuple[str, ...]:
    if settings.monitoring == "grid":
        return unseen_trough(network, settings.steps, ", as would monitoring='continuous'")
    if settings.particles < POPULATION:  # A cascade of banks is no blow-up, and is timed well.
        return ()
    return early_jump(network, settings.steps, first_jump)


def of_grid(problem: Model, settings: Settings, first_jump: float) -> tuple[str, ...]:
    """For particles. `first_jump` is the time of the first jump after t = 0, or NaN."""
    if isinstance(problem, Network):
        return _blurred_starts(problem) + _of_network(problem, settings, first_jump)
    found = unresolved_delay(problem, settings.steps)
    found += blurred_threshold(problem, settings.particles) + tiny_lengths(problem)
    if settings.monitoring == "grid":
        remedy = ", as would monitoring='continuous'" if noise_of(problem).has_law else ""
        return found + unseen_trough(problem, settings.steps, remedy)
    found += early_jump(problem, settings.steps, first_jump)
    if not settings.sees_between:
        found += unseen_trough(problem, settings.steps, ", as would a new folder")
    return found


def of_run(problem: Model, settings: Settings, verdict: Verdict) -> tuple[str, ...]:
    """The notes that a single run has, whether it is of a problem or of a network."""
    first_jump = next((jump.time for jump in verdict.jumps if jump.step), math.nan)
    return (
        coarse_mesh(settings.steps, verdict.steps_needed, "whether the loss blows up")
        + of_grid(problem, settings, first_jump)
        + _of_shifted_run(settings)
    )
