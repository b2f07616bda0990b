import functools
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from agents import BackwardDP
from madp_gym import IDS, make_problem, registry
from madp_gym.engine.strategy import LIMITS

ROOT = Path(__file__).parents[1]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

SMALL = {
    "stopping": ("OptimalStopping-R3", {"dimensions": 2, "max_level": 4, "horizon": 4}),
    "storage": (
        "EnergyStorage-S1",
        {
            "capacity": 3,
            "rate": 2,
            "horizon": 4,
            "max_renewable": 2,
            "max_price": 33,
            "max_demand": 2,
        },
    ),
    "glycemic": (
        "GlycemicControl-G2",
        {"lower": [250, 17, 46, 0], "upper": [262, 20, 50, 2], "horizon": 4, "reach": 0.5},
    ),
}


@functools.cache
def _instance(name):
    id, keywords = SMALL.get(name) or (next(id for id in IDS if id.endswith(f"-{name}")), {})
    return make_problem(id, **keywords)


@pytest.fixture(scope="session")
def instance():
    """A problem by its label, such as "R3", or a small one by its application's name."""
    return _instance


@pytest.fixture(scope="session", params=SMALL)
def small(request):
    return _instance(request.param)


@pytest.fixture(scope="session")
def solved():
    return functools.cache(lambda problem: BackwardDP(problem).learn())


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell starts background jobs with it ignored, and their children would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def compiled(monkeypatch):
    """Problems made in the test are compiled, however small."""
    monkeypatch.setattr(LIMITS, "small", 0)
    monkeypatch.setattr(registry, "_MOST_SHARED_STATES", 0)


@pytest.fixture(params=["table", "compiled", "python"])
def path(request, monkeypatch):
    """Each way of running rules. For "python", make the problem with `compile=False`."""
    if request.param != "table":
        monkeypatch.setattr(LIMITS, "small", 0)
        monkeypatch.setattr(LIMITS, "python", 0)
        monkeypatch.setattr(registry, "_MOST_SHARED_STATES", 0)
    return request.param


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def example():
    return functools.cache(lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


@pytest.fixture(scope="session")
def python():
    """Run a new interpreter, and return what it prints."""

    def run(*words, **options):
        command = [sys.executable, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
