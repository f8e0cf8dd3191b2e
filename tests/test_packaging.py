"""The package as others install it, run outside the checkout. .ci/versions compiles it too."""

import json
import os
import shutil
import site
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

import stefan_gpu as sg
from stefan_gpu._backends.cuda.source import kernel_text

from .references import example

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
JOB = "-m stefan_gpu simulate --particles 2e4 --steps 200 --seed 1 --json --plot loss.png"
KERNELS = (
    "from stefan_gpu._backends.cuda import source as s; print(s.__file__, len(s.kernel_text()))"
)


def run(*command, cwd=None, **variables):
    tools = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | tools | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.tar.gz"))


def main_job_from(wheel, folder):
    """Installs it in an environment that borrows the dependencies, and runs the command."""
    venv.create(folder / "env")
    python = folder / "env" / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    run(*PIP, "--python", python, "install", *OFFLINE, wheel)
    packages = next((folder / "env").rglob("site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    place, size = run(python, "-c", KERNELS, cwd=folder).stdout.rsplit(maxsplit=1)
    assert Path(place).is_relative_to(packages) and int(size) == len(kernel_text())
    done = run(python, *JOB.split(), cwd=folder, CUDA_VISIBLE_DEVICES="")
    printed = json.loads(done.stdout)
    assert printed["final_loss"] == sg.simulate(example(), 20_000, 200, seed=1).final_loss
    assert sg.__version__ in run(python.with_name("stefan-gpu"), "--version").stdout
    return printed["backend"], done.stderr


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_from_git_without_a_compiler(sdist, tmp_path):
    with tarfile.open(sdist) as archive:
        archive.extractall(tmp_path / "clone", filter="data")
    (clone,) = (tmp_path / "clone").iterdir()
    assert (clone / "CITATION.cff").exists()
    (clone / "PKG-INFO").unlink()
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for action in ("init", "add .", "commit --no-gpg-sign --message=all"):
        run(*git, *action.split(), cwd=clone)
    source = f"git+{clone.as_uri()}"
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source, CXX=str(tmp_path / "no-compiler"))
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"py.typed", "LICENSE"} <= {Path(name).name for name in archive.namelist()}
    backend, said = main_job_from(wheel, tmp_path)
    assert backend == "numpy"
    assert said.count("warning: ") == said.count("install a C++17 compiler") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs bash")
@pytest.mark.parametrize(
    ("driver", "cards", "extra"),
    [
        ("13.0", "7.0", "cuda12"),
        ("13.0", "12.0 7.0", "cuda12"),
        ("13.0", "8.9", "cuda13"),
        ("12.4", "8.0", "cuda12"),
    ],
)
def test_setup_chooses_the_extra_for_the_card(tmp_path, driver, cards, extra):
    for name, text in {
        "bin/nvidia-smi": f'[ $# = 0 ] && echo "CUDA Version: {driver}" || printf "%s\\n" {cards}',
        ".venv/bin/pip": 'echo "$@"',
        "kernels/a": "",
        "stefan_gpu/a.py": "",
        "CMakeLists.txt": "",
        "pyproject.toml": "",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    shutil.copy(ROOT / "scripts" / "setup", tmp_path / "bin")
    path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
    assert f".[{extra}]" in run(tmp_path / "bin" / "setup", PATH=path, PYTHON=sys.executable).stderr
