"""The installed CuPy, with no driver and nothing from outside its wheels."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from stefan_gpu._backends.cuda.source import signatures

pytestmark = pytest.mark.xdist_group("real cupy")


@pytest.fixture(scope="module")
def found():
    if sys.platform != "linux" or not (os.environ.get("CI") or importlib.util.find_spec("cupy")):
        pytest.skip("needs Linux and the cuda12 or cuda13 extra")
    bare = {"PATH": "/usr/bin:/bin", "HOME": os.environ.get("HOME", "/")}
    command = [sys.executable, "-m", "tests.harness.real_cupy"]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, env=bare, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_libraries_and_headers_come_from_the_wheels(found):
    assert {"libcufft", "libnvrtc"} <= {Path(p).name.split(".")[0] for p in found["libraries"]}
    assert all("site-packages" in path for path in found["libraries"] + found["includes"])
    assert set(re.findall(r"\.entry (\w+)", found["ptx"])) == set(signatures())


def test_the_ptx_rounds_every_operation_on_its_own(found):
    """Without .rn, the assembler may fuse a multiplication and an addition."""
    operations = set(
        re.findall(r"^\s+(?:@!?%p\d+ )?([a-z0-9.]+\.f(?:32|64))\s", found["ptx"], re.M)
    )
    assert not [name for name in operations if re.search(r"approx|full|^fma|^mad", name)]
    rounded = [name for name in operations if re.match(r"(add|sub|mul|div|sqrt|rcp)\.", name)]
    assert {"add", "sub", "mul", "div", "sqrt"} <= {name.split(".")[0] for name in rounded}
    assert [name for name in rounded if ".rn" not in name] == []
