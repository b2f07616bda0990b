"""Allocating tables, and refusing a job that would not fit before it allocates anything."""

from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from madp_gym.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE = 2**24


def available_bytes() -> int:
    """The memory that this process can still take, within its container's limit."""
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(int(available), 0)


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def fits(size: int) -> bool:
    return size < _NEGLIGIBLE or size <= available_bytes()


def require_memory(size: int, job: str, advice: str = "") -> None:
    if not fits(size):
        need, have = format_bytes(size), format_bytes(available_bytes())
        raise TooLargeError(f"{job} needs {need} of memory, and {have} is free. {advice}".strip())


def aligned_floats(count: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, where wide vector loads run nearly twice as fast."""
    raw = np.zeros(count + 8)
    return raw[-raw.ctypes.data // 8 % 8 :][:count]
