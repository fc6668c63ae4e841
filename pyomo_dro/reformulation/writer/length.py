"""The length of a vector of forms, as linear rows or as a second-order cone."""

import math
from collections.abc import Sequence

from pyomo_dro.reformulation.writer.base import Writer
from pyomo_dro.reformulation.writer.linear import Linear, total
from pyomo_dro.tolerances import OUTCOME_TOLERANCE

_SHORT_SUM = 3  # a longer one gets a variable of its own


def length(writer: Writer, entries: Sequence[Linear], finer: float = 1.0) -> Linear:
    """Return a bound over the Euclidean length.

    Linear rows are so many times `finer` than usual.
    """
    constant = math.hypot(*(entry.constant for entry in entries if not entry.terms))
    varying, rest = [entry for entry in entries if entry.terms], [Linear(None, constant)]
    if not varying:
        return rest[0]
    rest = rest if constant else []
    if len(varying) + len(rest) == 1:
        return writer.size(writer.equal("entry", varying[0], _SHORT_SUM))
    most = 1.01 * math.hypot(constant, *map(writer.most, varying))
    writer.cone_rows = writer.cone_rows or 0
    if writer.accuracy.is_conic:
        return writer.cone(varying + rest, most)
    loss = (writer.accuracy.tolerance or OUTCOME_TOLERANCE) / 2 / finer
    writer.record_approximation(loss)
    is_outer = writer.is_relaxation
    nodes = [writer.size(writer.equal("entry", entry, _SHORT_SUM)) for entry in varying] + rest
    angle = math.acos((1 + loss) ** (-1 / math.ceil(math.log2(len(nodes)))))
    rotations = math.ceil(math.log2(math.pi / angle)) - 1
    writer.cone_rows += (2 * rotations + 1) * (len(nodes) - 1)
    while len(nodes) > 1:
        pairs = zip(nodes[::2], nodes[1::2], strict=False)
        joined = [_pair(writer, *pair, rotations, is_outer, most) for pair in pairs]
        nodes = nodes[2 * len(joined) :] + joined
    return nodes[0]


def _pair(
    writer: Writer, along: Linear, across: Linear, rotations: int, is_outer: bool, most: float
) -> Linear:
    """Bound the length of two entries that are not negative (Ben-Tal and Nemirovski, 2001).

    Each step rotates the point by half of the wedge that it lies in, and reflects it upwards. After
    v steps, its first coordinate is short of its length by a factor of at most cos(pi / 2^(v + 1)).
    """
    zero = Linear()
    for step in range(1, rotations + 1):
        cos, sin = math.cos(math.pi / 2 ** (step + 1)), math.sin(math.pi / 2 ** (step + 1))
        along, across = total([(cos, along), (sin, across)]), total([(cos, across), (-sin, along)])
        if step < rotations:
            across = writer.epigraph("fold", [across, -across, zero], most)
    return writer.epigraph("length", [along if is_outer else along / cos, zero], most)
