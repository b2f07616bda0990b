"""Each example gives its published answer."""

import itertools

import numpy as np
import pytest
from quantecon.markov import tauchen

import agents


@pytest.mark.parametrize(
    ("sigma", "years", "price"),
    [(0.2, 1, 4.478), (0.2, 2, 4.840), (0.4, 1, 7.101), (0.4, 2, 8.508)],
)
def test_the_put(example, sigma, years, price):
    problem = example("put")["problem"](sigma, years)
    assert agents.solve(problem).value_of() == pytest.approx(price, abs=0.002)


@pytest.mark.parametrize(("assets", "low", "high"), [(2, 13.880, 13.910), (3, 18.673, 18.699)])
def test_the_max_call(example, assets, low, high):
    assert low <= agents.solve(example("max_call")["problem"](assets)).value_of() <= high


@pytest.mark.parametrize(("lead", "penalty", "cost"), [(2, 4, 4.40), (2, 9, 6.09), (3, 4, 4.60)])
def test_lost_sales(example, lead, penalty, cost):
    solution = agents.solve(example("lost_sales")["problem"](lead, penalty))
    assert -solution.gain == pytest.approx(cost, abs=0.006)


def test_the_bus_engine(example):
    solution = agents.solve(example("bus_engine")["problem"]())
    assert solution.policy_table().tolist() == [0] * 53 + [1] * 47
    assert -solution.value_of() == pytest.approx(110_298.94, abs=0.01)


def test_growth(example):
    solution, saved = agents.solve(example("growth")["problem"]), 0.36 * 0.95
    constant = (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - 0.95)
    for capital, shock in itertools.product((0.1, 0.17, 0.3), (-0.1, 0, 0.1)):
        slopes = 0.36 * np.log(capital) + shock / (1 - 0.95 * 0.9)
        assert solution.value_of((capital, shock)) == pytest.approx(
            constant + slopes / (1 - saved), abs=0.005
        )
        assert solution.choose((capital, shock)) == pytest.approx(saved, abs=0.01)


def test_the_batteries_match_plain_recursion(example):
    chain, values = tauchen(11, 0.8, 0.2), np.zeros((2, 2, 2, 11))
    for t in reversed(range(4)):
        following, price = (
            values @ chain.P.T,
            np.exp(chain.state_values) * (40 + 12 * np.sin(np.pi * t / 12)),
        )
        for before in np.ndindex(2, 2, 2):
            options = []
            for after in np.ndindex(2, 2, 2):
                flows = np.subtract(after, before)
                options.append(
                    following[after]
                    - price * (flows * np.array([0.97, 0.92, 0.85]) ** -flows).sum()
                )
            values[before] = np.max(options, axis=0)
    solution = agents.solve(example("batteries")["problem"](1, 4))
    np.testing.assert_allclose(solution.value_table(0), values)
