"""The loop of `learn`: short steps, with callbacks and a progress bar between them."""

import time
from typing import TYPE_CHECKING, Any

from numba.core import event
from tqdm import tqdm

from agents.callbacks import as_callbacks

if TYPE_CHECKING:
    from agents.base import Agent


def run_training(agent: "Agent", budget: int, callback: Any, progress_bar: bool) -> None:
    periods, start = agent._periods, agent.num_timesteps
    callbacks, stop = as_callbacks(callback, budget // periods), start + budget
    for each in callbacks:
        each.start(agent)
    total, name = -(-budget // periods), type(agent).__name__
    with tqdm(
        total=total, desc=name, disable=not progress_bar, unit_scale=True, leave=False
    ) as bar:
        while (before := agent.num_timesteps) < stop and not agent._is_finished:
            # Counted from the agent's birth, so that a resumed run keeps the same stops.
            due = [(before // (c.every * periods) + 1) * c.every * periods for c in callbacks]
            _timed_advance(agent, min([stop, *due]) - before)
            now = agent.num_timesteps
            bar.update(min((now - start) // periods, total) - bar.n)
            is_over = now >= stop or agent._is_finished
            called = [c for c, when in zip(callbacks, due, strict=True) if is_over or now >= when]
            verdicts = [each(agent) for each in called if agent._has_policy]
            if any(verdict is not None and not verdict for verdict in verdicts):
                break
    for each in callbacks:
        each.finish(agent)


def _timed_advance(agent: "Agent", limit: int) -> None:
    """Compiling is left out of the time, so that a first run and a later one compare."""
    compiling, began = event.TimingListener(), time.perf_counter()
    try:
        with event.install_listener("numba:compiler_lock", compiling):
            agent._advance(limit)
    finally:
        elapsed = time.perf_counter() - began - (compiling.duration if compiling.done else 0)
        agent.training_seconds += max(elapsed, 0)
