"""The inventory problem from Puterman, "Markov Decision Processes" (1994).

Its value is not monotone in the stock, although this file declares that it is: `madp check`
finds the counterexample.
"""

from agents import BackwardDP
from madp_gym import Axis, Problem, Shift

CAPACITY, PRICE = 3, 8
DEMAND = (0.25, 0.5, 0.25)  # the chances of 0, 1 and 2


def reward(t, state, order):
    stocked = state[0] + order
    sales = 0.0
    for demand, chance in enumerate(DEMAND):
        sales += chance * min(demand, stocked)
    ordering_cost = 4 + 2 * order if order > 0 else 0
    return PRICE * sales - ordering_cost - stocked


problem = Problem(
    [Axis("stock", range(CAPACITY + 1), +1)],
    horizon=3,
    actions=CAPACITY + 1,
    feasible=lambda t, state, order: state[0] + order <= CAPACITY,
    reward=reward,
    post_state=lambda t, state, order: state[0] + order,
    noise=[Shift("stock", [0, -1, -2], DEMAND)],
)

if __name__ == "__main__":
    print("V_0 times 16:", 16 * BackwardDP(problem).learn().value_table(0))
