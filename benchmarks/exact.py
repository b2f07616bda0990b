"""The exact solver against memory bandwidth, the FFT, and itself."""

import os
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.signal
import scipy.sparse

from agents import BackwardDP
from benchmarks.harness import (
    Row,
    duration,
    in_new_process,
    instance,
    seconds,
    solve_seconds,
    versus,
)
from madp_gym import Problem, from_arrays

_ENTRIES_A_STATE = 10


def _solve_once(label: str) -> None:
    BackwardDP(instance(label), keep_values=False).learn()


def _fft_seconds(problem: Problem) -> float:
    """One `fftconvolve` of the padded table for each treatment and period, and nothing else."""
    table, total = np.random.default_rng(0).random(problem.grid.shape), 0.0
    for stencil, _ in filter(None, problem.dynamics.noise.noises):
        mass = stencil.probabilities[..., None]
        padded = np.pad(table, [(n // 2, n // 2) for n in mass.shape], "edge")
        total += seconds(lambda: scipy.signal.fftconvolve(padded, mass, "valid", (0, 1, 2)))  # noqa: B023
    return total * problem.episode_length


def solver() -> Iterator[Row]:
    problems = {label: instance(label) for label in ("R6", "R7", "S1", "S2", "G1")}
    times = {label: solve_seconds(problem, 5) for label, problem in problems.items()}
    source, target = np.ones((2, problems["R7"].grid.size))
    copies = seconds(lambda: [np.copyto(target, source) for _ in range(25)], 5)  # type: ignore[func-returns-value]
    yield Row("R7 / copying its table 25 times", *versus(times["R7"], copies), at_most=4)
    _, peak = in_new_process(_solve_once, "R7")
    yield Row("R7, peak memory of the process in GB", f"{peak:.2f} GB", peak, at_most=2)
    for label in ("R7", "G1"):
        with mock.patch.dict(os.environ, MADP_NUM_THREADS="1"):
            alone = solve_seconds(problems[label])
        yield Row(f"{label}, one thread / all", *versus(alone, times[label]), at_least=1.6)
    yield Row("FFT baseline / G1", *versus(_fft_seconds(problems["G1"]), times["G1"]), at_least=15)
    for label in ("S1", "S2"):
        yield Row(f"{label} / R6", *versus(times[label], times["R6"]), at_most=1)


def scaling() -> Iterator[Row]:
    """Linear growth would give the size ratio; the target allows half as much again."""
    pairs: list[tuple[Any, ...]] = [
        ("R6, horizon 250 / 25", instance("R6", horizon=250), instance("R6")),
        ("S1, horizon 250 / 25", instance("S1", horizon=250), instance("S1")),
        ("G1, horizon 120 / 12", instance("G1", horizon=120), instance("G1")),
        ("R7 / R6, 11 times the states", instance("R7"), instance("R6")),
        ("R8 / R7, 11 times the states", instance("R8"), instance("R7")),
        ("S1, 10 times the states", instance("S1", capacity=309), instance("S1")),
        ("G1, 10 times the states", instance("G1", upper=(2397, 20, 50, 10)), instance("G1")),
        ("random sparse, 4e6 / 1e6 states", *(_sparse_problem(n * 10**6, 25) for n in (4, 1))),
        ("random sparse, 1e6 / 1e5 states", *(_sparse_problem(10**n, 25) for n in (6, 5))),
    ]
    for what, large, usual in pairs:
        sizes = [problem.grid.size * problem.episode_length for problem in (large, usual)]
        times = versus(solve_seconds(large, 1), solve_seconds(usual))
        yield Row(what, *times, at_most=round(1.5 * sizes[0] / sizes[1], 1))


def _sparse_problem(n_states: int, horizon: int) -> Problem:
    rng, n_entries = np.random.default_rng(0), _ENTRIES_A_STATE * n_states
    entries = (
        np.full(n_entries, 0.2),
        rng.integers(n_states, size=n_entries),
        np.arange(0, n_entries + 1, 5),
    )
    matrix = scipy.sparse.csr_array(entries, (2 * n_states, n_states))
    return from_arrays(rng.random((n_states, 2)), matrix, horizon=horizon, layout="state-first")


def _sparse_model(n_states: int) -> tuple[int, float]:
    time_ = seconds(lambda: BackwardDP(_sparse_problem(n_states, 10)).learn(), 1)
    return _ENTRIES_A_STATE * n_states, time_


def own_problems() -> Iterator[Row]:
    example = Path(__file__).parents[1] / "examples" / "replacement.py"
    times = solve_seconds(runpy.run_path(str(example))["problem"]), solve_seconds(instance("R6"))
    yield Row("R6 as a user wrote it / built in", *versus(*times), at_most=3)
    _, idle = in_new_process(_sparse_model, 100)
    for n_states in (10**6, 4 * 10**6):
        (entries, time_), peak = in_new_process(_sparse_model, n_states)
        what = f"sparse model, {n_states:,} states, {entries:,} entries: bytes for each"
        yield Row(what, f"{duration(time_)}, {peak:.2f} GB", (peak - idle) * 1e9 / entries)
