"""What `certify` returns: a solution checked against the true constraint, with no use of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.sets.scalar.worst_case.family import Distribution

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.worst_law import WorstLaw

_MOST_LINES, _MOST_SHARES = 10, 5


@dataclass(frozen=True)
class _Term:
    _find_law: Callable[[], "WorstLaw | None"] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    @cached_property
    def worst_law(self) -> "WorstLaw | None":
        """The worst law as points and weights; None unless the term is on one vector from draws."""
        return None if self._find_law is None else self._find_law()


@dataclass(frozen=True)
class TermCertificate(_Term):
    """A term's worst case.

    Attributes:
        weight: The term's weight.
        ambiguity: Its set. For an outcome, the laws that it can have at the solution.
        probability: The least P(window), or the greatest for a negative weight.
    """

    weight: float
    ambiguity: AmbiguitySet
    probability: float
    _window: tuple[float, float] | None = field(default=None, repr=False, compare=False)
    _is_least: bool | None = field(default=None, repr=False, compare=False)  # else by the weight
    text: str = field(default="", repr=False, compare=False)

    @property
    def value(self) -> float:
        return self.probability

    def described(self, text: str) -> "TermCertificate":
        return replace(self, text=text)

    @cached_property
    def distribution(self) -> Distribution:
        """A worst distribution, with `mean`, `variance` and the arrays `left`, `right`, `mass`."""
        assert self._window is not None  # earlier releases stored the distribution itself
        sign = 1 if (self.weight >= 0 if self._is_least is None else self._is_least) else -1
        return family_in(self.ambiguity).worst_distribution(sign, *self._window)

    @property
    def attained(self) -> bool:
        """Whether a member has this probability. If not, members only come ever closer to it."""
        return self.distribution.attained


@dataclass(frozen=True)
class TermShortage(_Term):
    """A term's worst case.

    Attributes:
        weight: The term's weight.
        ambiguity: Its set. For an outcome, the laws that it can have at the solution.
        shortage: Its greatest expected shortage, rounded up.
    """

    weight: float
    ambiguity: AmbiguitySet
    shortage: float

    @property
    def value(self) -> float:
        return self.shortage


@dataclass(frozen=True)
class TermMeasure(_Term):
    """The worst case of a measure, or of a condition that always holds.

    Attributes:
        weight: The measure's weight.
        value: Its worst value, rounded to the safe side.
        point: For a worst value on a support, the parts of the vector there, by label.
        shares: For several conditions at once, the greatest risk of each alone, the largest first.
        text: The measure, as it was written.
    """

    weight: float
    value: float
    point: dict[Any, float] | None = None
    shares: dict[Any, float] | None = None
    text: str = ""

    @property
    def probability(self) -> float:
        """The value, of a probability."""
        return self.value

    def described(self, text: str) -> "TermMeasure":
        if self.shares is None:
            return replace(self, text=text)
        shares: dict[str, float] = {}
        for condition, risk in sorted(self.shares.items(), key=lambda pair: -pair[1]):
            name = str(condition)
            shares[name if name not in shares else f"{name} ({len(shares) + 1})"] = risk
        return replace(self, shares=shares, text=text)


@dataclass(frozen=True, repr=False)
class Certificate:
    """What a solution guarantees. It prints as a table, and is true if the constraint holds.

    Attributes:
        x_minus: The lower end that was checked; minus infinity if it is open.
        x_plus: The upper end, likewise.
        rhs: The value of the rhs.
        terms: Each term's `weight` and `ambiguity`. That of a window has its worst `probability`
            and `distribution`, and whether a member has `attained` that probability. That of a
            shortage has its worst `shortage`. Those of a `DROConstraint` have their `text` and
            their worst `value`. From draws, each has its `worst_law`.
        margin: By how much the terms' worst sum is on the right side of the rhs.
        holds: Whether the margin is at least 0, to a solver's tolerance.
        text: What a `DROConstraint` or a `DROObjective` states.
    """

    x_minus: float
    x_plus: float
    rhs: float
    terms: tuple[Any, ...]
    margin: float
    holds: bool
    text: str = ""

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        is_shortage = any(isinstance(term, TermShortage) for term in self.terms)
        if is_shortage:
            lines, total = self._shortages(), self.rhs - self.margin
        elif not self.text and all(isinstance(term, TermCertificate) for term in self.terms):
            lines, total = self._probabilities(), self.rhs + self.margin
        else:
            lines, total = self._measures(), sum(x.weight * x.value for x in self.terms if x.weight)
        numbers = f"sum {total:.6g}, rhs {self.rhs:.6g}, margin {self.margin:.3g}"
        verdict = "holds" if self.holds else "is violated"
        return "\n".join([*lines, f"{numbers}: the constraint {verdict}"])

    def _measures(self) -> list[str]:
        lines = [_cut(self.text), f"{'weight':>10} {'at its worst':>14}"]
        for term in self.terms[:_MOST_LINES]:
            lines.append(_cut(f"{term.weight:>10.6g} {term.value:>14.6g}  {term.text}"))
            if point := getattr(term, "point", None):
                lines.append(
                    _cut(f"{'at':>25}  {', '.join(f'{k!r}: {x:.6g}' for k, x in point.items())}")
                )
            shares = list((getattr(term, "shares", None) or {}).items())
            lines += [_cut(f"{'risk':>14} {x:>10.4g}  {name}") for name, x in shares[:_MOST_SHARES]]
            lines += [f"{'':>27}and {len(shares) - _MOST_SHARES:,} more"] * (
                len(shares) > _MOST_SHARES
            )
        return lines + [f"and {len(self.terms) - _MOST_LINES:,} more"] * (
            len(self.terms) > _MOST_LINES
        )

    def _probabilities(self) -> list[str]:
        lines = [
            f"window [{self.x_minus:.12g}, {self.x_plus:.12g}]",
            f"{'term':>4} {'weight':>12} {'worst P':>10} {'its mean':>14} {'its variance':>13}",
        ]
        for k, term in enumerate(self.terms):
            law = term.distribution
            lines.append(
                f"{k:>4} {term.weight:>12.6g} {term.probability:>10.6f} "
                f"{law.mean:>14.6g} {law.variance:>13.6g}"
                + ("" if term.attained else "  (only approached)")
            )
        return lines

    def _shortages(self) -> list[str]:
        is_above = self.x_plus < math.inf
        end = f"above {self.x_plus:.12g}" if is_above else f"below {self.x_minus:.12g}"
        rows = [f"{k:>4} {t.weight:>12.6g} {t.shortage:>16.6g}" for k, t in enumerate(self.terms)]
        return [f"shortage {end}", f"{'term':>4} {'weight':>12} {'worst shortage':>16}", *rows]


def _cut(line: str) -> str:
    return line if len(line) <= 100 else f"{line[:97]}..."


class Certificates(dict[Any, Any]):
    """The certificates of an indexed block's members. It is true only if every one holds."""

    @property
    def holds(self) -> bool:
        return all(self.values())

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        worst_first = sorted(self, key=lambda index: (self[index].holds, self[index].margin))
        lines = [f"{sum(map(bool, self.values())):,} of {len(self):,} members hold"]
        for index in worst_first[:_MOST_LINES]:
            verdict = "holds" if self[index] else "is violated"
            lines.append(f"  [{index!r}] {verdict}, margin {self[index].margin:.3g}")
        if len(self) > _MOST_LINES:
            lines.append(f"  and {len(self) - _MOST_LINES:,} more, with no smaller margin")
        return "\n".join(lines)
