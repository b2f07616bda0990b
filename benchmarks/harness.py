"""Timing, measuring memory in a fresh process, and reporting a ratio against its target."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from agents import BackwardDP
from madp_gym import IDS, Problem, make_problem


class Row(NamedTuple):
    what: str
    measured: str
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_missed(self) -> bool:
        ratio = self.ratio or 0.0
        return ratio < (self.at_least or 0) or (self.at_most is not None and ratio > self.at_most)

    def __str__(self) -> str:
        target = (
            f">= {self.at_least}" if self.at_least else f"<= {self.at_most}" if self.at_most else ""
        )
        ratio = (
            ""
            if self.ratio is None
            else f"{self.ratio:,.0f}"
            if self.ratio > 99
            else f"{self.ratio:.3g}"
        )
        return f"| {self.what} | {self.measured} | {ratio} | {target}{' MISSED' * self.is_missed} |"


def instance(label: str, **keywords: Any) -> Problem:
    return make_problem(next(id for id in IDS if id.endswith(f"-{label}")), **keywords)


def seconds(job: Callable[[], Any], repeats: int = 3, *, warm_up: bool = True) -> float:
    """The best of some runs, after one that compiles."""
    times = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times[warm_up:])


def solve_seconds(problem: Problem, repeats: int = 3) -> float:
    """A whole solve, allocation included, that keeps the policy and V_0."""
    return seconds(lambda: BackwardDP(problem, keep_values=False).learn(), repeats)


def duration(time_: float) -> str:
    for limit, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "us")):
        if time_ >= limit:
            return f"{time_ / limit:.3g} {unit}"
    return f"{time_ * 1e9:.3g} ns"


def versus(one: float, other: float) -> tuple[str, float]:
    return f"{duration(one)} / {duration(other)}", one / other


def _with_peak(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = job(*arguments)
    if sys.platform == "linux":  # there, getrusage also counts the parent's memory
        with open("/proc/self/status") as status:
            return result, next(int(x.split()[1]) for x in status if "VmHWM" in x) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A job's result, and the peak gigabytes of the whole process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, *arguments).result()
