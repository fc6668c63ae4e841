"""The columns and rows that the rounds add to the master problem."""

from collections.abc import Container, Hashable
from enum import Enum
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.reformulation.writer import Forms
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.scaling import Scaling


class Use(Enum):
    """When some rows are written."""

    ALWAYS = "always"
    SAFE = "only beside rows that are only safe"
    START = "only where they do not slow a search over integers"


class _Rows(NamedTuple):
    forms: Forms
    cause: Hashable  # what an infeasible model is blamed on, if they are a copy
    use: Use


class Master:
    """Its rows say that no form is over 0. They are in the user's variables, and then its own."""

    def __init__(self, size: int) -> None:
        self._size, self._low, self._high = size, np.zeros(0), np.zeros(0)
        self._rows: list[_Rows] = []
        self._seen: set[bytes] = set()

    def __len__(self) -> int:
        """Return how many times rows have been added."""
        return len(self._rows)

    @property
    def causes(self) -> list[Hashable]:
        return list(dict.fromkeys(x.cause for x in self._rows if x.cause is not None))

    def variables(self, low: Floats, high: Floats) -> Indices:
        first = self._size + len(self._low)
        self._low, self._high = np.r_[self._low, low], np.r_[self._high, high]
        return first + np.arange(len(low))

    def add(self, forms: Forms, cause: Hashable = None, use: Use = Use.ALWAYS) -> None:
        """Add rows, unless they are there already, as after a miss within a solver's tolerance."""
        forms = forms.merged()
        numbers = np.r_[forms.numbers, forms.constants, use is Use.SAFE]
        if len(forms) and (key := forms.columns.tobytes() + numbers.tobytes()) not in self._seen:
            self._seen.add(key)
            self._rows.append(_Rows(forms, cause, use))

    def write(
        self,
        writer: ArrayWriter,
        scaling: Scaling,
        uses: Container[Use],
        causes: Container[Hashable] | None,
    ) -> None:
        """Write the rows with these uses. With `causes`, write only the copies that have one."""
        for ends in zip(self._low.tolist(), self._high.tolist(), strict=True):
            writer.variable("master", *ends)
        kept = [
            forms
            for forms, cause, use in self._rows
            if use in uses and (causes is None or cause is None or cause in causes)
        ]
        if not kept:
            return
        firsts = np.cumsum([0, *map(len, kept)])
        places = np.concatenate([x.places + k for x, k in zip(kept, firsts, strict=False)])
        names = "columns", "numbers", "constants"
        columns, numbers, constants = (np.concatenate([getattr(x, y) for x in kept]) for y in names)
        scale, origin = np.r_[scaling.scale, np.ones(len(self._low))], np.zeros(len(self._low))
        shifts = np.bincount(places, numbers * np.r_[scaling.origin, origin][columns], firsts[-1])
        writer.define_each(Forms(places, columns, numbers * scale[columns], constants + shifts))
