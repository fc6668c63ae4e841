"""A function of second stages, maxima and outcomes, as the least cost of one program."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.recourse.program import StageProgram, Terms, features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage

_ONE = -1  # the input that is 1, until the others are counted


def as_one_program(function: Convex) -> tuple[StageProgram, list[Expression]]:
    """Return the program with its inputs, at the `usual_points` of its vector.

    The function's affine parts are outcomes, and its weights are numbers.
    """
    maxima, root, whole = (
        list(function.maxima),
        function.root,
        _Whole(usual_points(function.stages[0].law)),
    )
    for stage in function.stages:
        whole.add_stage(stage)
    if root.affine.projection.entries():
        root = root._replace(maxima=(*root.maxima, (1.0, len(maxima))))
        maxima.append((Piece(root.affine),))
    for pieces in maxima:
        whole.add_maximum(pieces)
    return whole.finished(root), whole.inputs


def usual_points(law: JointLaw) -> Floats:
    """Return the law's draws; with none, its mean and two points that tell its size."""
    ball = law.as_draws
    return law.member + np.outer([0, -1, 1], law.spreads) if ball is None else ball.draws


def as_fixed_stage(function: Convex) -> FixedStage:
    """Return the same for a function whose decisions are numbers."""
    program, inputs = as_one_program(function)
    return FixedStage(program, np.array([*inputs, 1.0], dtype=float))


class _Whole:
    """The programs of the stages stand side by side. Each maximum adds a column, and rows."""

    def __init__(self, points: Floats) -> None:
        self._points, self._features, self._spreads = points, features_of(points), np.zeros(0)
        self.inputs: list[Expression] = []
        self._parts: list[StageProgram] = []  # with the numbers that they have in the whole
        self._costs: dict[int, Terms] = {}  # of each stage, by the id of its owner
        self._maxima: list[int] = []  # their columns

    def _count(self, name: str) -> int:
        return sum(len(getattr(part, name)) for part in self._parts)

    def _placed(self, inputs: list[Expression], places: Indices) -> Indices:
        """Add these inputs, and return where some of them, or the 1 after them, now stand."""
        first = len(self.inputs)
        self.inputs += inputs
        return np.where(places < len(inputs), first + places, _ONE)

    def add_stage(self, stage: Any) -> None:
        if id(stage.owner) in self._costs:
            return
        own, shared = stage.arrays(self._points), self._points.shape[1] + 1
        shift = self._features.shape[1] - shared
        self._features = np.hstack([self._features, own.features[:, shared:]])
        self._spreads = np.r_[self._spreads, own.spreads[shared if self._spreads.size else 0 :]]

        def moved(terms: Terms, name: str) -> Terms:
            features = terms.features + shift * (terms.features >= shared)
            return terms._replace(places=terms.places + self._count(name), features=features)

        self._costs[id(stage.owner)] = moved(own.costs, "low")
        inputs = self._placed(stage.inputs, own.limits.inputs)
        self._parts.append(
            replace(
                own,
                rows=own.rows + self._count("row_names"),
                columns=own.columns + self._count("low"),
                entries=moved(own.entries, "rows"),
                end_rows=own.end_rows + self._count("row_names"),
                limits=moved(own.limits, "sides")._replace(inputs=inputs),
            )
        )

    def _cost_of(self, piece: Piece) -> Terms:
        """Return the terms of a piece's maxima and stages, by column."""
        terms = [Terms.of([(self._maxima[k], 0, 0, weight) for weight, k in piece.maxima])]
        for weight, stage in piece.stages:
            own = self._costs[id(stage.owner)]
            terms.append(own._replace(values=weight * own.values).where(weight * own.values != 0))
        return Terms.joined(terms)

    def add_maximum(self, pieces: tuple[Piece, ...]) -> None:
        self._maxima.append(column := self._count("low"))
        for k, piece in enumerate(pieces):
            inner, row = self._cost_of(piece), np.array([self._count("row_names")])
            terms = Terms.joined(
                [Terms.of([(column, 0, 0, 1)]), inner._replace(values=-inner.values)]
            )
            columns, places = np.unique(terms.places, return_inverse=True)
            end, entries = self._count("sides"), piece.affine.projection.entries()
            limits = Terms.of([(end, part + 1, x, value) for part, x, value in entries])
            inputs = self._placed(list(piece.affine.decisions), limits.inputs)
            is_new = np.ones(int(k == 0))  # the first piece brings the column
            self._parts.append(
                StageProgram(
                    low=-np.inf * is_new,
                    high=np.inf * is_new,
                    is_integer=is_new < 0,
                    row_names=["a term of the measure"],
                    rows=row.repeat(len(columns)),
                    columns=columns,
                    entries=terms._replace(places=places + self._count("rows")),
                    costs=Terms.of([]),
                    end_rows=row,
                    sides=np.ones(1),
                    limits=limits._replace(inputs=inputs),
                    features=self._features,
                    spreads=self._spreads,
                )
            )

    def finished(self, root: Piece) -> StageProgram:
        parts = self._parts
        listed = "low", "high", "is_integer", "rows", "columns", "end_rows", "sides"
        arrays: Any = {name: np.concatenate([getattr(x, name) for x in parts]) for name in listed}
        limits = Terms.joined([part.limits for part in parts])
        return StageProgram(
            row_names=[name for part in parts for name in part.row_names],
            entries=Terms.joined([part.entries for part in parts]),
            costs=self._cost_of(root),
            limits=limits._replace(inputs=limits.inputs % (len(self.inputs) + 1)),
            features=self._features,
            spreads=self._spreads,
            **arrays,
        )
