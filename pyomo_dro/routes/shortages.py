"""The routes of a shortage, and the reasons why some statements have none."""

import math
from functools import partial

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of, why_unbounded
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.outcomes.draws import is_exact
from pyomo_dro.formulations.shortage import OF_OUTCOMES, write_shortage, write_shortage_limit
from pyomo_dro.region import scale_of, shortage_of
from pyomo_dro.routes.route import Route, rewritten
from pyomo_dro.statements import ShortageStatement
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, SHORTAGE_TOLERANCE
from pyomo_dro.vectors.joint import JointDraws

_LARGEST = 1e6  # shortage, in spreads; past it a solver's tolerance hides what the end does

WAYS = {
    "shortage limit": rewritten("one limit on the end", write_shortage_limit),
    "chords": rewritten("chords over the convex curve of the worst shortage", write_shortage),
    "outcome shortage": rewritten(
        "chords that the deviation scales, or a row per draw",
        partial(write_shortage, accuracy=OF_OUTCOMES),
    ),
}


def choose(statement: ShortageStatement) -> Route:
    for k, (weight, term) in enumerate(statement.pairs):
        if weight and isinstance(term, AmbiguitySet):
            _require_finite(k, term, statement.side)
    precision = scale_of(statement.terms).precision
    tolerance = OF_OUTCOMES.tolerance if statement.outcomes else SHORTAGE_TOLERANCE
    loss = tolerance + precision if statement.terms else 0.0
    if statement.outcomes:
        for _, outcome in statement.outcomes:
            if not isinstance(outcome.projection.law, JointDraws):
                loss = max(loss, tolerance + OUTCOME_TOLERANCE / 2)
            elif not is_exact(outcome, statement.formulation == "conic"):
                loss = max(loss, OUTCOME_TOLERANCE / 2)
        return Route("outcome shortage", "A term is an outcome of a RandomVector.", loss)
    if statement.terms and isinstance(statement.rhs, float):
        return Route("shortage limit", "The terms are sets, and the rhs is a number.", precision)
    return Route("chords", "The terms are sets, and the rhs can change.", loss)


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
