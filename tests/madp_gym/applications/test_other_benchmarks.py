"""Lost sales, the max-call and network revenue, against published figures and plain recursion."""

import functools

import numpy as np
import pytest
from scipy import stats

import agents
from madp_gym import ProblemError, check_problem, make_problem
from madp_gym.applications.laws import counting_law

NETWORK = """# périodes
3

# flights
2
1 0 2
0 2 1

# itineraries
3
1 0 0 10.0
1 2 0 25.0
0 2 1 4e1

0\t[ 1 0 0 ]\t0.5\t[ 1 2 0 ]\t0.5\t[ 0 2 1 ]\t0.0
1\t[ 1 0 0 ]\t0.2\t[ 1 2 0 ]\t0.3\t[ 0 2 1 ]\t0.1
2\t[ 0 2 1 ]\t0.6\t[ 1 0 0 ]\t1.0E-1
"""


@pytest.mark.parametrize(
    ("keywords", "cost"),
    [({}, 4.40), ({"lead_time": 1, "penalty": 19}, 6.68), ({"demand": "geometric"}, 10.24)],
)
def test_lost_sales_has_zipkins_costs(keywords, cost):
    solver = agents.solve(make_problem("LostSales-L2", horizon=60, **keywords))
    assert solver.value_of(t=1) - solver.value_of() == pytest.approx(cost, abs=0.006)


@pytest.mark.parametrize("mean", [0.1, 5, 300])
def test_the_laws_of_demand_are_scipys(mean):
    for name, law in (
        ("poisson", stats.poisson(mean)),
        ("geometric", stats.geom(1 / (1 + mean), -1)),
    ):
        chances = counting_law(name, mean)
        np.testing.assert_allclose(chances, law.pmf(range(len(chances))), atol=2e-10)


def test_the_max_call_lies_in_the_published_interval():
    problem = make_problem("MaxCall-D2")
    assert 13.880 <= agents.solve(problem).value_of() <= 13.910 and check_problem(problem).monotone


def test_one_asset_with_no_dividend_has_the_black_scholes_price():
    upper = (0.05 + 0.02) * 3 / (0.2 * 3**0.5)
    price = 100 * (stats.norm.cdf(upper) - np.exp(-0.15) * stats.norm.cdf(upper - 0.2 * 3**0.5))
    problem = make_problem("MaxCall-D2", assets=1, dividend=0)
    # A kink on a level costs spacing^2 / 12 times the density and the slope there: 0.0068.
    assert agents.solve(problem).value_of() == pytest.approx(price - 0.0068, abs=0.001)


@functools.cache
def revenue(t, inbound, outbound):
    if t == 3:
        return 0
    total = refused = revenue(t + 1, inbound, outbound)
    chances = [(0.5, 0.5, 0), (0.2, 0.3, 0.1), (0.1, 0, 0.6)][t]
    for chance, (a, b, fare) in zip(chances, [(1, 0, 10), (1, 1, 25), (0, 1, 40)], strict=True):
        if inbound >= a and outbound >= b:
            total += chance * max(fare + revenue(t + 1, inbound - a, outbound - b) - refused, 0)
    return total


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")],
)
def test_a_network_file_is_read_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "net.txt").write_text(NETWORK, encoding, newline=newline)
    solver = agents.solve(make_problem("NetworkRevenue", path=tmp_path / "net.txt"))
    assert solver.value_of() == pytest.approx(revenue(0, 2, 1))
    solver.save(tmp_path / "agent")
    assert agents.load(tmp_path / "agent").value_of() == solver.value_of()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1 0 2\n", "1 0\n", "line 6: expected from, to, seats"),
        ("1 2 0 25.0", "2 1 0 25.0", "line 12: .*needs a flight"),
        ("\t0.2", "\t0.9", "line 16: .*sum to 1.3"),
        ("\t0.2", "\t0,2", "line 16: expected"),
        ("2\t[ 0 2 1", "2\t[ 0 2 0", "line 17: .*not among"),
        ("s\n3\n\n", "s\n4\n\n", "ends before"),
        ("s\n3\n\n", "s\n2\n\n", "more periods"),
    ],
)
def test_a_wrong_line_is_named(tmp_path, old, new, words):
    (tmp_path / "net.txt").write_text(NETWORK.replace(old, new), "utf-8")
    with pytest.raises(ProblemError, match=words):
        make_problem("NetworkRevenue", path=tmp_path / "net.txt")


def test_a_generated_network_is_monotone_in_its_seats():
    problem = make_problem("NetworkRevenue", spokes=2, horizon=8)
    assert check_problem(problem).monotone and agents.solve(problem).value_of() > 0
    with pytest.raises(ValueError, match="path= or the other"):
        make_problem("NetworkRevenue", path="net.txt", horizon=8)
