"""Find two means of one vector whose worst laws differ, and that one law would make tighter."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.modeling.language.piecewise import sum_text, text_of
from pyomo_dro.reformulation.statements.statement import Statement
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.base import JointLaw


def opposed_means(statement: Statement) -> str | None:
    """Return a warning if one mean is worst where a part is high, and another where it is low."""
    means = [(w, x) for w, x in statement.terms if isinstance(x, TailMean) and not x.level]
    pulls: dict[tuple[Any, int, int], tuple[Any, TailMean]] = {}
    for weight, mean in means if len(means) > 1 else []:
        own = dict.fromkeys(_pulls(mean), (weight, mean))
        for law, part, side in own:
            if (other := pulls.get((law, part, -side))) and _mean_can_move(law, part):
                both = [(w, text_of(x.source_expr)) for w, x in (other, (weight, mean))]
                return (
                    f"{other[1]} and {mean} pull against each other, "
                    "and each is taken under its own worst law; for one law, write "
                    f"expectation({sum_text(both, 2)})"
                )
        pulls.update(own)
    return None


def _pulls(mean: TailMean) -> Iterator[tuple[Any, int, int]]:
    """Yield each vector, part and side on which the mean surely has a piece that gets worse."""
    for outcome in (outcome for function in mean.functions for outcome in function.affines):
        ranges = [*map(bounds_of, outcome.decisions), (1.0, 1.0)]
        for part, column, value in outcome.projection.entries():
            low, high = ranges[column]
            if part >= 0 and (low >= 0 or high <= 0):
                yield outcome.law, part, int(math.copysign(1, value if high > 0 else -value))


def _mean_can_move(law: JointLaw, part: int) -> bool:
    sides = (Convex((), Piece(np.array([side, 0.0]))) for side in (-1.0, 1.0))
    width = sum(law.tail_mean(np.array([part]), side, 0.0) for side in sides)
    return bool(width > 1e-3 * law.spreads[part])
