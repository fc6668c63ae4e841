"""Tell a detector's trace from the curves of single species."""

import itertools
import re
from collections.abc import Sequence

from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.errors import InputError

_SIGNAL = re.compile(
    r"(intensity|value|signal|response|absorbance|abs|abundance|counts|voltage|tic|detector|channel"
    r"|uv|vis|uvvis|dad|pda|vwd|mwd|fld|rid?|fid|elsd|[mµμu]?(au|v)|step|cond|conductivity|ph"
    r"|pressure|sum|total)(\d*|\d*[a-h]|\d+nm)|.*\d{3}nm.*|(dad|vwd|mwd|fld|uv|detector)\d*[a-h]?(ch|sig)\d.*"
    r"|a\d{3}"
)
_WAVELENGTHS = 190, 900
_TRACE_ROWS = 20


def trace_error(source: str, detail: str = "") -> InputError:
    return InputError(
        f"{source} is a detector trace{detail}. That is the sum of all species, and says "
        "nothing of each; pass it as --trace to have its peaks picked, or export a peak table from "
        "the instrument's software, or fit one with hplc-py."
    )


def holds_trace(document: Document) -> bool:
    """Return whether a file has many rows of nothing but numbers."""
    for reading in document.readings:
        rows = itertools.islice(reading.rows(), 2000)
        numeric = (
            len(row.cells) > 1 and looks_numeric(row.cells[0]) and looks_numeric(row.cells[-1])
            for row in rows
        )
        if sum(numeric) >= _TRACE_ROWS:
            return True
    return False


def are_signals(names: Sequence[str]) -> bool:
    return all(_SIGNAL.fullmatch(re.sub(r"[\W_]", "", name.casefold())) for name in names)


def are_wavelengths(names: Sequence[str], apexes: Sequence[float], width: float) -> bool:
    """Return whether these names are wavelengths of one trace.

    Species can be called 254 and 280 too, but then they do not have their apex at one time.
    """
    numbers = [float(name) for name in names if re.fullmatch(r"\d+(\.\d+)?", name)]
    in_range = all(_WAVELENGTHS[0] <= number <= _WAVELENGTHS[1] for number in numbers)
    return (
        len(numbers) == len(names) > 1
        and in_range
        and min(abs(a - b) for a, b in itertools.combinations(apexes, 2)) <= width
    )
