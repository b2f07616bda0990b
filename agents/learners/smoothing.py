"""The stepsize rules in compiled code."""

from agents.stores.visits import BETA, COUNT, DELTA, LAMBDA, NU
from madp_gym.arraytypes import Floats
from madp_gym.engine.native.jit import inner
from madp_gym.engine.native.structs import Struct

# The numbers that `parse_stepsize` gives.
_GEORGE_POWELL, _HARMONIC = 0, 1


class StepsizeRule(Struct):
    number: int
    parameter: float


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
