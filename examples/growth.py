"""Brock and Mirman's growth model. The closed form saves ALPHA * BETA of the output."""

import numpy as np
from scipy.stats import norm

import agents
from madp_gym import Axis, Move, Problem

ALPHA, BETA, PERSISTENCE = 0.36, 0.95, 0.9


def step(t, state, saved, event):
    output = np.exp(state.shock) * state.capital**ALPHA
    return (saved * output, state.shock), np.log((1 - saved) * output)


problem = Problem(
    [
        Axis("capital", np.geomspace(0.02, 0.6, 100), +1, interpolate=True),
        Axis("shock", np.linspace(-0.45, 0.45, 13), +1, interpolate=True),
    ],
    horizon=None,
    discount=BETA,
    actions=np.linspace(0.2, 0.5, 31),
    step=step,
    noise=[Move("shock", lambda shock, news: PERSISTENCE * shock + news, norm(0, 0.05))],
    start=(0.17, 0),
)

if __name__ == "__main__":
    print("share saved:", round(agents.solve(problem).choose({"capital": 0.17, "shock": 0}), 2))
