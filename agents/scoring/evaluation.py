"""The true value of a policy: by simulation, or exactly."""

import dataclasses
import math
import warnings

import numpy as np
from numpy.typing import NDArray

from agents.exact.optimum import policy_value
from agents.scoring.long_run import long_run_rewards
from agents.scoring.policies import Policy
from agents.scoring.setting import Setting
from agents.scoring.walks import Walker, batches_of
from agents.targets import Target
from madp_gym.arguments import whole
from madp_gym.arraytypes import Floats
from madp_gym.engine.induction import rolling_bytes
from madp_gym.engine.keys import new_seed
from madp_gym.errors import ConvergenceWarning, EndlessEpisodeError
from madp_gym.memory import aligned_floats, require_memory


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The mean of some sampled returns, with its standard error (NaN for a single path)."""

    mean: float
    stderr: float
    returns: NDArray[np.float64] = dataclasses.field(repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.mean:.2f} +- {self.stderr:.2f}"


def summarise(returns: Floats) -> Evaluation:
    spread = float(returns.std(ddof=1)) if len(returns) > 1 else math.nan
    return Evaluation(float(returns.mean()), spread / math.sqrt(len(returns)), returns)


def percent_of_optimal(value: float, optimum: float) -> float:
    """100 less the shortfall in percent of |optimum|, so that it also reads right for costs."""
    return 100 * (1 - (optimum - value) / abs(optimum)) if optimum else math.nan


def evaluate_policy(
    policy: Policy,
    env: Target,
    n_paths: int = 1000,
    seed: int | None = 0,
    *,
    obs_type: str | None = None,
) -> Evaluation:
    """Simulate a policy from the problem's starts. Equal seeds give all policies the same noise.

    A path's return is its discounted total or, on an average problem, its long-run reward a period.

    Args:
        policy: Anything with `predict`, a function of observations, a torch module or a table.
        env: An environment, a problem or an id. All wrappers count, except for what they do to
            rewards. The environment is left as it was.
        n_paths: The number of episodes.
        seed: For the noise.
        obs_type: What the policy observes, "discrete" or "box", where `env` is a problem or an id.
    """
    setting, n_paths = Setting(policy, env, obs_type), whole("n_paths", n_paths, 1)
    problem, seed = setting.problem, new_seed(seed)
    require_memory(24 * n_paths, f"keeping {n_paths:,} returns")
    with setting.in_use():
        if problem.criterion == "average":
            walker = setting.walker(seed, None)
            parts = [long_run_rewards(walker, *batch) for batch in batches_of(walker, n_paths)]
        else:
            is_played = problem.dynamics.is_external
            steps = None if is_played or problem.criterion == "total" else problem.episode_length
            walker = setting.walker(seed, setting.limit or steps)
            discount = 1.0 if is_played else problem.discount
            parts = [_totals(walker, *batch, discount) for batch in batches_of(walker, n_paths)]
    return summarise(np.concatenate(parts))


def _totals(walker: Walker, first: int, count: int, discount: float) -> Floats:
    totals = np.zeros(count)
    for moves in walker.walk(first, count):
        np.add.at(totals, moves.paths, discount**moves.clocks * moves.rewards)
        if moves.terminal is not None:
            totals[moves.paths] += discount ** (moves.clocks + 1) * moves.terminal
    return totals


def exact_policy_value(policy: Policy, env: Target, *, obs_type: str | None = None) -> float:
    """The expected return of a deterministic policy over the problem's starts, with no sampling.

    The policy is asked about every state of every period, so a table must fit in memory. Wrappers
    count as in `evaluate_policy`; one that is no function of the state is refused.
    """
    setting = Setting(policy, env, obs_type)
    problem, dynamics = setting.problem, setting.problem.dynamics
    problem.require_kernel("exact_policy_value")
    needed = rolling_bytes(dynamics) + getattr(policy, "policy_bytes", 0)
    require_memory(needed, f"an exact evaluation on {problem.name}", "Use evaluate_policy instead.")
    sweep = dynamics.sweeper()
    steps = None if problem.criterion == "average" else setting.limit or problem.horizon
    with setting.in_use():
        tables = setting.tables(sweep)
        stationary = None if problem.horizon else tables(0)
        if steps is None:
            return policy_value(problem, stationary)
        values = aligned_floats(problem.grid.size)
        following = (
            aligned_floats(problem.grid.size) if setting.limit else dynamics.terminal_table()
        )
        for clock in reversed(range(steps)):
            t = clock if problem.horizon else 0
            sweep.follow(t, following, values, tables(t) if stationary is None else stationary)
            following, values = values, following
    starts = dynamics.starts
    return math.fsum(starts.probabilities * following[problem.grid.number(starts.states)])


def score_in_training(
    policy: Policy, env: Target, n_paths: int, seed: int, *, exact: bool
) -> tuple[float, float]:
    """A value and its standard error. A policy that does not yet end its episodes gets NaN."""
    try:
        if exact:
            return exact_policy_value(policy, env), 0.0
        result = evaluate_policy(policy, env, n_paths, seed)
    except EndlessEpisodeError:
        message = "the policy does not end its episodes yet, so its value is recorded as NaN"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return math.nan, math.nan
    return result.mean, result.stderr
