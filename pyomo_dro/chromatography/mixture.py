"""A mixture with its wanted species, and what a window collects of it at worst."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.declaration import MOST_PIECES
from pyomo_dro.ambiguity.sets import AmbiguitySet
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
        self.sets = {one.name: one._with_pieces(self.mean_pieces) for one in self.species}

    @property
    def span(self) -> tuple[float, float]:
        """From the first to the last time at which anything elutes."""
        starts, ends = zip(*(ambiguity.support for ambiguity in self.sets.values()), strict=True)
        return min(starts), max(ends)

    def purity_terms(self, purity: float) -> list[tuple[float, AmbiguitySet]]:
        """Their sum is 0 or more where the purity is met."""
        return [
            (
                one.amount / self.wanted_amount * ((one.name in self.want) - purity),
                self.sets[one.name],
            )
            for one in self.species
        ]

    def yield_terms(self) -> list[tuple[float, AmbiguitySet]]:
        return [term for term in self.purity_terms(0) if term[0] > 0]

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
