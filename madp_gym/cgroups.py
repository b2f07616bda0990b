"""The limits that Linux's control groups put on this process: containers, Slurm, systemd.

A limit may be set on the process's own group or on any group above it, in either version.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@functools.cache
def _folders(root: Path, controller: str) -> tuple[Path, ...]:
    """The folder of each group that holds this process, as far up as it can see."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(name)
    usual = root / "sys/fs/cgroup"
    found = [usual, usual / controller]
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind = system[0] if system else ""
        if kind in groups and (kind == "cgroup2" or controller in system[-1].split(",")):
            top, group = root / mount[4].lstrip("/"), groups[kind]
            # A container sees its own group at the top, under the name that the host gave it.
            below = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else Path()
            found += [top / part for part in (below, *below.parents) if ".." not in part.parts]
    return tuple(folder for folder in dict.fromkeys(found) if folder.is_dir())


def _numbers(folder: Path, *names: str) -> Iterator[int]:
    for name in names:
        with contextlib.suppress(ValueError):  # "max", or no such file
            yield int(_read(folder / name))


def free_memory(own_use: int) -> float:
    """The bytes left under the tightest limit. `own_use` stands in for a use that is not told."""
    free = math.inf
    for folder in _folders(ROOT, "memory"):
        limit = min(_numbers(folder, "memory.max", "memory.limit_in_bytes"), default=2**63)
        if limit < 2**62:
            used = next(_numbers(folder, "memory.current", "memory.usage_in_bytes"), own_use)
            counts = dict(map(str.split, _read(folder / "memory.stat").splitlines()))
            # The kernel drops cached files before it refuses memory.
            for name in ("active_file", "inactive_file"):
                used -= int(counts.get(f"total_{name}", counts.get(name, 0)))
            free = min(free, limit - max(used, 0))
    return free


def cpu_quota() -> float:
    """The processors' worth of time that the tightest quota grants."""
    return _cpu_quota(ROOT)


@functools.cache
def _cpu_quota(root: Path) -> float:
    quota = math.inf
    for folder in _folders(root, "cpu"):
        words = _read(folder / "cpu.max").split()
        words = words or [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        with contextlib.suppress(ValueError, ZeroDivisionError):
            granted, period = map(int, words)
            quota = min(quota, granted / period) if granted > 0 else quota
    return quota
