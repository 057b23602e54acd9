"""Control groups, in a made-up directory tree."""

import os
from types import SimpleNamespace

import psutil
import pytest

from fbkmr_jax import DataError
from fbkmr_jax.design.limits import check_memory
from fbkmr_jax.runtime import devices, workers
from fbkmr_jax.system import machine

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
)
TREES = {
    "Kubernetes, v2": (
        V2,
        "0::/",
        {"memory.max": 4 * GB, "memory.current": 3 * GB, "memory.stat": f"anon 1\ninactive_file {2 * GB}"}
        | {"cpu.max": "250000 100000"},
        (3 * GB, 3),
    ),
    "Slurm, v2, limited above the step": (
        V2,
        "0::/job/step",
        {"job/memory.max": 8 * GB, "job/memory.current": GB, "job/step/memory.max": "max"}
        | {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"},
        (7 * GB, 1),
    ),
    "Slurm, v1": (
        V1.format("/"),
        "4:memory:/slurm/job\n1:cpu,cpuacct:/",
        {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/slurm/job/memory.limit_in_bytes": 2 * GB}
        | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000},
        (2 * GB, 64),
    ),
    "Docker, v1": (
        V1.format("/docker/abc"),
        "4:memory:/docker/abc\n1:cpu,cpuacct:/docker/abc",
        {"memory/memory.limit_in_bytes": 2 * GB, "memory/memory.usage_in_bytes": 2 * GB}
        | {"memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}"}
        | {"cpu,cpuacct/cpu.cfs_quota_us": 400000, "cpu,cpuacct/cpu.cfs_period_us": 100000},
        (GB, 4),
    ),
    "no limit": (V2, "0::/user", {"user/memory.max": "max"}, (100 * GB, 64)),
    "not Linux": ("", "", {}, (100 * GB, 64)),
}


@pytest.mark.parametrize("name", TREES)
def test_limits_are_honoured(name, tmp_path, monkeypatch):
    mounts, groups, files, expected = TREES[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in files.items()}
    for path, text in (files | {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (devices.free_memory(), workers.cores()) == expected
    with pytest.raises(DataError, match=f"{expected[0] / GB:.1f} GB is free"):
        check_memory(10**9, 100)
