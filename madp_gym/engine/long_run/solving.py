"""The search that suits a criterion, and the value of a given policy."""

import warnings
from typing import Any

import numpy as np

from madp_gym.engine.dynamics import Dynamics
from madp_gym.engine.long_run.average import AverageSearch
from madp_gym.engine.long_run.bellman import Bellman
from madp_gym.engine.long_run.chain import Chain
from madp_gym.engine.long_run.discounted import DiscountedSearch
from madp_gym.engine.long_run.equations import Unsolvable
from madp_gym.engine.long_run.limits import long_run_mean
from madp_gym.engine.long_run.search import Search, Stage, beginning
from madp_gym.engine.long_run.total import TotalSearch, totals
from madp_gym.errors import ConvergenceWarning, EndlessEpisodeError

_SEARCHES: dict[str, type[Search]] = {
    "discounted": DiscountedSearch,
    "total": TotalSearch,
    "average": AverageSearch,
}
_TOLERANCE = 1e-10


def new_search(
    dynamics: Dynamics, criterion: str, tolerance: float, *, scales_down: bool
) -> Search:
    return _SEARCHES[criterion](dynamics, tolerance, scales_down=scales_down)


def search_bytes(dynamics: Dynamics, *, only_sweeps: bool) -> int:
    """The least memory for a search. It lists transitions only if there is room besides."""
    tables = 8 if only_sweeps and dynamics.discount < 1 else 20
    per_state = 8 * tables + 3 * dynamics.policy_dtype.itemsize
    return per_state * dynamics.grid.size + dynamics.sweep_bytes


def value_of_policy(dynamics: Dynamics, criterion: str, policy: Any) -> float:
    """What a flat table of feasible actions earns from the starts: its gain, on average."""
    if criterion == "discounted":
        search = DiscountedSearch(dynamics, _TOLERANCE, scales_down=True, policy=policy)
        found = search.finish(beginning(dynamics, only_sweeps=False))
        if found.stage == Stage.STUCK:
            message = f"rounding leaves the policy's value uncertain by {found.error_bound:.3g}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return search.bellman.at_start(found.values)
    chain = Chain(Bellman(dynamics), policy)
    try:
        return long_run_mean(chain, chain.rewards) if criterion == "average" else _total(chain)
    except Unsolvable:
        if criterion == "average":
            raise ValueError(
                "the policy moves between some sets of states so rarely, if ever, that rounding "
                "hides its long-run average; use evaluate_policy, or a discount"
            ) from None
        raise EndlessEpisodeError(
            "the policy's episodes never end, or last so long that rounding hides their total; "
            "use a discount or a horizon"
        ) from None


def _total(chain: Chain) -> float:
    bellman, pays, active = chain.bellman, chain.rewards != 0, None
    if chain.is_listable:
        is_endless = chain.is_reached & (chain.classes.labels >= 0)
        if (is_endless & pays).any():
            state = bellman.describe(np.argmax(is_endless & pays))
            raise EndlessEpisodeError(
                f"the policy may never end: it can return to {state} for ever, where the reward "
                "is not 0, so it has no total. Use a discount or a horizon to score it"
            )
        active = chain.is_reached & chain.leading_to(pays)
    return bellman.at_start(totals(chain, active, _TOLERANCE).values)
