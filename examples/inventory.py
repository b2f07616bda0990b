"""The inventory problem from Puterman, "Markov Decision Processes" (1994).

Its value is not monotone in the stock, although this file declares that it is: `madp check`
finds the counterexample.
"""

import agents
from madp_gym import Axis, Problem

CAPACITY, PRICE = 3, 8


def step(t, state, order, demand):
    stocked = state.stock + order
    sold, ordering_cost = min(demand, stocked), 4 + 2 * order if order > 0 else 0
    return stocked - sold, PRICE * sold - ordering_cost - stocked


problem = Problem(
    [Axis("stock", range(CAPACITY + 1), +1)],
    horizon=3,
    actions=range(CAPACITY + 1),
    feasible=lambda t, state, order: state.stock + order <= CAPACITY,
    event={0: 0.25, 1: 0.5, 2: 0.25},
    step=step,
)

if __name__ == "__main__":
    print("V_0 times 16:", 16 * agents.solve(problem).value_table(0))
