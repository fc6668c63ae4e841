"""The routes of a shortage, and the reasons why some statements have none."""

from pyomo_dro.reformulation.routes.brackets import ShortageLimit
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.rows.shortage import write_shortage, write_shortage_limit
from pyomo_dro.reformulation.statements import ShortageStatement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.scalar.region import scale_of
from pyomo_dro.sets.vector.rows.chords import require_finite

ROUGH_END = (
    "Where a cost is flat, the best end can be off by a few per cent, far more than the objective; "
    "pyomo_dro.solve with a small gap finds it."
)
REFORMULATIONS = {
    "shortage limit": Reformulation("one limit on the end", write_shortage_limit, ShortageLimit),
    "chords": Reformulation(
        "chords over the convex curve of the worst shortage", rows=write_shortage
    ),
    "outcome shortage": Reformulation(
        "a cone or chords on the deviation, or a row per draw", can_wait=True, rows=write_shortage
    ),
}


def choose(statement: ShortageStatement, in_disjunct: bool) -> Route:
    for k, (weight, term) in enumerate(statement.pairs):
        if weight and isinstance(term, AmbiguitySet):
            require_finite(f"terms[{k}]", term, statement.side)
    if statement.outcomes:
        return Route("outcome shortage", "A term is an outcome of a RandomVector.")
    if statement.terms and isinstance(statement.rhs, float):
        reason = "The terms are sets, and the rhs is a number."
        return Route("shortage limit", reason, scale_of(statement.terms).precision)
    return Route("chords", f"The terms are sets, and the rhs can change. {ROUGH_END}")
