"""From the surprises along some paths to the errors of the fit at their points."""

from typing import NamedTuple

import numpy as np

from agents.learners.auto.inputs import Singles
from agents.learners.auto.schedule import span_of
from madp_gym import Problem
from madp_gym.arraytypes import Bools, Floats, Ints

_RIDGE, _MOST_FAR = 1e-3, 0.5


class Tracks(NamedTuple):
    """What an expedition met, as [step, member, party]. Member 0 is the leader.

    A member's episode `goes_on` after a step unless it ended. The member `stays` if its next step
    continues that episode, and is otherwise cut off and put somewhere else.
    """

    points: Ints
    weights: Floats
    fitted: Floats
    surprises: Floats
    goes_on: Bools
    stays: Bools


def near_errors(problem: Problem, tracks: Tracks, memory: float) -> tuple[Floats, Floats]:
    """The surprises of some `memory` steps, summed as in TD(λ); and the error that a step shares.

    A rival that is cut off takes its leader's sum, which leaves their difference alone.
    """
    means, shared = _shared(problem, tracks)
    errors, decay = tracks.surprises - means[:, None, None], problem.discount * (1 - 1 / memory)
    for step in reversed(range(len(errors) - 1)):
        later, stays = errors[step + 1], tracks.stays[step]
        errors[step] += decay * tracks.goes_on[step] * np.where(stays, later, later[0] * stays[0])
    return errors, shared[:, None, None]


def _shared(problem: Problem, tracks: Tracks) -> tuple[Floats, Floats]:
    """Each step's mean surprise, and the error that it amounts to.

    Where no episode ends, that error changes no decision and can be summed to the very end.
    """
    zeros, discount = np.zeros(len(tracks.points)), problem.discount
    if problem.criterion == "total" or not tracks.goes_on.all():
        return zeros, zeros
    means = np.average(tracks.surprises, axis=(1, 2), weights=tracks.weights)
    if problem.horizon is None:
        means[:] = means.mean()
        return means, means / (1 - discount) if discount < 1 else zeros
    errors = means.copy()
    for t in reversed(range(len(means) - 1)):
        errors[t] += discount * errors[t + 1]
    return means, errors


def far_errors(
    problem: Problem, tracks: Tracks, near: Floats, basis: Singles, memory: float, scale: float
) -> Floats:
    """With no horizon, what `near` leaves out, within the span of a `basis` at each point.

    Longer sums would add up the roughness of the fit, and the next fit would be rougher still.
    Repeated least squares carries on only the smooth part, as LSTD(λ) does. That may be far out
    for a poor policy, so it is held to a share of the values' `scale`.
    """
    led = basis[:, 0].astype(float)
    here, ahead = (
        rows.reshape(-1, led.shape[2]) for rows in (led, _ahead(problem, tracks, led, memory))
    )
    weighted = here.T * tracks.weights[:, 0].ravel()
    gram = weighted @ here
    gram += (_RIDGE * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
    carry = np.linalg.solve(gram, weighted @ ahead)
    carry /= max(np.abs(np.linalg.eigvals(carry)).max(), 1)
    term, total = np.linalg.solve(gram, weighted @ near[:, 0].ravel()), np.zeros(len(gram))
    for _ in range(round(span_of(problem) / memory) - 1):
        term = carry @ term
        total += term
    far = np.einsum("smpk,k->smp", basis, total)
    size = np.sqrt(np.sum(tracks.weights * far**2) / max(tracks.weights.sum(), 1))
    if problem.criterion == "total":  # a policy that never ends is off by more than any spread
        scale = max(scale, float(np.abs(tracks.fitted).mean()))
    return far / max(size / (_MOST_FAR * scale), 1)


def _ahead(problem: Problem, tracks: Tracks, led: Floats, memory: float) -> Floats:
    """The discounted basis where each leader's sum of surprises stops, on average."""
    ahead, keep = np.zeros_like(led), 1 - 1 / memory
    for step in reversed(range(len(led))):
        later = led[step]  # where a path is cut off, its last point stands in for the next
        if step + 1 < len(led):
            onward = keep * ahead[step + 1] + (1 - keep) * led[step + 1]
            later = np.where(tracks.stays[step, 0, :, None], onward, later)
        ahead[step] = problem.discount * tracks.goes_on[step, 0, :, None] * later
    return ahead
