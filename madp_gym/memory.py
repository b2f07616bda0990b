"""Allocating tables, and refusing a job that would not fit before it allocates anything."""

import numpy as np
import psutil
from numpy.typing import NDArray

from madp_gym.cgroups import free_memory
from madp_gym.errors import TooLargeError

_NEGLIGIBLE = 2**24


def available_bytes() -> int:
    """The memory that this process can still take, within the limits of its control groups."""
    available: float = psutil.virtual_memory().available
    available = min(available, free_memory(psutil.Process().memory_info().rss))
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
