"""Read values that carry labels, such as a Series, a dict or an indexed Pyomo component."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import is_pyomo, refusal, show
from pyomo_dro.errors import InputError

Labels = Sequence[Hashable]


def labels_of(values: Any) -> Labels | None:
    """The keys, or a table's row labels; None if the values have only positions."""
    if isinstance(values, Mapping):
        return list(values)
    if is_pyomo(values):
        return list(values.index_set()) if getattr(values, "is_indexed", bool)() else None
    return values.index.tolist() if hasattr(values, "iloc") else None


def entries_of(values: Any) -> Any:
    """The values in the order of `labels_of`."""
    if isinstance(values, Mapping) or (is_pyomo(values) and labels_of(values) is not None):
        return [values[label] for label in labels_of(values) or ()]
    return values


def places_of(name: str, given: Labels, wanted: Labels, owner: str) -> list[int]:
    """Where each wanted label stands among the given ones. `owner` is who has the wanted."""
    if list(given) == list(wanted):
        return list(range(len(wanted)))
    require_distinct(owner, wanted)
    place = require_distinct(name, given)
    lacking = [label for label in wanted if label not in place]
    if lacking or len(given) > len(wanted):
        known = set(wanted)
        extra = [label for label in given if label not in known]
        faults = [f"lack {show(lacking)}"] * bool(lacking) + [f"add {show(extra)}"] * bool(extra)
        raise InputError(
            f"the labels of {name} do not match those of {owner}: they {' and '.join(faults)}; "
            "give both the same labels."
        )
    return [place[label] for label in wanted]


def require_distinct(name: str, labels: Labels) -> dict[Hashable, int]:
    """The place of each label."""
    place = {label: k for k, label in enumerate(labels)}
    if len(place) < len(labels):
        twice = next(label for k, label in enumerate(labels) if place[label] != k)
        raise InputError(f"{name} has the label {twice!r} twice; give each entry its own.")
    return place


def weights_of(weights: Any, data: Any, size: int) -> Floats:
    """The probability of each of the data's draws. They sum to 1."""
    values = checks.array("weights", entries_of(weights))
    given, wanted = labels_of(weights), labels_of(data)
    if len(values) != size:
        mend = f"must be {size:,}, as there are so many draws; give each draw one weight"
        raise refusal("len(weights)", len(values), mend)
    checks.require_all("weights", values, values >= 0, "is negative; a probability is 0 or more")
    if given is not None and wanted is not None:
        values = values[places_of("weights", given, wanted, "data")]
    elif given is not None and set(given) == set(range(size)) and given != list(range(size)):
        raise InputError(
            "the labels of weights are positions out of order, and data has none to match; give "
            "data labels too, or pass weights as a plain list in the order of the draws."
        )
    total = float(np.sum(values))
    if abs(total - 1) > min(0.005 * size, 0.05) + 1e-9:  # more than two decimals can explain
        raise refusal("sum(weights)", total, "must be 1; divide the weights by their sum")
    return values / total
