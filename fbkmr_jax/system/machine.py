"""The memory and cores that this process may use. Under Slurm, Docker or Kubernetes they are less than the host's."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")
# The files of the limit and the usage, and the prefix of the counts in memory.stat: cgroup v2's, then v1's.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


def free_memory() -> int:
    """The bytes at hand: the host's, or fewer if a control group says so."""
    free = int(psutil.virtual_memory().available)
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if limit := _numbers(group / limit_file):
                # The usage counts cached files, which the kernel gives back when memory is needed.
                counts = dict(re.findall(r"(\w+) (\d+)", _text(group / "memory.stat")))
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                free = min(free, limit[0] - max(0, sum(_numbers(group / usage_file)) - cached))
    return max(free, 0)


def mappings_used() -> float:
    """The share of Linux's limit on a process's memory mappings that this one has taken; 0 elsewhere."""
    limit = _numbers(ROOT / "proc/sys/vm/max_map_count")
    return _text(ROOT / "proc/self/maps").count("\n") / limit[0] if limit else 0.0


def cores() -> int:
    """The cores that this process may run on, or fewer if a control group sets a quota of CPU time."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            count = min(count, math.ceil(quota[0] / quota[1]))
    return count


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, since a limit may be set at any level."""
    mounts = re.findall(
        r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _text(ROOT / "proc/self/mountinfo"), re.MULTILINE
    )
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _text(ROOT / "proc/self/cgroup"), re.MULTILINE):
        if controllers and controller not in controllers.split(","):
            continue
        for shown, point, kind, options in mounts:
            if (kind == "cgroup" and controller in options.split(",")) if controllers else kind == "cgroup2":
                # A container's mount shows only its own part of the tree.
                own = PurePosixPath(path)
                below = own.relative_to(shown).parts if own.is_relative_to(shown) else ()
                for depth in range(len(below) + 1):
                    yield ROOT.joinpath(point.lstrip("/"), *below[:depth])


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace")
    return ""


def _numbers(*files: Path) -> list[int]:
    """The numbers in these files; none if one is absent, or says "max"."""
    words = [word for file in files for word in _text(file).split()]
    return list(map(int, words)) if all(re.fullmatch(r"-?\d+", word) for word in words) else []
