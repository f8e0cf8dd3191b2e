"""The manual's examples run, its links lead somewhere, and the scripts work."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import stefan_gpu as sg
from scripts.benchmarks import baselines, gains, workloads
from stefan_gpu._cli.commands import cli as commands

from .references import N_VARIANCE, TIME_STEPPING

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def examples(page):
    """Blocks marked `bash` need a shell or a cluster, and are left out."""
    return re.findall(r"^```(python|sh|text)\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run(page, cli, cpu, capsys):
    """A tutorial prints the text, and draws the pictures, that it shows."""
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "text":
            assert capsys.readouterr().out == code
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                status, _, err = cli("", *arguments)
                assert (program, status) == ("stefan-gpu", 0), err
    assert all(Path(name).exists() for name in re.findall(r"\]\(([\w-]+\.png)\)", text_of(page)))


def prose_of(page):
    """The page without its code and mathematics, where brackets do not make links."""
    return re.sub(r"```.*?```|`.*?`|\$\$.*?\$\$|\$.*?\$", "", text_of(page), flags=re.DOTALL)


def anchor_of(heading):
    """The name by which a link reaches a heading: no punctuation, and hyphens for spaces."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [anchor_of(heading) for heading in headings]


def test_the_readme_lists_every_page():
    listed = {ROOT / name for name in re.findall(r"\]\((docs/[^)#]*\.md)", text_of("README.md"))}
    assert listed == set(PAGES) - {ROOT / "README.md", ROOT / "docs" / "index.md"}


def test_every_command_and_flag_is_documented():
    flags = {flag for c in commands.commands.values() for p in c.params for flag in p.opts}
    documented = set(re.findall(r"`([\w-]+)", text_of("docs/reference/cli.md")))
    assert (flags - {"files"}) | set(commands.commands) <= documented


def script(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", *arguments], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_paper_s_quick_mode(tmp_path, cpu):
    script("scripts.experiments", "--quick", "--output", tmp_path)
    table_1 = (tmp_path / "tables.md").read_text(encoding="utf-8").split("\n\n")[0]
    assert table_1 in text_of("docs/reference/paper.md")
    shown = {name for page in PAGES for name in re.findall(r"figures/([\w-]+\.png)", text_of(page))}
    assert {path.name for path in tmp_path.glob("*.png")} == shown - {"benchmark.png"}


def test_the_benchmark_reports_ratios(tmp_path, cpu):
    script(
        "scripts.benchmarks",
        "--only=replicates",
        "--shrink=1000",
        "--rounds=1",
        "--output",
        tmp_path,
    )
    report = json.loads((tmp_path / "benchmark.json").read_text())
    many, one = (
        report["cases"][f"{name}, α = 0.5"] for name in ("1,000 replicates", "one run of as many")
    )
    assert report["figures"][0]["value"] == many["seconds"] / one["seconds"]


def test_the_gains_compare_two_installations(cpu):
    found = gains.compare("conditional run", sys.executable, rounds=1, shrink=256)
    assert found["same results"] and found["gain"] > 0


def test_the_banks_baseline_solves_the_same_problem(cpu):
    theirs = baselines.bank_loop(workloads.CAPITAL, 1500, 100, 1)
    ours = sg.replicate(workloads.BANKS, 1500, steps=100, seed=1, monitoring="continuous")
    stderr = ((theirs.var() + ours.final_losses.var()) / 1500) ** 0.5
    assert abs(theirs.mean() - ours.final_losses.mean()) < 4 * stderr


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_baselines_solve_the_same_problem(alpha):
    n, exact = 50_000, TIME_STEPPING[alpha, 100][0]
    for loss in (
        baselines.plain_loop(alpha, n, 100, 1),
        baselines.davies_harte(alpha, n, 100, 1, 0.5),
    ):
        assert abs(loss - exact) < 4 * (N_VARIANCE[alpha] / n) ** 0.5
