"""The six-dimensional stopping problem, as its user would write it."""

from agents import BackwardDP
from madp_gym import Axis, Problem, Shift

N, NEW = 6, (10, 10, 10, 10, 10, 10)


def wear(state):
    x, y1, y2, y3, y4, y5 = state
    return 600 - (x**2 + y1**2 + y2**2 + y3**2 + y4**2 + y5**2)


def reward(t, state, replace):
    earned = 100 if state[0] > 0 else -1000
    return earned - (400 + 2 / N * wear(state)) if replace else earned


def post_state(t, state, replace):
    x, y1, y2, y3, y4, y5 = state
    if replace:
        yield 1, NEW
    else:
        falls = wear(state) / 600
        yield 1 - falls, state
        for drop in range(1, 6):
            yield falls / 5, (max(x - drop, 0), y1, y2, y3, y4, y5)


ageing = [Shift(f"y{i}", [-1, 0], [i / (2 * N), 1 - i / (2 * N)]) for i in range(1, N)]
problem = Problem(
    [Axis(name, range(11), +1) for name in ("x", "y1", "y2", "y3", "y4", "y5")],
    horizon=25,
    actions=["keep", "replace"],
    override=lambda t, state, action: 1 if state[0] == 0 else action,
    reward=reward,
    post_state=post_state,
    noise={0: ageing},
    start=NEW,
)

if __name__ == "__main__":
    print("optimal value:", round(BackwardDP(problem).learn().value(0, problem.initial_state), 6))
