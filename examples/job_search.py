"""McCall's job search, with the figures of QuantEcon's lecture on it."""

import numpy as np
from scipy.stats import betabinom

from agents import ValueIteration
from madp_gym import Axis, AxisMatrix, Problem

WAGES, BENEFIT, DISCOUNT = np.linspace(10, 60, 51), 25.0, 0.99
REJECT, ACCEPT = 0, 1
new_offer = AxisMatrix("wage", betabinom(50, 200, 100).pmf(range(51)))

problem = Problem(
    [Axis("wage", WAGES, +1), Axis("employed", [0, 1])],
    horizon=None,
    discount=DISCOUNT,
    actions=["reject", "accept"],
    override=lambda t, state, action: ACCEPT if state[1] else action,  # a job is for life
    reward=lambda t, state, action: state[0] if action == ACCEPT else BENEFIT,
    post_state=lambda t, state, action: (state[0], action),
    noise={REJECT: [new_offer]},
)


def reservation_wage(solver):
    """The wage that is worth as much, earned for ever, as searching on."""
    return (1 - DISCOUNT) * solver.q_values(0, problem.initial_state)[REJECT]


if __name__ == "__main__":
    print("reservation wage:", round(reservation_wage(ValueIteration(problem).learn()), 4))
