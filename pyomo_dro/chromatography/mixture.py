"""A mixture with its wanted species, and what a window collects of it at worst."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.moments import MOST_PIECES
from pyomo_dro.ambiguity.sets import AmbiguitySet, with_mean_pieces
from pyomo_dro.chromatography.species import Species


@dataclass(frozen=True)
class Fraction:
    """What collecting from `start` to `end` guarantees.

    `worst_yield` is a share of the wanted amount. `impurities` gives each other species' share of
    the collected material in the worst case, largest first.
    """

    start: float
    end: float
    worst_purity: float
    worst_yield: float
    impurities: dict[str, float] = field(repr=False)

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def limiting_impurity(self) -> str | None:
        """The species that costs the most purity, if any can reach the window."""
        return next((name for name, share in self.impurities.items() if share > 0), None)


class Mixture:
    def __init__(self, species: Iterable[Species], want: Any, mean_pieces: int) -> None:
        self.species: list[Species] = _checks.items("species", species, "a list of Species")
        if not self.species or not all(isinstance(one, Species) for one in self.species):
            raise refusal("species", self.species, "must be a list of one or more Species")
        names = [one.name for one in self.species]
        if twice := [name for name in names if names.count(name) > 1]:
            raise refusal("species", twice[0], "appears twice; give each species its own name")
        listed = [want] if isinstance(want, str) or not isinstance(want, Iterable) else want
        self.want = list(dict.fromkeys(_checks.choice("want", str(name), names) for name in listed))
        self.wanted_amount = sum(one.amount for one in self.species if one.name in self.want)
        if self.wanted_amount == 0:
            raise refusal("want", self.want, "must name a species with an amount above 0")
        self.mean_pieces = _checks.count("mean_pieces", mean_pieces, MOST_PIECES)
        self.sets = {one.name: one.ambiguity for one in self.species}
        if self.mean_pieces > 1:
            self.sets = {
                name: with_mean_pieces(u, self.mean_pieces) for name, u in self.sets.items()
            }

    @property
    def span(self) -> tuple[float, float]:
        """From the first to the last time at which anything elutes."""
        starts, ends = zip(*(ambiguity.support for ambiguity in self.sets.values()), strict=True)
        return min(starts), max(ends)

    def reach(self, purity: float) -> tuple[float, float]:
        """Where a window of this purity must stay, if it is to collect anything wanted.

        Going outwards from the wanted species, it cannot swallow more whole impurities than the
        purity allows. This spares a long chromatogram the work on its far peaks.
        """
        limits = []
        for side, outermost in zip((-1, 1), self.span, strict=True):
            ends = {name: sorted(side * t for t in u.support) for name, u in self.sets.items()}
            last_wanted = max(ends[name][1] for name in self.want)
            allowance = self.wanted_amount * (1 - purity) / purity
            for one in sorted(self.species, key=lambda one: ends[one.name][1]):
                near, far = ends[one.name]
                allowance -= one.amount * (near >= last_wanted)
                if allowance < 0:
                    outermost = side * far
                    break
            limits.append(outermost)
        return limits[0], limits[1]

    def within_reach(self, purity: float) -> list[Species]:
        start, end = self.reach(purity)
        supports = ((one, one.ambiguity.support) for one in self.species)
        return [one for one, (first, last) in supports if first <= end and start <= last]

    def purity_terms(self, purity: float) -> list[tuple[float, AmbiguitySet]]:
        """For a window within reach, their sum is 0 or more where the purity is met."""
        return [
            self._term(one, (one.name in self.want) - purity) for one in self.within_reach(purity)
        ]

    def yield_terms(self) -> list[tuple[float, AmbiguitySet]]:
        return [self._term(one, 1) for one in self.species if one.name in self.want]

    def _term(self, one: Species, factor: float) -> tuple[float, AmbiguitySet]:
        return factor * one.amount / self.wanted_amount, self.sets[one.name]

    def collect(self, start: float, end: float) -> Fraction:
        product, others = 0.0, {}
        for one in self.species:
            least, most = self.sets[one.name].probability_bounds(start, end)
            if one.name in self.want:
                product += one.amount * least
            else:
                others[one.name] = one.amount * most
        total = product + sum(others.values()) or 1.0  # an empty vial has purity 0
        shares = {name: others[name] / total for name in sorted(others, key=lambda n: -others[n])}
        return Fraction(start, end, product / total, product / self.wanted_amount, shares)


def evaluate(
    species: Iterable[Species], want: Iterable[str], start: float, end: float, mean_pieces: int = 1
) -> Fraction:
    """The worst purity and yield of collecting the species named in `want` from start to end."""
    with blame("evaluate"):
        mixture = Mixture(species, want, mean_pieces)
        ends = _checks.number("start", start), _checks.number("end", end)
        _checks.window(("start", "end"), *ends)
    return mixture.collect(*ends)
