"""A window on the outcome of a Wasserstein vector (Chen, Kuhn and Wiesemann, 2018).

Let d_i be the distance of draw i from the nearer end, or 0 if it is outside. The risk is at most e
just if some depth t >= 0 has e t - E (t - d_i)^+ >= the ball's transport. The binary `outside[i]`
says that d_i is 0, and such draws weigh at most e. With radius 0, only that is left.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.expansion import Accuracy, Expansion
from pyomo_dro.formulations.link import chain, weighted_sum
from pyomo_dro.formulations.outcomes.draws import DrawRows
from pyomo_dro.formulations.outcomes.ends import SIDES, guaranteed_window, reach, unit_of
from pyomo_dro.formulations.rows.auxiliary import Auxiliary
from pyomo_dro.statements import WindowStatement
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS, OUTCOME_TOLERANCE, SOLVER_MISS
from pyomo_dro.vectors.affine import AffineOutcome
from pyomo_dro.vectors.joint import JointDraws

_ROUNDING = 1e-12  # five draws of a hundred must fit a risk of 1 - 0.95
_LONGEST_LEVER = LEVER_STEPS / 10  # in units, of which a step is about a hundredth
_USUAL = Accuracy(OUTCOME_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Drawn(Expansion):
    def set_binaries(self, block: Any, statement: Any) -> None:
        point = statement.at_present()
        ((_, outcome),), (lo, hi) = point.outcomes, point.window()
        draws, noise = outcome.draws(), outcome.noise(SOLVER_MISS)
        for draw, binary in block.outside.items():
            binary.set_value(int(not lo - noise <= draws[draw] <= hi + noise))


def write_drawn_window(
    block: Any, statement: WindowStatement, accuracy: Accuracy = _USUAL
) -> Expansion:
    ((weight, outcome),) = statement.outcomes
    rows, unit, risk = Auxiliary(block), unit_of(outcome), 1 - statement.rhs / weight
    law, weights = outcome.projection.law, outcome.projection.weights
    assert isinstance(law, JointDraws)
    can_leave = law.mass <= risk + _ROUNDING
    if rows.in_disjunct:
        rows.rely_on_bounds(statement.expressions())
    elif can_leave.any():
        scaling = [
            outcome.decisions[k] for k in np.unique(weights.indices) if k < len(outcome.decisions)
        ]
        rows.rely_on_bounds(scaling, "to tell how far outside the window a draw can lie")
    box = np.nan_to_num(outcome.box(), posinf=0, neginf=0)  # the others do not move a deviation
    overshoots, widest = {}, 0.0
    for name in statement.ends:
        overshoots[name], widest = _overshoots(outcome, SIDES[name] / unit, box, risk)
    can_leave &= np.max(list(overshoots.values()), axis=0) > 0
    block.outside = pyo.Var(np.flatnonzero(can_leave).tolist(), within=pyo.Binary)
    if can_leave.any():
        counts = law.mass[can_leave] / law.mass[can_leave].min()
        allowed = (risk + _ROUNDING) / law.mass[can_leave].min()
        allowed = np.floor(allowed) if np.ptp(counts) == 0 else allowed
        block.risk = pyo.Constraint(
            expr=weighted_sum(list(block.outside.values()), counts) <= float(allowed)
        )

    draws, slack = DrawRows(rows, outcome, unit), guaranteed_window(block, statement, unit)
    # Of each draw's distance, as far as the depth counts it.
    covered: list[Any] = [0.0] * len(law.mass)
    if law.radius:
        farthest = np.linalg.norm(abs(weights) @ np.abs(box).max(axis=0), law.dual_norm)
        deepest = 1.01 * (widest + law.radius * float(farthest) / unit / risk)
        depth = rows.variable("depth", 0.0, deepest)
        lacks = [rows.variable("lack", 0.0, deepest) for _ in law.mass]
        covered = [depth - lack for lack in lacks]
        for draw, binary in block.outside.items():
            block.link["outside", draw] = covered[draw] <= _lever(
                block, f"inside_{draw}", 1 - binary, deepest
            )
        transport = draws.transport(accuracy, statement.formulation == "conic")
        block.link["transport", 0] = (
            weighted_sum(lacks, law.mass / risk) + transport / risk <= depth
        )
    for name, end in statement.ends.items():
        room, scale = reach(end, SIDES[name], outcome, unit)
        room = rows.equal("room", room) / scale + slack - accuracy.margin
        for draw, overshoot in enumerate(overshoots[name].tolist()):
            needed = draws.deviation(draw, SIDES[name]) + covered[draw]
            if can_leave[draw] and overshoot > 0:
                needed -= _lever(block, f"{name}_{draw}", block.outside[draw], overshoot)
            block.link[name, draw] = needed <= room
    return Drawn(0.0)


def _overshoots(
    outcome: AffineOutcome, scale: float, box: Floats, risk: float
) -> tuple[Floats, float]:
    """How far past an end each draw can lie, and how far apart any two can.

    Of any draws that weigh more than the risk, one is inside. So a draw is past the end by no more
    than it can be past each of those that it is nearest to. That needs no bound on the end.
    """
    law, deviations = outcome.projection.law, scale * outcome.projection.deviations
    assert isinstance(law, JointDraws)
    middle, half = deviations @ box.mean(axis=0), deviations * (box[1] - box[0]) / 2
    overshoots, widest = np.empty(len(middle)), 0.0
    for draw in range(len(middle)):
        past = middle[draw] - middle + np.abs(half[draw] - half).sum(axis=1)
        order = np.argsort(past)
        enough = np.searchsorted(np.cumsum(law.mass[order]), risk + 2 * _ROUNDING, side="right")
        overshoots[draw], widest = (
            past[order[min(int(enough), len(order) - 1)]],
            max(widest, past.max()),
        )
    return overshoots * (1 + 1e-9), float(widest)


def _lever(block: Any, name: str, switch: Any, length: float) -> Any:
    """At most length * switch, in a way that a solver's tolerance on a binary does not open."""
    if length > HORIZON_STEPS:
        raise InputError(
            f"the bounds of the outcome's variables let a draw lie {length:.3g} usual deviations "
            "out, which no solver resolves; bring them closer."
        )
    link, top = chain(block, name, switch, length / _LONGEST_LEVER)
    return length / top * link
