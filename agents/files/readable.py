"""What a table or a picture needs of an agent."""

from typing import Any, Protocol

from madp_gym import Problem
from madp_gym.arraytypes import Floats, Ints


class Readable(Protocol):
    problem: Problem

    def actions_at(self, t: int, states: Any) -> Ints: ...
    def values_at(self, t: int, states: Any) -> Floats: ...
