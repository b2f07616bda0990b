"""One round of learning: simulate, refit, and now and then hold a contest among the fits."""

import dataclasses
from typing import Any, Self

import numpy as np

from agents.files.saved_arrays import Saved
from agents.learners.auto.afterstates import Afterstates
from agents.learners.auto.curves import Curves
from agents.learners.auto.fit import Fit
from agents.learners.auto.inputs import Layout, Measures
from agents.learners.auto.network import Network
from agents.learners.auto.paths import Expedition, path_length
from agents.learners.auto.trial import trial, trial_length
from agents.learners.report import Report, is_notable_gain
from agents.scoring.evaluation import summarise
from madp_gym import Problem
from madp_gym.arraytypes import Ints
from madp_gym.engine.keys import random_keys

# The first is never dropped, since it gains the most from more paths.
FITS: tuple[type[Fit], ...] = (Network, Curves)

_FIRST_WORK, _GROWTH, _MOST_WORK = 3e5, 1.1, 6e6
_TRIAL_SHARE = 0.6
_FEWEST_PATHS, _MOST_PATHS = 12, 20_000
_WORK_PER_PARTY_STEP = 25  # the least that training needs
_ROUNDS_PER_CONTEST = 3
_NEW_LAYOUTS = (0, 2, 5, 10, 20)
_ROUNDS_TO_PROVE, _FEWEST_ROUNDS = 6, 15
_TOLERANCE = 5e-4
_TRIAL_STEPS = 200


def planned_work(problem: Problem, round_: int) -> float:
    """The work of a round's simulation, and again of its training. Small problems start lower."""
    pairs = min(problem.grid.size * problem.periods * problem.n_actions, 10**6)
    first = _FIRST_WORK * max((pairs / 10**6) ** 0.3, 0.1)
    return min(first * _GROWTH ** min(round_, 100), _MOST_WORK)


def has_contest(round_: int) -> bool:
    return round_ == 0 or (round_ + 1) % _ROUNDS_PER_CONTEST == 0


@dataclasses.dataclass(frozen=True)
class Progress:
    """All that has been learned.

    Attributes:
        fits: Those still in the running. The first leads: its policy is the one simulated.
        best: The winner of the contests so far, and `score` its value in the last one.
        parties: How many the last round simulated, each for `party_work`.
        resume_from: With no horizon, where those stopped.
        calm: The contests in a row that found nothing left to gain.
    """

    fits: tuple[Fit, ...]
    best: Fit
    resume_from: Ints
    score: float = 0.0
    parties: int = 0
    party_work: float = 0.0
    calm: int = 0
    is_improving: bool = True

    @classmethod
    def blank(cls, measures: Measures, rng: np.random.Generator) -> Self:
        start = np.append(measures.problem.initial_state, 0)[None]
        layout = Layout.around(measures, start)
        fits = tuple(kind.blank(measures, layout, rng) for kind in FITS)
        return cls(fits, fits[0], start[:0, :-1])

    def after_round(self, view: Afterstates, round_: int, rng: np.random.Generator) -> Self:
        problem, leader = view.problem, self.fits[0]
        work, length = planned_work(problem, round_), path_length(problem)
        affordable = work / max(self.party_work, _WORK_PER_PARTY_STEP * length)
        parties = int(max(min(affordable, 4 * self.parties), _FEWEST_PATHS))
        view.work = 0
        expedition = Expedition(view, leader, parties, rng)
        sample = expedition.run(*_pace(round_, length, parties), self.resume_from)
        sample, fits = sample.take(sample.weights.any(axis=1)), self.fits
        if len(sample.periods):
            layout = None
            if round_ in _NEW_LAYOUTS:
                points = rng.choice(sample.points[sample.weights > 0], 8000)
                layout = Layout.around(leader.measures, points)
            fits = tuple(fit.refit(sample, layout or fit.layout, work, rng) for fit in fits)
        progress = dataclasses.replace(
            self,
            fits=fits,
            resume_from=self.resume_from if problem.horizon else expedition.last_states,
            parties=parties,
            party_work=view.work / parties,
        )
        return progress.after_contest(view, round_, rng) if has_contest(round_) else progress

    def paths_for(self, work: float, steps: int) -> int:
        """How many paths of a trial some work pays for."""
        step_work = max(self.party_work / path_length(self.best.measures.problem) / 2.5, 2)
        return int(np.clip(work / (step_work * steps), _FEWEST_PATHS, _MOST_PATHS))

    def estimate(self, view: Afterstates) -> float:
        """What the best fit expects from the start. Relative values hold no gain, so its score."""
        if view.problem.criterion == "average":
            return self.score
        states, chances = view.dynamics.starts
        return float(np.sum(chances * view.menu(0, states, self.best).best_values()))

    @property
    def resolution(self) -> float:
        return _TOLERANCE * self.best.scale

    def after_contest(self, view: Afterstates, round_: int, rng: np.random.Generator) -> Self:
        """Score every fit and the best so far, on the same new paths."""
        problem = view.problem
        steps = trial_length(problem, min(_TRIAL_STEPS, 40 * (round_ + 1)))
        keys = random_keys(rng, self.paths_for(_TRIAL_SHARE * planned_work(problem, round_), steps))
        scored = [(fit, trial(view, fit, keys, steps)) for fit in self.fits]
        scored.sort(key=lambda entry: -entry[1].mean())
        leader, returns = scored[0]
        held = trial(view, self.best, keys, steps) if round_ else returns
        gain = summarise(returns - held)
        # The later fit has seen more, so it wins unless the paths clearly say otherwise.
        best, score = (leader, returns) if gain.mean >= -gain.stderr else (self.best, held)
        fits = tuple(
            fit
            for fit, _ in scored
            if fit is leader or isinstance(fit, FITS[0]) or round_ < _ROUNDS_TO_PROVE
        )
        progress = dataclasses.replace(self, fits=fits, best=best, score=float(score.mean()))
        report = Report(summarise(score), progress.estimate(view), False, progress.resolution)
        margin = _TOLERANCE * max(abs(progress.score), progress.resolution)
        is_calm = abs(gain.mean) + gain.stderr <= margin and not report.disagrees
        return dataclasses.replace(
            progress,
            calm=self.calm + 1 if is_calm else 0,
            is_improving=not round_ or is_notable_gain(returns, held),
        )

    def has_settled(self, rounds: int) -> bool:
        return self.calm >= 2 and rounds >= _FEWEST_ROUNDS and has_contest(rounds - 1)

    def arrays(self) -> dict[str, Any]:
        fits = (self.best, *self.fits)
        arrays: dict[str, Any] = {
            "kinds": np.array([FITS.index(type(fit)) for fit in fits]),
            "resume_from": self.resume_from,
            "score": self.score,
            "parties": self.parties,
            "party_work": self.party_work,
            "calm": self.calm,
            "is_improving": int(self.is_improving),
        }
        for k, fit in enumerate(fits):
            arrays |= fit.arrays(f"fit_{k}_")
        return arrays

    @classmethod
    def restored(cls, measures: Measures, saved: Saved) -> Self:
        grid, kinds = measures.problem.grid, saved.indices("kinds", len(FITS), None)
        best, leader, *others = (
            FITS[kind].restored(measures, saved, f"fit_{k}_") for k, kind in enumerate(kinds)
        )
        return cls(
            fits=(leader, *others),
            best=best,
            resume_from=saved.indices("resume_from", grid.shape, None, grid.ndim),
            score=saved.floats("score").item(),
            parties=saved.count("parties"),
            party_work=saved.floats("party_work").item(),
            calm=saved.count("calm"),
            is_improving=bool(saved.count("is_improving", 1)),
        )


def _pace(round_: int, length: int, parties: int) -> tuple[float, float]:
    """The steps over which errors are summed, and the share of them that is corrected.

    Long sums carry values back quickly, which early rounds need. They also add up the noise of the
    fit, which feeds on itself unless there are many paths to average it out.
    """
    wanted = max(length / 3 * 0.9**round_, length / 10)
    return max(min(wanted, max(parties / 8, length / 8)), 2), 0.5 if round_ else 1.0
