"""Whole commands, with an empty cache of compiled code and then with a full one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, seconds, versus

_COMMANDS = (
    "train OptimalStopping-R4",
    "solve OptimalStopping-R7",
    "train OptimalStopping-R12 --agent fitted",
)


def _run(command: str, cache: str) -> float:
    words = [sys.executable, "-m", "agents", *command.split()]
    variables = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return seconds(
        lambda: subprocess.run(words, env=variables, check=True, capture_output=True),
        1,
        warm_up=False,
    )


def cold_and_warm() -> Iterator[Row]:
    for command in _COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            yield Row(
                f"`madp {command}`: cold / warm",
                *versus(_run(command, cache), _run(command, cache)),
            )
