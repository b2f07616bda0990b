"""Objects pickled by the first release. The expected figures are that release's."""

import pickle
import sys

import gymnasium as gym
import pytest

import agents


def test_they_open_and_go_on(root):
    old = pickle.loads((root / "tests/fixtures/pickles-1/objects.pickle").read_bytes())
    start = old["problem"].initial_state
    assert [old["env"].step(0)[0].tolist() for _ in range(2)] == [[2, 4, 3], [3, 4, 3]]
    assert old["env"].render().count("keep") == 3
    assert old["vector"].step([0, 0, 0])[0].tolist() == [[2, 4, 3], [2, 4, 3], [2, 4, 4]]
    values = [old[name].value(0, start) for name in ("solver", "monotone", "fitted")]
    assert values == pytest.approx([297.2623266601562, 343.38332132697167, 297.2623266601562])
    assert old["iteration"].value_table().tolist() == pytest.approx([10, 11])
    assert agents.solve(old["arrays"]).value_table().tolist() == pytest.approx([10, 11])
    assert old["played"].learn(10).num_timesteps == 210
    assert str(old["evaluation"]) == "-210.20 +- 373.67" and "Not monotone" in str(old["report"])
    assert old["table"][1, 1] == old["points"][1, 1] == 3 and old["grid"].encode(4, 4) == start
    assert old["regret"].reset(seed=0)[1]["regret"] == 0 and old["regret"].step(1)[4]["regret"] > 0
    assert old["study"].runs()[0].name == "OptimalStopping-R3.exact.0"
    assert all(repr(thing) for thing in old.values())


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds Python 3.11's bytecode")
def test_a_problem_of_lambdas_opens(root):
    problem = pickle.loads((root / "tests/fixtures/pickles-1/lambdas-py311.pickle").read_bytes())
    assert agents.solve(problem).value_table(0).tolist() == [2, 4.5, 5.5, 7.5]


def test_a_recorded_wrapper_is_found_under_its_old_name():
    spec = gym.spec("OptimalStopping-R3").make().spec
    wrapper = gym.envs.registration.WrapperSpec("RegretInfo", "agents.regret:RegretInfo", {})
    spec.additional_wrappers = (wrapper,)
    assert isinstance(gym.make(spec), agents.RegretInfo)
