"""Read a sum of outcomes and maxima as an affine or a convex function, or refuse it."""

from typing import Any

from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.piecewise import Extremum, Piecewise, extrema_in, pairs_of, text_of
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.kinds.moments import NOTHING_RANDOM
from pyomo_dro.sets.vector.outcome import Outcome, law_of
from pyomo_dro.sets.vector.second_stage import SecondStage

TWO_LAWS = (
    "mixes two sets or vectors, and nothing says how they vary together; make them the parts of "
    "one RandomVector"
)
_ONE_MAXIMUM = (
    "write the whole as one maximum of running sums, if it is one. The sales that two periods lose "
    "in all are maximum(0, d[0] - x[0], d[0] + d[1] - x[0] - x[1])"
)


def certain_value(function: Piecewise) -> Any:
    """Return a function as a number or an expression; None if it is random or has a maximum."""
    pairs = pairs_of(function)
    if any(isinstance(atom, Outcome | Extremum | SecondStage) for _, atom in pairs):
        return None
    parts = [
        atom if isinstance(weight, float) and weight == 1 else weight * atom
        for weight, atom in pairs
    ]
    return parts[0] if len(parts) == 1 else sum(parts, 0.0)


def as_affine(function: Piecewise, law: Any = NOTHING_RANDOM) -> Outcome | None:
    """Return a function as one outcome; None if it has a maximum, a second stage or two laws."""
    pairs = pairs_of(function)
    laws = {law_of(x) for _, x in pairs if isinstance(x, Outcome) and law_of(x).labels}
    if len(laws) > 1 or any(isinstance(atom, Extremum | SecondStage) for _, atom in pairs):
        return None
    parts = (
        atom if isinstance(weight, float) and weight == 1 else atom * weight
        for weight, atom in pairs
    )
    return sum(parts, Outcome(law, []))


def as_convex(function: Piecewise, sign: int, source_expr: Any) -> list[Convex]:
    """Return sign * function, as a convex function of outcomes for each law."""
    laws: dict[int, Any] = {}

    def law_in(atom: Any) -> Any:
        if isinstance(atom, SecondStage):
            return atom.law
        law = law_of(atom) if isinstance(atom, Outcome) else laws.get(id(atom))
        return law if law is not None and law.labels else None

    for extremum in extrema_in(function):
        atoms = (atom for one in extremum.arguments for _, atom in pairs_of(one))
        if len(found := set(filter(None, map(law_in, atoms)))) > 1:
            raise InputError(f"{text_of(extremum)} {TWO_LAWS}.")
        laws[id(extremum)] = found.pop() if found else None
    first = next(filter(None, (law_in(atom) for _, atom in pairs_of(function))), NOTHING_RANDOM)
    by_law: dict[Any, list[tuple[Any, Any]]] = {first: []}
    for weight, atom in pairs_of(function):
        by_law.setdefault(law_in(atom) or first, []).append((weight, atom))
    return [_of_one_law(Piecewise(pairs), sign, law, source_expr) for law, pairs in by_law.items()]


def _of_one_law(function: Piecewise, sign: int, law: Any, source_expr: Any) -> Convex:
    places: dict[int, int] = {}

    def piece_of(one: Piecewise, side: int, is_nested: bool) -> Piece:
        maxima, stages, rest = [], [], []
        for weight, atom in pairs_of(one):
            if isinstance(atom, SecondStage):
                stages.append((weight := side * atom.side * weight, atom))
                if present(weight) < 0:
                    way = "low" if atom.side > 0 else "high"
                    raise InputError(
                        f"{source_expr} is not convex in this sense: {atom} can only be kept "
                        f"{way}; give the Recourse the sense of its user, or turn the sign round."
                    )
            elif not isinstance(atom, Extremum):
                rest.append((side * weight, atom))
            elif present(weight := side * atom.side * weight) < 0:
                name, way = ("minimum", "high") if atom.side < 0 else (atom.name, "low")
                hint = _ONE_MAXIMUM if is_nested else "turn the sense or its sign round"
                raise InputError(
                    f"{source_expr} is not convex in this sense: a {name} can only be kept "
                    f"{way}, and {text_of(atom)} is pushed the other way; {hint}."
                )
            else:
                maxima.append((weight, places[id(atom)]))
        return Piece(as_affine(Piecewise(rest), law), tuple(maxima), tuple(stages))

    found = []
    for extremum in extrema_in(function):
        found.append(tuple(piece_of(one, extremum.side, True) for one in extremum.arguments))
        places[id(extremum)] = len(places)
    return Convex(tuple(found), piece_of(function, sign, False))


def with_ordered_pieces(function: Convex) -> Convex:
    """Return the function with its pieces in the order in which a chain of shortages loses
    least."""

    def ordered(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
        found = [piece.affine.projection for piece in pieces]
        if len(pieces) > 2 and not any(
            one.has_variable_coefficients or len(one.parts) > 1 for one in found
        ):
            return tuple(sorted(pieces, key=lambda piece: piece.affine.projection.values.sum()))
        base, *others = sorted(
            pieces, key=lambda x: x.affine.is_random or bool(x.maxima or x.stages)
        )
        others.insert((len(pieces) - 1) // 2, base)
        return tuple(others)

    return Convex(tuple(map(ordered, function.maxima)), function.root)
