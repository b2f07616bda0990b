"""Stepsize rules. Each entry of a table has its own count of visits, n."""

import dataclasses
from typing import Any

from agents.stores.visits import BETA, COUNT, DELTA, LAMBDA, NU
from madp_gym.arguments import one_of, positive
from madp_gym.engine.native.jit import inner
from madp_gym.engine.native.structs import Floats, Struct


@dataclasses.dataclass(frozen=True)
class GeorgePowell:
    """The bias-adjusted Kalman filter of George and Powell (2006).

    It stays large while the errors share a sign, and falls like 1/n once they are mere noise.
    The errors are averaged with a weight that falls from 1 to `target`.
    """

    target: float = 0.05

    def __post_init__(self) -> None:
        positive("target", self.target, 1)


@dataclasses.dataclass(frozen=True)
class Harmonic:
    """scale / (scale + n - 1). A scale of 1 gives the plain average."""

    scale: float = 10.0

    def __post_init__(self) -> None:
        positive("scale", self.scale)


@dataclasses.dataclass(frozen=True)
class Constant:
    """The same stepsize at every visit. 1 suits exact backups."""

    value: float = 1.0

    def __post_init__(self) -> None:
        positive("a constant stepsize", self.value, 1)


Stepsize = GeorgePowell | Harmonic | Constant
_RULES: dict[str, Any] = {"george-powell": GeorgePowell, "harmonic": Harmonic, "constant": Constant}
_GEORGE_POWELL, _HARMONIC = 0, 1


class StepsizeRule(Struct):
    number: int
    parameter: float


def parse_stepsize(given: Any) -> tuple[str, StepsizeRule]:
    """A rule, a number, a name or "name:parameter" as that last text, and for compiled code."""
    if isinstance(given, str):
        name, _, parameter = given.partition(":")
        rule = _RULES[one_of("stepsize", name, _RULES)]
        given = rule(float(parameter)) if parameter else rule()
    elif not isinstance(given, Stepsize):
        given = Constant(given)
    number = list(_RULES.values()).index(type(given))
    value = float(dataclasses.astuple(given)[0])
    return f"{list(_RULES)[number]}:{value!r}", StepsizeRule(number=number, parameter=value)


@inner
def next_stepsize(rule: StepsizeRule, record: Floats, error: float) -> float:
    """Count a visit whose observation missed the estimate by `error`, and return its stepsize."""
    record[COUNT] += 1
    n, parameter = record[COUNT], rule.parameter
    if rule.number != _GEORGE_POWELL:
        return parameter / (parameter + n - 1) if rule.number == _HARMONIC else parameter
    nu = record[NU] = 1.0 if n == 1 else record[NU] / (1 + record[NU] - parameter)
    beta = record[BETA] = (1 - nu) * record[BETA] + nu * error
    delta = record[DELTA] = (1 - nu) * record[DELTA] + nu * error**2
    variance = (delta - beta**2) / (1 + record[LAMBDA])
    alpha = 1.0 if n == 1 or delta == 0 else min(max(1 - variance / delta, 1 / n), 1.0)
    record[LAMBDA] = (1 - alpha) ** 2 * record[LAMBDA] + alpha**2
    return alpha
