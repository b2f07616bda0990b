"""The cache's bound, and the one error for a numba that cannot be used."""

import os

import pytest

from madp_gym.engine.native.cache import cache_folder, trim_cache

SCRIPT = """
import agents
from madp_gym import make_problem
from madp_gym.errors import CompilerError

agents.solve(make_problem("OptimalStopping-R3"))  # needs no compiler
{}
try:
    agents.solve(make_problem("OptimalStopping-R6"))
except CompilerError as error:
    print(error)
"""


def test_the_cache_drops_its_oldest_files_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("MADP_CACHE_MB", "1")
    cache_folder().mkdir()
    for age, name in enumerate(["notes.txt", "old.nbc", "used.nbc", "new.nbc"]):
        (cache_folder() / name).write_bytes(bytes(400_000))
        os.utime(cache_folder() / name, (age, age))
    trim_cache()
    assert sorted(os.listdir(cache_folder())) == ["new.nbc", "notes.txt", "used.nbc"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT is set"),
        ("from numba.core import caching; del caching.CacheImpl", "cannot make with numba"),
    ],
)
def test_an_unusable_numba_gives_one_clear_error(python, change, words):
    assert words in python("-W", "error::UserWarning", "-c", SCRIPT.format(change))
