"""Take the measures of promises on rows of data."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.tolerances import ROW_TOLERANCE
from pyomo_dro.validation.intervals import bootstrap, exact_interval, runs_of
from pyomo_dro.validation.products import Products
from pyomo_dro.validation.promises import Promise, Share, Tail
from pyomo_dro.validation.report import Check

_FEWEST = 5  # rows that a mean or a tail needs for an interval


class _Mean(NamedTuple):
    """A check that waits for the bootstrap, which is quick only for many at once."""

    promise: Promise
    observed: float
    runs: Floats
    is_open: tuple[bool, bool]


class Observer:
    """Gives a check for each promise, and counts the limits that each row `breaks`."""

    def __init__(self, products: Products) -> None:
        self._products, self._size = products, products.size
        self.breaks, self.has_limits = np.zeros(self._size, dtype=np.int32), False

    def checks(self, promises: list[Promise]) -> list[Check]:
        shares, means = [], []
        for promise in promises:
            if (counted := self._counted(promise)) is None:
                means.append(self._mean(promise))
            else:
                shares.append(counted)
        counts = np.array([count for _, count in shares])
        spans = np.transpose([counts / self._size, *exact_interval(counts, self._size)]).tolist()
        found = []
        for (promise, _), span in zip(shares, spans, strict=True):
            observed, *ends = (promise.offset + promise.terms[0][0] * x for x in span)
            found.append(_check(promise, "share", observed, min(ends), max(ends)))
        for mean, reach in zip(means, bootstrap([x.runs for x in means]), strict=True):
            low, high = (mean.observed + np.where(mean.is_open, (-np.inf, np.inf), reach)).tolist()
            found.append(_check(mean.promise, "value", mean.observed, low, high))
        return found

    def _counted(self, promise: Promise) -> tuple[Promise, int] | None:
        """Return a promise that is one share, with the number of its rows."""
        if len(promise.terms) != 1:
            return None
        ((weight, measure),), is_limit = promise.terms, not promise.is_objective
        if isinstance(measure, Share):
            inside = self._inside(measure, is_limit and promise.sense < 0)
            if is_limit and promise.sense > 0:
                self.breaks += inside
        elif is_limit and measure.level == 1:  # a limit on the worst value is one on every row
            excess = promise.sense * (weight * self._values(measure) - promise.promised)
            inside = excess <= _allowance(promise)
            self.breaks += ~inside
            promise = Promise(promise.name, [(1.0, Share([]))], -1, 1.0)
        else:
            return None
        self.has_limits |= is_limit
        return promise, int(np.count_nonzero(inside))

    def _inside(self, share: Share, are_limits: bool = False) -> Flags:
        outside = np.zeros(self._size, dtype=bool)
        if share.second_stage is not None:
            outside = np.isinf(self._products.cost_of(share.second_stage))
            self.breaks += outside
        for line, low, high in share.windows:
            values = self._products[line]
            is_past = (values < low) | (values > high)
            outside |= is_past
            if are_limits:
                self.breaks += is_past
        return ~outside

    def _values(self, tail: Tail) -> Floats:
        first, *others = map(self._products.of, tail.functions)
        return sum(others, first)

    def _mean(self, promise: Promise) -> _Mean:
        """Return the observed value of a promise, ready for the bootstrap.

        Each measure is the mean of a score per row, so their sum is too.
        """
        scores, is_open = np.zeros(self._size), [False, False]
        for weight, measure in promise.terms:
            level = measure.level if isinstance(measure, Tail) else 0.0
            if isinstance(measure, Share):
                scores += weight * self._inside(measure)
            elif not np.isfinite(values := self._values(measure)).all():  # a row has no reaction
                return _Mean(promise, weight * math.inf, runs_of(0 * scores), (False, False))
            else:
                scores += weight * _tail_scores(values, level)
            if level == 1:  # rows to come can always be worse
                is_open[weight > 0] = True
            elif self._size * (1 - level) < _FEWEST - 1e-9:
                is_open = [True, True]
        observed = promise.offset + float(scores.mean())
        return _Mean(promise, observed, runs_of(scores), (is_open[0], is_open[1]))


def _tail_scores(values: Floats, level: float) -> Floats:
    """Return scores whose mean is the cvar, by the formula of Rockafellar and Uryasev."""
    if level == 0:
        return values
    if level == 1:
        return np.full(len(values), values.max())
    rank = max(math.ceil(level * len(values)) - 1, 0)
    quantile = np.partition(values, rank)[rank]
    return quantile + (values - quantile).clip(0) / (1 - level)


def _allowance(promise: Promise) -> float:
    """Return by how much a solver's tolerance lets a promise be missed.

    A hard limit has none: its windows are widened already, and one row refutes it.
    """
    own = ROW_TOLERANCE * (promise.promised != 1)
    sizes = (abs(w) * (x.allowance if isinstance(x, Tail) else own) for w, x in promise.terms)
    return sum(sizes) + 16 * math.ulp(min(abs(promise.promised) + abs(promise.offset), 1e300))


def _check(promise: Promise, kind: str, observed: float, low: float, high: float) -> Check:
    kind, sense = "objective" if promise.is_objective else kind, "<=" if promise.sense > 0 else ">="
    numbers = promise.promised, observed, (low, high), _allowance(promise)
    return Check(promise.name, kind, sense, *numbers)
