"""The commands and their flags."""

import re
from typing import Any

import click

from .._model import defaults
from .._version import __version__
from . import options as flags
from .options import option, switch
from .values import COUNT, COUNTS, INCREMENTS, REAL, REALS, WORDS


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="stefan-gpu %(version)s")
def cli() -> None:
    """Solvers for the supercooled Stefan problem X = X_0 + Z - alpha * P(X has hit 0).

    Each command starts from the blow-up example of Cuchiero, Reisinger and Rigger.
    """


def _solve(function: str, given: dict[str, Any]) -> int:
    from . import solving

    return solving.solve(function, given)


@cli.command()
@flags.problem(
    option(
        "--method",
        (*defaults.SOLVE_METHODS, *defaults.METHODS),
        "How to compute the limit. Circulant and bisection choose particles with such paths.",
        "auto",
    )
)
@option("--tolerance", REAL, "The width of the final loss's interval.  [default: the method's]")
@option(
    "--budget", REAL, "The limit on the work, roughly in seconds on two cores.", defaults.BUDGET
)
@flags.SEED
@flags.MACHINE
@flags.STUDY
@flags.DENSITY
@flags.OUTPUT
def solve(**given: Any) -> int:
    """Compute the limit, with an estimate of its error.

    The limit is the loss in continuous time and for infinitely many particles.
    """
    if given["method"] in defaults.SOLVE_METHODS:
        given |= {"arguments": {"method": given["method"]}, "method": None}
    return _solve("solve", given)


@cli.command()
@flags.PROBLEM
@flags.particles(10**6)
@flags.steps()
@flags.sampling()
@flags.solver()
@option("--replicate", COUNT, "Rerun this replicate of a study.")
@option("--tail", REAL, "The --tail of the study whose replicate is rerun.")
@switch("--absorption-steps", "Save each particle's absorption step in the .npz output.")
@flags.DENSITY
@flags.OUTPUT
def simulate(**given: Any) -> int:
    """Run one particle system."""
    return _solve("simulate", given)


@cli.command()
@flags.PROBLEM
@option("--steps", COUNT, "Steps of the random walk.", defaults.STEPS)
@flags.SCHEME
@option("--masses", defaults.MASSES, "Where the initial masses come from.", defaults.MASS)
@option("--increments", INCREMENTS, "The law of a step, in nodes.", "-1:1/2,1:1/2")
@option("--seed", COUNT, "The seed of a random common path. By default one is drawn and reported.")
@option("--replicate", COUNT, "Take this replicate's common path.")
@switch("--perturbation", "Lift the initial positions by floor(log(h)^2) nodes.")
@flags.DENSITY
@flags.OUTPUT
def donsker(**given: Any) -> int:
    """Solve a Brownian problem on the Donsker tree."""
    return _solve("donsker", given)


@cli.command()
@flags.PROBLEM
@flags.replicates(defaults.REPLICATES)
@option(
    "--particles",
    COUNT,
    "The number of particles in each replicate.",
    defaults.VALIDATION_PARTICLES,
)
@option("--steps", COUNT, "The number of time steps of the particles.", defaults.STEPS)
@option(
    "--tree-steps", COUNT, "The number of time steps of the tree. The default is 16 times --steps."
)
@option("--tree-alpha", REAL, "Another alpha for the tree, to see what error is caught.")
@flags.sampling(defaults.VALIDATION_SAMPLING)
@flags.solver(defaults.VALIDATION_MONITORING)
@flags.OUTPUT
def validate(**given: Any) -> int:
    """Check particles against the tree. Exits with 1 if they disagree."""
    return _solve("validate", given)


@cli.command()
@flags.PROBLEM
@option(
    "--replicates",
    COUNT,
    "The number of systems. --tolerance may add more.  "
    f"[default: {defaults.REPLICATES}, or {defaults.TAIL_REPLICATES} with --tail]",
)
@flags.particles()
@flags.steps()
@option(
    "--tail",
    REAL,
    "The highest level of the tail to estimate, such as 0.999. The random common path is shifted "
    "towards crises, and the replicates are weighted.",
)
@option(
    "--tolerance",
    REAL,
    "Add replicates until the interval of the final loss is this wide, or with --tail that of the "
    "expected shortfall.",
)
@option(
    "--max-replicates",
    COUNT,
    "The number of replicates at which --tolerance gives up.",
    defaults.MAX_REPLICATES,
)
@flags.sampling()
@flags.solver()
@flags.STUDY
@flags.OUTPUT
def study(**given: Any) -> int:
    """Run replicates, and report confidence intervals.

    The intervals describe the sampling error. They do not include the bias of a finite grid or of
    a finite number of particles, which solve estimates.
    """
    return _solve("replicate", given)


@cli.command()
@flags.PROBLEM
@flags.replicates(defaults.VARIANCE_REPLICATES)
@option("--particles", COUNTS, "The numbers of particles to compare.", defaults.VARIANCE_PARTICLES)
@flags.steps(64)
@option("--sampling", WORDS, "The methods to compare.", defaults.PARTICLE_SAMPLINGS)
@option("--reference", REAL, "The true final loss, for the bias and the root mean square error.")
@flags.solver()
@flags.STUDY
@flags.OUTPUT
def variance(**given: Any) -> int:
    """Study the variance against particle count and sampling method."""
    return _solve("variance_study", given)


@cli.command()
@flags.PROBLEM
@flags.replicates(defaults.REPLICATES)
@flags.particles()
@option(
    "--steps",
    COUNTS,
    "The steps of each grid. They must grow by a power of two.",
    defaults.CONVERGENCE_STEPS,
)
@option("--order", REAL, "Extrapolate with this order, not the fitted one.")
@flags.sampling()
@flags.solver()
@flags.STUDY
@flags.OUTPUT
def convergence(**given: Any) -> int:
    """Study convergence in the steps, and extrapolate."""
    return _solve("convergence_study", given)


@cli.command()
@option(
    "--alpha",
    REALS,
    "One value, or several to sweep: A,B,... or FIRST:LAST:COUNT.",
    flags.EXAMPLE_ALPHA,
)
@flags.SETTING
@option("--hurst", REALS, "One value, or several to sweep.")
@flags.METHOD
@flags.PATHS
@option("--common-volatility", REALS, "One value, or several to sweep.")
@option(
    "--delay-scale", REALS, "Sweep the scale of --delay's law. Or give --delay several numbers."
)
@flags.COMMON
@flags.replicates(defaults.SWEEP_REPLICATES)
@flags.particles()
@flags.steps(1024)
@flags.sampling()
@flags.solver()
@flags.STUDY
@flags.OUTPUT
def sweep(**given: Any) -> int:
    """Sweep alpha, the Hurst index, the common volatility or the delay, on the same paths."""
    listed = {name: given[name] or [None] for name in ("alpha", "hurst", "common_volatility")}
    varied = {name: values for name, values in listed.items() if len(values) > 1}
    if delays := given.pop("delay_scale"):
        varied["delay"] = delays
    elif not re.search("[A-Za-df-z]", given["delay"]) and re.search("[,:]", given["delay"]):
        varied["delay"], given["delay"] = REALS.convert(given["delay"], None, None), "0"
    if len(varied) != 1:
        raise click.UsageError(
            "give several values to one of --alpha, --hurst, --common-volatility and --delay, "
            "as in --alpha 1,1.5,2"
        )
    given |= {name: values[0] for name, values in listed.items()} | {"arguments": varied}
    if "common_volatility" in varied:
        given["common_volatility"] = max(varied["common_volatility"])
    return _solve("sweep", given)


@cli.command("critical-alpha")
@flags.PROBLEM
@flags.replicates(defaults.SWEEP_REPLICATES)
@flags.particles()
@flags.steps()
@option("--resolution", REAL, "Relative width at which the bisection stops.", defaults.RESOLUTION)
@flags.sampling()
@flags.solver()
@flags.STUDY
@flags.OUTPUT
def critical_alpha(**given: Any) -> int:
    """Find the alpha from which a blow-up occurs by the horizon."""
    return _solve("critical_alpha", given)


@cli.command()
@click.argument("files", nargs=-1, required=True)
@option("--output", str, "Draw as .png, .svg or .pdf.", "plot.png", metavar="FILE")
@option("--label", str, "A label for each file. The default is the file's name.", (), multiple=True)
@switch("--density", "Draw one result's surviving density.")
def plot(files: tuple[str, ...], output: str, label: tuple[str, ...], density: bool) -> None:
    """Draw saved results, overlaid."""
    from .solving import draw

    if label and len(label) != len(files):
        raise click.UsageError(
            f"give one --label for each of the {len(files)} files, got {len(label)}"
        )
    if density and len(files) > 1:
        raise click.UsageError(f"--density draws one file, got {len(files)}")
    draw(files, output, label or (files if len(files) > 1 else None), density)


@cli.command()
@option("--require", defaults.BACKENDS[1:], "Exit with 1 unless this backend works.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--time", "timed", is_flag=True, help="Time each one, and exit with 1 if their counts differ."
)
def doctor(require: str | None, as_json: bool, timed: bool) -> int:
    """Say which backends work, and how to get the others."""
    from .doctor import examine

    return 0 if examine(require, as_json, timed) else 1
