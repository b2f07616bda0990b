"""One round of learning: simulate, refit, and now and then hold a contest among the fits."""

import dataclasses
from typing import Any, Self

import numpy as np

from agents.files.saved_arrays import Saved
from agents.learners.auto import schedule
from agents.learners.auto.afterstates import Afterstates
from agents.learners.auto.curves import Curves
from agents.learners.auto.errors import far_errors, near_errors
from agents.learners.auto.fit import Fit, Lesson
from agents.learners.auto.inputs import Layout, Measures
from agents.learners.auto.lines import Lines
from agents.learners.auto.network import Network
from agents.learners.auto.paths import Expedition, Sample
from agents.learners.auto.trial import trial
from agents.learners.report import Report, is_notable_gain
from agents.scoring.evaluation import summarise
from madp_gym.arraytypes import Floats, Ints
from madp_gym.engine.keys import random_keys

FITS: tuple[type[Fit], ...] = (Network, Curves, Lines)  # files number them in this order

_STEP_SIZE = 0.5  # whole steps of policy iteration overshoot
_WORK_PER_PARTY_STEP = 25  # the least that training needs
_NEW_LAYOUTS, _LAYOUT_POINTS = (0, 2, 5, 10, 20, 35), 8000
_FAR_ERRORS_FROM, _ROUNDS_TO_PROVE, _FEWEST_ROUNDS = 4, 6, 15
_CHECKED_PARTIES = 2000
_TRIAL_SHARE = 0.6
_TOLERANCE, _MOST_DRIFT, _MOST_NOISE = 5e-4, 0.03, 0.02


@dataclasses.dataclass(frozen=True)
class Progress:
    """All that has been learned.

    Attributes:
        fits: Those still in the running. The first leads: its policy is the one simulated.
        best: The winner of the contests so far, and `score` its value in the last one.
        resume_from: With no horizon, where the last round's paths stopped.
        steps: The steps of all parties in that round, each of which took `step_work`.
        calm: The contests in a row that found nothing left to gain.
    """

    fits: tuple[Fit, ...]
    best: Fit
    resume_from: Ints
    score: float = 0.0
    steps: int = 0
    step_work: float = 0.0
    calm: int = 0
    is_improving: bool = True

    @classmethod
    def blank(cls, measures: Measures, rng: np.random.Generator) -> Self:
        start = np.append(measures.problem.initial_state, 0)[None]
        layout = Layout.around(measures, start)
        fits = tuple(kind.blank(measures, layout, rng) for kind in (Network, Curves))
        return cls(fits, fits[0], start[:0, :-1])

    def after_round(self, view: Afterstates, round_: int, rng: np.random.Generator) -> Self:
        problem, leader = view.problem, self.fits[0]
        work = schedule.planned_work(problem, round_)
        steps = min(work / max(self.step_work, _WORK_PER_PARTY_STEP), 4 * self.steps)
        length = schedule.path_length(problem, steps)
        parties = max(int(steps / length), schedule.FEWEST_PARTIES)
        memory = schedule.memory_of(problem, round_, parties)

        view.work = 0
        expedition = Expedition(view, leader, parties, length, rng)
        tracks = expedition.run(memory / 2, self.resume_from)
        step_work = view.work / (parties * length)
        errors, shared = near_errors(problem, tracks, memory)
        if problem.horizon is None and round_ >= _FAR_ERRORS_FROM:
            network = next(fit for fit in self.fits if isinstance(fit, Network))
            basis = np.array([network.basis(points) for points in tracks.points])
            errors += far_errors(problem, tracks, errors, basis, memory, network.scale)
        targets = tracks.fitted + (_STEP_SIZE if round_ else 1) * (errors + shared)
        sample, fits = Sample.along(tracks, targets, problem.periods), self.fits

        if len(sample.periods):  # else every decision ended its episode
            layout = None
            if round_ in _NEW_LAYOUTS:
                points = rng.choice(sample.points[sample.weights > 0], _LAYOUT_POINTS)
                layout = Layout.around(leader.measures, points)
            if not round_ and Lines.suits(view, sample, step_work):
                fits += (Lines.blank(leader.measures, leader.layout, rng),)
            n_dear = sum(not isinstance(fit, Curves) for fit in fits)
            lesson = Lesson(view, round_, work / n_dear, step_work, rng)
            fits = tuple(fit.refit(sample, layout or fit.layout, lesson) for fit in fits)
        progress = dataclasses.replace(
            self,
            fits=fits,
            resume_from=self.resume_from if problem.horizon else expedition.last_states,
            steps=parties * length,
            step_work=step_work,
        )
        if not schedule.has_contest(round_):
            return progress
        sample = sample.take(slice(None, None, len(sample.periods) // _CHECKED_PARTIES + 1))
        is_steady = fits[0].distance(leader, sample) <= _MOST_DRIFT
        return progress.after_contest(view, round_, sample, rng, is_steady=is_steady)

    def after_contest(
        self,
        view: Afterstates,
        round_: int,
        sample: Sample,
        rng: np.random.Generator,
        *,
        is_steady: bool,
    ) -> Self:
        """Score every fit, and the best so far, on the same new paths."""
        problem = view.problem
        work = _TRIAL_SHARE * schedule.planned_work(problem, round_)
        most_steps = 3 * schedule.path_length(problem, self.steps)
        count, steps = schedule.trial_size(problem, work, self.step_work, most_steps)
        keys = random_keys(rng, count)
        starts = view.dynamics.sample_starts(keys)
        if problem.criterion == "average":  # a chain may take long to forget its start
            starts = rng.choice(self.resume_from, count)
        scored = [(fit, trial(view, fit, starts, keys, steps)) for fit in self.fits]
        top = max((returns for _, returns in scored), key=np.mean)
        # Paths cannot tell apart fits that have yet to find a reward, but their targets can.
        level = [(fit, returns) for fit, returns in scored if not _is_behind(returns, top)]
        leader, returns = min(level, key=lambda entry: entry[0].misfit(sample))
        held = trial(view, self.best, starts, keys, steps) if round_ else returns
        # The later fit has seen more, so it wins unless the paths say otherwise.
        best, score = (self.best, held) if _is_behind(returns, held) else (leader, returns)
        others = [
            fit
            for fit, theirs in scored
            if fit is not leader and (round_ < _ROUNDS_TO_PROVE or _stays_on(fit, theirs, top))
        ]
        progress = dataclasses.replace(
            self,
            fits=(leader, *others),
            best=best,
            score=float(score.mean()),
            is_improving=not round_ or is_notable_gain(returns, held),
        )
        gain = summarise(returns - held)
        margin = _TOLERANCE * max(abs(progress.score), _TOLERANCE * best.scale)
        is_flat = abs(gain.mean) + gain.stderr <= margin
        is_calm = is_steady and is_flat and not progress.report(view, score).disagrees
        return dataclasses.replace(progress, calm=self.calm + 1 if is_calm else 0)

    def report(self, view: Afterstates, returns: Floats) -> Report:
        """Relative values do not hold the gain, so an average problem's estimate is its score."""
        estimate, (states, chances) = self.score, view.dynamics.starts
        if view.problem.criterion != "average":
            estimate = float(np.sum(chances * view.menu(0, states, self.best).best_values()))
        resolution = 10 * _TOLERANCE * self.best.scale
        value = summarise(returns)
        # Surprises are small where the fit is good, so a noisy score is itself a bad sign.
        is_vague = value.stderr > _MOST_NOISE * max(abs(value.mean), self.best.scale)
        return Report(value, estimate, self.is_improving, resolution, is_vague)

    def has_settled(self, rounds: int) -> bool:
        return self.calm >= 2 and rounds >= _FEWEST_ROUNDS and schedule.has_contest(rounds - 1)

    def arrays(self) -> dict[str, Any]:
        fits = (self.best, *self.fits)
        arrays: dict[str, Any] = {
            "kinds": np.array([FITS.index(type(fit)) for fit in fits]),
            "resume_from": self.resume_from,
            "score": self.score,
            "steps": self.steps,
            "step_work": self.step_work,
            "calm": self.calm,
            "is_improving": int(self.is_improving),
        }
        for k, fit in enumerate(fits):
            arrays |= fit.arrays(f"fit_{k}_")
        return arrays

    @classmethod
    def restored(cls, measures: Measures, saved: Saved) -> Self:
        grid, kinds = measures.problem.grid, saved.indices("kinds", len(FITS), None)
        best, *fits = (
            FITS[kind].restored(measures, saved, f"fit_{k}_") for k, kind in enumerate(kinds)
        )
        if not any(isinstance(fit, Network) for fit in fits):
            raise ValueError("kinds lacks the network")
        return cls(
            fits=tuple(fits),
            best=best,
            resume_from=saved.indices("resume_from", grid.shape, None, grid.ndim),
            score=saved.floats("score").item(),
            steps=saved.count("steps"),
            step_work=saved.floats("step_work").item(),
            calm=saved.count("calm"),
            is_improving=bool(saved.count("is_improving", 1)),
        )


def _stays_on(fit: Fit, returns: Floats, top: Floats) -> bool:
    """The network gains the most from more paths. Lines ignore the targets, and so lose ties."""
    return isinstance(fit, Network) or (isinstance(fit, Lines) and not _is_behind(returns, top))


def _is_behind(returns: Floats, rival: Floats) -> bool:
    """By over a standard error, on the same paths."""
    gap = summarise(rival - returns)
    return gap.mean > gap.stderr + 1e-6 * abs(float(rival.mean()))
