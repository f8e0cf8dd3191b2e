"""The limits of the machine."""

import pytest

import stefan_gpu as sg
from stefan_gpu._base import machine

from ..references import example


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 3e8, "job/memory.current": 1e8, "job/cpu.max": "100000 100000"},
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": 3e8,
                "memory/memory.usage_in_bytes": 2.5e8,
                "memory/memory.stat": "total_inactive_file 150000000",
                "cpu,cpuacct/cpu.cfs_quota_us": 50_000,
                "cpu,cpuacct/cpu.cfs_period_us": 100_000,
            },
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_a_container_s_limits_are_respected(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else str(int(content)))
    monkeypatch.setattr(machine, "_limits", machine._limits.__wrapped__)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine.available_memory(), machine.available_cores()) == (2e8, 1)
    with pytest.raises(sg.ResourceError, match=r"free is 180 MB: at most 3,\d+,\d+ particles"):
        sg.simulate(example(), 10**7, 10, backend="numpy")
    with pytest.raises(sg.ResourceError, match="paths would fit"):
        sg.sample_paths(sg.Brownian(), paths=10**6, steps=1000, horizon=1, seed=1)
