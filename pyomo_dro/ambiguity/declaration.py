"""The parts of an ambiguity set: how they are read, and the adversaries that they allow."""

import itertools
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.envelope import density_of
from pyomo_dro.errors import EmptySetError
from pyomo_dro.worst_case.moments.adversary import Adversary, ProbabilityLimit
from pyomo_dro.worst_case.moments.density import Density, MomentTable
from pyomo_dro.worst_case.moments.exact import made_non_empty

MOST_PIECES = 1000
_MOST_MASS = 1e9  # a difference of running masses is then still good to 1e-7


@dataclass(frozen=True)
class Declaration:
    support: tuple[float, float]
    mean: tuple[float, float] | None
    variance: float | None
    pieces: int
    limits: tuple[ProbabilityLimit, ...]
    density: Density | None = field(compare=False)
    density_key: Any


def declare(
    support: Any, mean: Any, variance: Any, envelope: Any, mean_pieces: Any, confidence_sets: Any
) -> Declaration:
    ends = _checks.interval("support", support)
    if ends[0] == ends[1]:
        raise refusal("support", support, "has no width; for a point mass use mean and variance=0")
    if mean is not None and not _checks.is_sequence(mean):
        mean = (_checks.number("mean", mean),) * 2
    if variance is not None and mean is None:
        raise refusal("variance", variance, "needs a mean; pass mean=number or mean=(low, high)")
    listed = () if confidence_sets is None else confidence_sets
    limits = _checks.items("confidence_sets", listed, "a list of (lo, hi, p_min, p_max)")
    density = None if envelope is None else density_of(envelope, ends)
    return Declaration(
        ends,
        None if mean is None else _checks.interval("mean", mean),
        None if variance is None else _checks.non_negative("variance", variance),
        _checks.count("mean_pieces", mean_pieces, MOST_PIECES),
        tuple(_limit(f"confidence_sets[{k}]", limit) for k, limit in enumerate(limits)),
        density,
        None if density is None else density.key,
    )


@lru_cache(maxsize=128)
def adversaries_of(declared: Declaration) -> tuple[Adversary, ...]:
    """One adversary per non-empty piece. Equal sets share them, and so share cached regions."""
    found = tuple(filter(None, map(made_non_empty, _pieces(declared))))
    if not found:
        raise EmptySetError(_conflict(declared))
    return found


def _limit(name: str, entry: Any) -> ProbabilityLimit:
    lo, hi, p_min, p_max = _checks.items(name, entry, "(lo, hi, p_min, p_max)", 4)
    with blame(f"{name}={_checks.show((lo, hi, p_min, p_max))}"):
        least = 0.0 if p_min is None else _checks.fraction("p_min", p_min, zero=True)
        most = 1.0 if p_max is None else _checks.fraction("p_max", p_max, zero=True)
        if least > most:
            raise refusal("p_min", p_min, f"is above p_max={most!r}; swap them")
        return ProbabilityLimit(*_checks.window(("lo", "hi"), lo, hi), least, most)


def _pieces(declared: Declaration) -> list[Adversary]:
    support, mean, variance = declared.support, declared.mean, declared.variance
    table = None
    if declared.density is not None:
        table = MomentTable(declared.density, support, sum(mean or support) / 2)
        if table.total > _MOST_MASS:
            mend = "narrow the support, or leave out an envelope this high"
            raise refusal("the envelope's mass", table.total, f"is too large to resolve; {mend}")
        if table.total < 0.5:
            return []
    whole = Adversary(support, mean, variance, table, declared.limits)
    if mean is None:
        return [whole]
    if mean[0] == mean[1]:
        is_point = (variance == 0 and support[0] <= mean[0] <= support[1]) or mean[0] in support
        if is_point:  # no grid would resolve the one member
            return [] if table else [Adversary(mean, limits=declared.limits)]
        return [whole]
    cuts = np.linspace(*mean, 2 if variance is None else declared.pieces + 1).tolist()
    return [replace(whole, mean=piece) for piece in itertools.pairwise(cuts)]


def _conflict(declared: Declaration) -> str:
    """Drop each part that the contradiction does not need, and name those that remain."""

    def unless_needed(**without: Any) -> Declaration:
        trial = replace(declared, **without)
        return declared if any(map(made_non_empty, _pieces(trial))) else trial

    given = declared.limits
    declared = unless_needed(pieces=1)
    declared = unless_needed(limits=())
    declared = unless_needed(variance=None)
    if declared.variance is None:
        declared = unless_needed(mean=None)
    declared = unless_needed(density=None)
    for limit in declared.limits:
        declared = unless_needed(limits=tuple(kept for kept in declared.limits if kept != limit))

    parts = [f"support={declared.support}"]
    if declared.density is not None:
        mass = MomentTable(declared.density, declared.support, 0.0).total
        if mass < 1:
            return (
                f"the set is empty: the envelope has mass {mass:.10g} on {parts[0]}, and a "
                "distribution needs 1; raise the envelope or widen the support."
            )
        parts.append("the envelope")
    if declared.mean is not None:
        parts.append(f"mean={declared.mean[0] if len(set(declared.mean)) == 1 else declared.mean}")
    if declared.variance is not None:
        parts.append(f"variance={declared.variance}")
    if declared.pieces > 1:
        parts.append(f"mean_pieces={declared.pieces}")
    parts += [f"confidence_sets[{given.index(limit)}]={tuple(limit)}" for limit in declared.limits]
    listed = ", ".join(parts[:-1]) + f" and {parts[-1]}"
    return f"the set is empty: no distribution meets {listed} together; loosen one of them."
