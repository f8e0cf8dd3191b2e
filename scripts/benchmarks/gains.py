"""Times the workloads against another installation, and on one thread against two."""

import json
import statistics
import subprocess
import sys
import timeit
from contextlib import ExitStack

import click

from . import baselines, workloads

_WARM_UP = 64  # times smaller than a timed run
_LOOP_ROUNDS = 3


def _worker(python: str) -> subprocess.Popen[str]:
    """Run as a file, so that this checkout does not shadow the installed package."""
    command = [python, "-P", workloads.__file__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _ask(worker: subprocess.Popen[str], *question: object) -> list[float]:
    assert worker.stdin and worker.stdout
    print(json.dumps(question), file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise click.ClickException(f"{worker.args!r} stopped: is stefan-gpu installed there?")
    return list(json.loads(answer))


def compare(name: str, other: str, rounds: int, shrink: int) -> dict[str, float]:
    """The three contenders take turns, with another seed in each round."""
    contenders = {"other": (other, 2), "two": (sys.executable, 2), "one": (sys.executable, 1)}
    samples: dict[str, list[list[float]]] = {who: [] for who in contenders}
    with ExitStack() as stack:
        workers = {who: stack.enter_context(_worker(py)) for who, (py, _) in contenders.items()}
        for worker in workers.values():
            _ask(worker, name, 0, 2, _WARM_UP * shrink)
        for seed in range(rounds):
            for who, (_, threads) in contenders.items():
                samples[who].append(_ask(workers[who], name, seed, threads, shrink))
    seconds = {who: statistics.median(row[0] for row in rows) for who, rows in samples.items()}
    checksums = {tuple(row[1] for row in rows) for rows in samples.values()}
    return {
        "seconds": seconds["two"],
        "gain": seconds["other"] / seconds["two"],
        "target": workloads.WORKLOADS[name].target,
        "one thread / two": seconds["one"] / seconds["two"],
        "memory / other's": samples["two"][-1][2] / samples["other"][-1][2],
        "same results": len(checksums) == 1,
    }


def _bank_loop_seconds(shrink: int) -> float:
    options = workloads.WORKLOADS["banks"].options
    arguments = (workloads.CAPITAL, options["replicates"] // shrink, options["steps"], 0)
    times = timeit.repeat(lambda: baselines.bank_loop(*arguments), number=1, repeat=_LOOP_ROUNDS)
    return statistics.median(times)


@click.command()
@click.option("--against", default=sys.executable, help="A Python that has another release.")
@click.option("--rounds", type=click.IntRange(1), default=7)
@click.option("--shrink", type=click.IntRange(1, 1000), default=1, help="Divide the sizes.")
@click.option("--only", type=click.Choice(list(workloads.WORKLOADS)), multiple=True)
def main(against: str, rounds: int, shrink: int, only: tuple[str, ...]) -> None:
    """Prints a JSON object for each workload, in about five minutes on two cores."""
    for name in only or workloads.WORKLOADS:
        found = compare(name, against, rounds, shrink)
        if name == "banks":
            found["NumPy loop / cpu"] = _bank_loop_seconds(shrink) / found["seconds"]
        rounded = {key: round(value, 3) for key, value in found.items()}
        click.echo(json.dumps({"workload": name} | rounded, ensure_ascii=False))


if __name__ == "__main__":
    main()
