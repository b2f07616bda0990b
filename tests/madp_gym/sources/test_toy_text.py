import pickle
import types
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest

import agents
from madp_gym import ProblemEnv, ProblemError, from_toy_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TAXI = next(id for id in gym.registry if id.startswith("Taxi"))


def recursion(table, horizon, pay=float):
    v = dict.fromkeys(table, 0.0)
    for _ in range(horizon):
        v = {
            state: max(sum(p * (pay(r) + (not d) * v[n]) for p, n, r, d in o) for o in row.values())
            for state, row in table.items()
        }
    return list(v.values())


@pytest.fixture(scope="module")
def taxi():
    return agents.solve(from_toy_text(gym.make(TAXI), horizon=None, discount=0.99))


def test_taxi_is_worth_its_mean_over_all_starts():
    solution = agents.solve(from_toy_text(gym.make(TAXI), horizon=200))
    assert solution.value_of() == pytest.approx(7.93)
    assert agents.evaluate_policy(solution, solution.problem).mean == pytest.approx(7.93, abs=0.4)
    assert agents.evaluate_policy(solution, gym.make(TAXI), 300).mean == pytest.approx(
        7.93, abs=0.6
    )


def test_an_episode_pays_what_happens_and_ends():
    problem = from_toy_text(gym.make("FrozenLake-v1"), horizon=100)
    assert set(agents.evaluate_policy(agents.solve(problem), problem).returns) == {0, 1}
    cliff = agents.solve(from_toy_text(gym.make("CliffWalking-v1"), horizon=None))
    assert cliff.value(0, [36]) == pytest.approx(-13)
    assert len(agents.simulate(cliff, cliff.problem)) == 13


def test_listed_transitions_lead_to_the_last_state():
    problem = from_toy_text(gym.make("FrozenLake-v1"), horizon=5)
    states, chances = problem.transitions(0, [14], 2)
    assert states[:, 0].tolist() == [10, 14, 16] and chances.sum() == pytest.approx(1)
    assert problem.to_sparse()[1].shape == (17 * 4, 17)


def test_reward_wrappers_are_applied_in_order():
    env = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda r: r - 0.01)
    env = gym.wrappers.TransformReward(env, lambda r: 3 * r)
    expected = recursion(env.unwrapped.P, 30, lambda r: 3 * (r - 0.01))
    found = agents.solve(from_toy_text(env, horizon=30)).value_table(0)
    np.testing.assert_allclose(found[:-1], expected, atol=1e-12)


class Bonus(gym.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward * 10, *rest


class Elsewhere(gym.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.unwrapped.s = 1
        return 1, {}


def steadier():
    env = gym.make("FrozenLake-v1", success_rate=0.7)
    holder = gym.Wrapper(env)
    holder.P = gym.make("FrozenLake-v1").unwrapped.P
    return holder


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gym.make(TAXI, fickle_passenger=True), "which P rules out"),
        (lambda: Bonus(gym.make("FrozenLake8x8-v1")), "with reward 10 and ended"),
        (lambda: Elsewhere(gym.make("FrozenLake-v1")), "began in state 1"),
        (lambda: gym.wrappers.StickyAction(gym.make("CliffWalking-v1"), 0.1), "rules out"),
        (lambda: gym.wrappers.FlattenObservation(gym.make("FrozenLake-v1")), "is no state of P"),
        (steadier, "do not have the probabilities"),
    ],
)
def test_an_environment_that_departs_from_its_table_is_reported(make, words):
    with pytest.warns(UserWarning, match=words):
        from_toy_text(make(), horizon=5)


def test_the_trial_leaves_the_users_environment_alone():
    tried, other = (
        gym.wrappers.RecordEpisodeStatistics(gym.make(TAXI, is_rainy=True)) for _ in "ab"
    )
    assert tried.reset(seed=3)[0] == other.reset(seed=3)[0]
    from_toy_text(tried, horizon=5)
    assert [tried.step(k % 4)[0] for k in range(30)] == [other.step(k % 4)[0] for k in range(30)]
    assert tried.episode_count == 0


def test_a_table_on_a_wrapper_is_the_one_that_counts():
    class Modelled(gym.Wrapper):
        P = ({0: [(0.4, 0, 1, True), (0.6, 0, -1, True)], 1: [(1.0, 0, -1, True)]},)

    with pytest.warns(UserWarning, match="is no state of P"):
        problem = from_toy_text(Modelled(gym.make("Blackjack-v1")), horizon=5)
    assert agents.solve(problem).value_of() == pytest.approx(-0.2)


@pytest.mark.parametrize("hold", [dict, lambda table: types.SimpleNamespace(P=table)])
@pytest.mark.parametrize(("home", "work"), [("home", "end"), ((0, 0), (0, 1)), (3, 7)])
def test_states_and_actions_keep_their_names(hold, home, work):
    table = {
        home: {"rest": [(1, home, 1, False)], "go": [(Fraction(1), work, 0, False)]},
        work: {"rest": [(1.0, work, 2)], "quit": [(1.0, "gone", 5, True)]},
    }
    problem = pickle.loads(pickle.dumps(from_toy_text(hold(table), horizon=None, discount=0.9)))
    solution = agents.solve(problem)
    np.testing.assert_allclose(solution.value_table(), [18, 20, 0], atol=1e-6)
    assert solution.choose([home]) == solution.predict(home)[0] == "go"
    assert solution.predict([0, 0])[0] == 1 and problem.feasible_actions(0, [1]).tolist() == [0, 2]


def test_predict_takes_the_environments_own_observations(taxi):
    policy = taxi.policy_table()
    assert taxi.predict(328)[0] == taxi.predict([0, 328])[0] == policy[328]
    for batch in ([328], [328, 17, 499], [[328], [17]], [[0, 328], [0, 17]]):
        states = np.array(batch).reshape(len(batch), -1)[:, -1]
        assert taxi.predict(np.array(batch))[0].tolist() == policy[states].tolist()
    assert taxi.predict(ProblemEnv(taxi.problem, obs_type="box").reset(seed=0)[0])[0] in range(6)
    assert agents.evaluate_policy(taxi, gym.make(TAXI), 300).mean == pytest.approx(7.93, abs=0.6)
    with pytest.raises(ValueError, match="batch of two states as a column"):
        taxi.predict([328, 17])
    with pytest.raises(ValueError, match="501 is no state"):
        taxi.predict(501)
    with pytest.raises(ValueError, match="depends on the period"):
        agents.solve(from_toy_text({0: {0: [(1, 0, 1, False)]}}, horizon=2)).predict(0)


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        ([(0.5, "a", 0, False)], "sum to 0.5"),
        ([(1, "b", 0, False)], "next state 'b' is not in P"),
        ([(1, "a", np.nan, False)], "a reward must be"),
        ((1, "a", 0, False), "give a list of"),
        ([list(range(10**5))], "give a list of"),
    ],
)
def test_a_wrong_entry_is_named_briefly(outcomes, words):
    with pytest.raises(ProblemError, match=rf"P\['a'\]\['go'\]: .*{words}") as error:
        from_toy_text({"a": {"go": outcomes}}, horizon=2)
    assert len(str(error.value)) < 300
