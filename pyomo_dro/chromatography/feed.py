"""A mixture with its wanted species, and what a window collects of it at worst."""

import copy
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.chromatography.collector import Collector, TubeTable
from pyomo_dro.chromatography.drift import Shift, Slice, run_order
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.species import IN_DOUBT, UNEXPLAINED, Evidence, Species
from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.moments import MOST_PIECES
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in, with_mean_pieces

Pairs = list[tuple[float, AmbiguitySet]]
Range = tuple[float, float]

_SLICES = 4, 16
_NEEDED_DEVIATIONS = 3.3  # a normal peak has 0.1 % of its mass beyond


def with_unexplained(species: Iterable[Species]) -> list[Species]:
    """Return the species, and after them the signal that their trace shows beside them."""
    listed: list[Species] = checks.items("species", species, "a list of Species")
    if not listed or not all(isinstance(one, Species) for one in listed):
        raise refusal("species", listed, "must be a list of one or more Species")
    names = Counter(one.name for one in listed)
    if twice := [name for name, count in names.items() if count > 1]:
        raise refusal("species", twice[0], "appears twice; give each species its own name")
    left_over = {left.name: left for one in listed for left in one.evidence.unexplained}
    return listed + [one for name, one in left_over.items() if name not in names]


def evidence_of(species: list[Species]) -> Evidence:
    return next((one for one in species if one.evidence.trace), species[0]).evidence


class Feed:
    """Each of its `scenarios` is one slice of a shared drift. Independent drifts make just one."""

    def __init__(
        self,
        species: Iterable[Species],
        want: Any,
        mean_pieces: int = 1,
        together: bool = False,
        jitter: Any = 0,
        collector: Collector | None = None,
    ) -> None:
        self.species = with_unexplained(species)
        self.mean_pieces = checks.count("mean_pieces", mean_pieces, MOST_PIECES)
        evidence = evidence_of(self.species)
        self.trace = evidence.trace
        self.unexplained = {
            left.name for species in self.species for left in species.evidence.unexplained
        }
        self.together, self.jitter = (
            checks.flag("together", together),
            Shift.read("jitter", jitter),
        )
        self._check_jitter()
        self._choose(want)
        collector = collector or Collector()
        if evidence.run != Collector.run:
            collector = replace(collector, run=evidence.run)
        self.collector = collector.with_tubes(evidence.tubes)
        if self.collector.tube is None and (series := self._fullest(evidence.marks)):
            self.collector = self.collector.with_marks(series)
        self._sets: dict[tuple[str, Slice | None], AmbiguitySet] = {}

    def wanting(self, name: str) -> "Feed":
        """Return the same mixture, with this species alone wanted."""
        other = copy.copy(self)
        other._choose(name)
        return other

    def changed(self, **changes: Any) -> "Feed":
        """Return a feed like this one, with other values for some arguments."""
        names = "species", "want", "mean_pieces", "together", "jitter", "collector"
        return Feed(**{name: getattr(self, name) for name in names} | changes)

    def support_of(self, one: Species) -> Range:
        start, end = one.ambiguity.support
        if math.isinf(end - start):
            raise refusal(f"the support of {one.name!r}", (start, end), "is open; give it two ends")
        stray = 1.5 * self.jitter.at(max(-start, end))  # a later peak is also wider
        return start - stray, end + stray

    @property
    def wanted(self) -> list[Species]:
        return [species for species in self.species if species.name in self.want]

    @property
    def disputed(self) -> list[Species]:
        """Return the parts of the wanted species that the check of a trace takes for impurities."""
        return [species.evidence.disputed for species in self.wanted if species.evidence.disputed]

    @property
    def wanted_span(self) -> Range:
        starts, ends = zip(*map(self.support_of, self.wanted), strict=True)
        return min(starts), max(ends)

    @property
    def needed_length(self) -> float:
        """Return about the length of a window that holds all but 0.1 % of the wanted peaks."""
        ends: list[float] = []
        for u in (species.ambiguity for species in self.wanted):
            if u.mean is None or u.variance is None:
                ends += family_in(u).core
            else:
                ends += np.add(
                    u.mean, np.array([-1, 1]) * _NEEDED_DEVIATIONS * u.variance**0.5
                ).tolist()
        return max(ends) - min(ends)

    def cut_limits(self, purity: float) -> Range:
        """Return where a window of this purity must stay, if it is to collect anything wanted.

        Going outwards from the wanted species, it cannot swallow more whole impurities than the
        purity allows. This spares a long chromatogram the work on its far peaks.
        """
        limits = []
        for side in (-1, 1):
            ends = {
                species.name: sorted(side * t for t in self.support_of(species))
                for species in self.species
            }
            last_wanted = max(ends[name][1] for name in self.want)
            allowance = self._wanted_amount * (1 - purity) / purity
            for one in sorted(self.species, key=lambda one: ends[one.name][1]):
                near, far = ends[one.name]
                allowance -= one.most * (near >= last_wanted)
                if allowance < 0:
                    break
            limits.append(side * far)
        return limits[0], limits[1]

    def eluting(self, start: float, end: float) -> list[Species]:
        supports = ((species, self.support_of(species)) for species in self.species)
        return [one for one, (first, last) in supports if first <= end and start <= last]

    def purity_terms(self, purity: float, limits: Range, scenario: Slice | None) -> Pairs:
        """Return terms whose sum is 0 or more where a window within the limits is pure enough."""
        weights = (
            (
                species,
                (1 - purity) * species.least
                if species.name in self.want
                else -purity * species.most,
            )
            for species in self.eluting(*limits)
        )
        # What is disputed leaves the wanted material, and joins the impurities.
        pairs = [*weights, *((part, -part.most) for part in self.disputed)]
        return [(a / self._wanted_amount, self._set(one, scenario)) for one, a in pairs if a]

    def yield_terms(self, scenario: Slice | None) -> Pairs:
        """Return the terms of the yield.

        Each wanted species counts with the least share that it can have among them.
        """
        most = sum(species.most for species in self.wanted)
        return [
            (species.least / (species.least + (most - species.most)), self._set(species, scenario))
            for species in self.wanted
            if species.least
        ]

    def collect(self, start: float, end: float) -> Fraction:
        present = {species.name for species in self.eluting(start, end)}
        is_wanted = np.array([species.name in self.want for species in self.species])
        collected = np.zeros((len(self.scenarios), len(self.species)))
        for k, one in enumerate(self.species):
            for row, scenario in enumerate(self.scenarios if one.name in present else ()):
                family = family_in(self._set(one, scenario))
                collected[row, k] = family.worst_probability(1 if is_wanted[k] else -1, start, end)
        least, most = np.array([(species.least, species.most) for species in self.species]).T
        amounts = collected * np.where(is_wanted, least, most)
        total = amounts.sum(axis=1)
        total[total == 0] = 1  # an empty vial has purity 0
        fitted = amounts[:, is_wanted].sum(axis=1) / total
        purities = (fitted - self._most_disputed(start, end) / total).clip(0)
        worst = int(np.argmin(purities))
        shares = zip(self.species, (amounts[worst] / total[worst]).tolist(), strict=True)
        others: dict[str, float] = {}
        for one, share in (pair for pair in shares if pair[0].name not in self.want):
            name = UNEXPLAINED if one.name in self.unexplained else one.name
            others[name] = others.get(name, 0.0) + share
        if self.disputed:
            others[IN_DOUBT] = others.get(IN_DOUBT, 0.0) + float(fitted[worst] - purities[worst])
        own = collected[:, is_wanted]
        return Fraction(
            start,
            end,
            float(purities[worst]),
            min(_pooled_yield(row, least[is_wanted], most[is_wanted]) for row in own),
            dict(sorted(others.items(), key=lambda pair: -pair[1])),
            dict(
                zip(
                    (species.name for species in self.wanted), own.min(axis=0).tolist(), strict=True
                )
            ),
            self.collector.tubes(start, end),
            self.collector.delay,
            self.trace.unexplained(start, end) if self.trace else None,
            float(fitted.min() - purities[worst]) if self.trace else None,
        )

    def _most_disputed(self, start: float, end: float) -> Floats:
        """Return the greatest amount of the disputed parts in a window, for each scenario."""
        amounts = np.zeros(len(self.scenarios))
        for part, (row, scenario) in itertools.product(self.disputed, enumerate(self.scenarios)):
            family = family_in(self._set(part, scenario))
            amounts[row] += part.most * family.worst_probability(-1, start, end)
        return amounts

    def _choose(self, want: Any) -> None:
        names = [species.name for species in self.species if species.name not in self.unexplained]
        listed = [want] if isinstance(want, str) or not isinstance(want, Iterable) else want
        self.want = list(dict.fromkeys(checks.choice("want", str(name), names) for name in listed))
        self._wanted_amount = sum(species.least for species in self.wanted)
        if self._wanted_amount == 0:
            raise refusal(
                "want",
                self.want,
                "must name a species with an amount above 0 in every run; check the name, or leave "
                "out the runs that lack it",
            )
        for one in self.eluting(*self.wanted_span):
            if one.evidence.doubt:
                raise InputError(
                    f"{one.evidence.doubt} It could reach the window; mend that, or leave it out "
                    f"with --ignore {one.name!r}."
                )
        self.scenarios: list[Slice | None] = [None]
        if self.together:
            near = [
                species.drift
                for species in self.eluting(*self.wanted_span)
                if species.drift is not None
            ]
            order = run_order([species.drift for species in self.species])
            # A slice is about half a standard deviation wide, and ends on every measured run.
            count = np.clip(2 * max((drift.sweep for drift in near), default=0), *_SLICES)
            between = len(order) - 1 if len(order) > 1 else 2
            cuts = np.linspace(0, 1, math.ceil(count / between) * between + 1).tolist()
            slices = [Slice(a, b, self.jitter, order) for a, b in itertools.pairwise(cuts)]
            self.scenarios = [slices[-1], *slices[:-1]]  # the extremes rule out most windows

    def _fullest(self, series: Sequence[TubeTable]) -> TubeTable | None:
        """Return the series of tubes with most of what is wanted, unless all went to waste."""

        def held(table: TubeTable) -> float:
            ends = table.edges[0], table.edges[-1]
            sets = (
                (species.least, family_in(species.nominal or species.ambiguity))
                for species in self.wanted
            )
            return sum(amount * family.worst_probability(-1, *ends) for amount, family in sets)

        best = max(series, key=held, default=None)
        return best if best and held(best) > self._wanted_amount / 100 else None

    def _check_jitter(self) -> None:
        if self.jitter.size and not self.together:
            hint = "pass together=True as well, or add it to the drift"
            raise refusal("jitter", self.jitter.size, f"is a stray from a shared drift; {hint}")
        fixed = [
            species.name
            for species in self.species
            if not (species.drift or species.evidence.doubt)
        ]
        if self.jitter.size and fixed:
            hint = "make it with Species.peak, .gaussian or .from_curves"
            raise refusal(
                "jitter", self.jitter.size, f"cannot move the species {fixed[0]!r}; {hint}"
            )

    def _set(self, one: Species, scenario: Slice | None) -> AmbiguitySet:
        """Return a species' set in a scenario.

        A species that does not say how it drifts keeps its whole set in every slice.
        """
        key = one.name, None if one.drift is None else scenario
        if key not in self._sets:
            if one.drift is not None and scenario is not None:
                self._sets[key] = one.drift.during(scenario)
            elif self.mean_pieces > 1:
                self._sets[key] = with_mean_pieces(one.ambiguity, self.mean_pieces)
            else:
                self._sets[key] = one.ambiguity
        return self._sets[key]


def _pooled_yield(collected: Floats, least: Floats, most: Floats) -> float:
    """Return the worst yield of the pool.

    At worst, there is most of the species that are collected least.
    """
    rank = np.argsort(np.argsort(collected))
    amounts = np.where(rank < np.arange(len(rank) + 1)[:, None], most, least)
    return float((amounts @ collected / amounts.sum(axis=1)).min())
