"""Add controls greedily, and then exchange them (Fedorov, 1972)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from graphpde.control.placement.candidates import Candidates
from graphpde.support.arrays import Array
from graphpde.support.progress import Progress


class SiteTrial(NamedTuple):
    """A choice of sites, the optimal objective with controls there, and its judge's `details`."""

    sites: tuple[int, ...]
    value: float
    details: Any = None


class Effort(NamedTuple):
    """The limits of a search, which each judge sets by what its trials cost."""

    choices: int  # if there are at most this many choices, all are tried
    tries: int  # the most promising sites that each exchange tries
    neighbours: int  # further sites that it tries, next to the site that leaves
    extra: int  # controls that are added for a while, when exchanges no longer help
    rounds: int  # the most passes over all controls
    gain: float  # the share of the objective that makes another round worth it
    paired: int = 0  # up to so many controls are also moved two at a time


class Judge(ABC):
    """The interface that evaluates a choice of sites, and estimates one more control's gain."""

    effort: Effort

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        #: The value of each choice that has been compared with others.
        self.values: dict[frozenset[int], float] = {}

    def ranked(self, count: int) -> list[tuple[int, ...]]:
        """Return the choices of `count` sites that have been compared, the best first."""
        choices = (x for x, value in self.values.items() if len(x) == count and value < np.inf)
        return [tuple(sorted(x)) for x in sorted(choices, key=self.values.__getitem__)]

    @abstractmethod
    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        """Solve with controls at these sites. The value is infinite if there is no optimum."""

    @abstractmethod
    def gains(self, trial: SiteTrial, removed: int | None) -> Array:
        """Estimate for each site how much a further control there would lower the objective.

        `removed` is the site that has just been taken out of the choice, if any.
        """

    def pairs(self, trial: SiteTrial, share: float) -> list[tuple[int, int]]:
        """Return promising pairs of further sites, searching this `share` of all pairs."""
        return []


def search(judge: Judge, count: int, bar: Progress, start: tuple[int, ...] = ()) -> SiteTrial:
    """Return a good choice of `count` sites, which need not be the best."""
    effort = judge.effort
    size = len(judge.candidates)
    if size <= effort.choices and math.comb(size, count) <= effort.choices:
        return _best(judge, combinations(range(size), count))
    trial = _best(judge, [start])
    while len(trial.sites) < count:
        sites = _promising(judge, trial, None, 1 if count > 1 else 8 * effort.tries)
        trial = _best(judge, ((*trial.sites, site) for site in sites))
        bar.step()
    for _ in range(effort.rounds):
        before = trial.value
        for site in trial.sites:
            trial = _exchanged(judge, trial, site)
            bar.step()
        if not trial.value < before - effort.gain * abs(trial.value):
            trial = _relocated(judge, trial)
        if not trial.value < before - effort.gain * abs(trial.value):
            trial = _moved_in_pairs(judge, trial)
        if not trial.value < before - effort.gain * abs(trial.value):
            break
    return trial


def compare_exchanges(judge: Judge, sites: tuple[int, ...]) -> None:
    """Let a judge compare a choice with the most promising ones that differ in one site."""
    for site in sites if len(sites) < len(judge.candidates) else ():
        rest = judge.solve(tuple(x for x in sites if x != site))
        _best(judge, ((*rest.sites, x) for x in _promising(judge, rest, site, 4)))


def _relocated(judge: Judge, trial: SiteTrial) -> SiteTrial:
    """Add a few more controls, let them settle, and drop those that are missed least."""
    other = trial
    extra = min(judge.effort.extra, len(judge.candidates) - len(trial.sites))
    for _ in range(extra):
        site = _promising(judge, other, None, 1)[0]
        other = _exchanged(judge, judge.solve((*other.sites, site)), site)
    for _ in range(extra):
        other = _best(judge, combinations(other.sites, len(other.sites) - 1))
    for site in () if set(other.sites) == set(trial.sites) else other.sites:
        other = _exchanged(judge, other, site)
    return other if other.value < trial.value else trial


def _moved_in_pairs(judge: Judge, trial: SiteTrial) -> SiteTrial:
    """Move the controls two at a time, and return the best choice found.

    Two controls may make up for each other's wrong places, so that neither can move alone.
    """
    count = len(trial.sites)
    if not 2 <= count <= judge.effort.paired:
        return trial
    best = trial
    for kept in combinations(trial.sites, count - 2):
        pairs = judge.pairs(judge.solve(kept), 1 / math.comb(count, 2))
        other = _best(judge, ((*kept, *pair) for pair in pairs))
        for site in () if set(other.sites) == set(trial.sites) else other.sites[::-1]:
            other = _exchanged(judge, other, site)
        best = other if other.value < best.value else best
    return best


def _exchanged(judge: Judge, trial: SiteTrial, site: int) -> SiteTrial:
    """Move the control at `site` for as long as that lowers the objective.

    It may take several moves, because the estimated gains are best near its present site.
    """
    effort = judge.effort
    rest = judge.solve(tuple(x for x in trial.sites if x != site))
    for _ in range(effort.rounds):
        sites = _promising(judge, rest, site, effort.tries)
        other = _best(judge, ((*rest.sites, x) for x in sites))
        if not other.value < trial.value - 1e-9 * abs(other.value):
            break
        is_slight = other.value > trial.value - effort.gain * abs(other.value)
        trial = other
        site = trial.sites[-1]
        if is_slight:
            break
    return trial


def _promising(judge: Judge, trial: SiteTrial, removed: int | None, count: int) -> list[int]:
    gains = judge.gains(trial, removed)
    taken = [*trial.sites, *([] if removed is None else [removed])]
    gains[taken] = -np.inf
    count = min(count, len(gains) - len(taken))
    sites = np.argpartition(-gains, count - 1)[:count].tolist()
    if removed is not None and judge.effort.neighbours:
        near = np.setdiff1d(judge.candidates.neighbours(removed), [*taken, *sites])
        sites += near[np.argsort(-gains[near])[: judge.effort.neighbours]].tolist()
    return sites


def _best(judge: Judge, choices: Iterable[tuple[int, ...]]) -> SiteTrial:
    """Return the best of some choices. One that was compared before is solved only if it wins."""
    best, is_solved = None, True
    for sites in choices:
        known = judge.values.get(frozenset(sites))
        trial = judge.solve(sites) if known is None else SiteTrial(sites, known)
        judge.values[frozenset(sites)] = trial.value
        if best is None or trial.value < best.value:
            best, is_solved = trial, known is None
    if best is None:
        return SiteTrial((), np.inf)
    return best if is_solved else judge.solve(best.sites)
