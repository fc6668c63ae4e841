"""The routes of a shortage, and the reasons why some statements have none."""

import math

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of, why_unbounded
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.brackets import ShortageLimit
from pyomo_dro.formulations.shortage import write_shortage, write_shortage_limit
from pyomo_dro.region import scale_of, shortage_of
from pyomo_dro.routes.route import Route, Way
from pyomo_dro.statements import ShortageStatement

_LARGEST = 1e6  # shortage, in spreads; past it a solver's tolerance hides what the end does

WAYS = {
    "shortage limit": Way("one limit on the end", write_shortage_limit, ShortageLimit),
    "chords": Way("chords over the convex curve of the worst shortage", rows=write_shortage),
    "outcome shortage": Way(
        "a cone or chords on the deviation, or a row per draw", rows=write_shortage
    ),
}


def choose(statement: ShortageStatement, in_disjunct: bool) -> Route:
    for k, (weight, term) in enumerate(statement.pairs):
        if weight and isinstance(term, AmbiguitySet):
            _require_finite(k, term, statement.side)
    if statement.outcomes:
        return Route("outcome shortage", "A term is an outcome of a RandomVector.")
    if statement.terms and isinstance(statement.rhs, float):
        reason = "The terms are sets, and the rhs is a number."
        return Route("shortage limit", reason, scale_of(statement.terms).precision)
    return Route("chords", "The terms are sets, and the rhs can change.")


def _require_finite(k: int, ambiguity: AmbiguitySet, side: int) -> None:
    terms = (term_of(1.0, ambiguity),)
    scale = scale_of(terms)
    found = shortage_of(terms, side, np.array([side * scale.centre]), precision=0.1)[1, 0]
    if math.isinf(found):
        raise InputError(
            f"the shortage of terms[{k}] is infinite: {why_unbounded(ambiguity, side)}."
        )
    if found > _LARGEST * max(scale.spread, scale.high - scale.low):
        raise InputError(
            f"the shortage of terms[{k}] is {found:.3g}, while most of its mass lies within "
            f"{scale.high - scale.low:.3g}; drop the far draws, or bring the support's end closer."
        )
