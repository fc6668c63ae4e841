"""One piece of the mean interval of a unimodal set, in standard units."""

from typing import NamedTuple


class Piece(NamedTuple):
    """All but `centre` is measured from it, in spreads: |E d| <= h and E d^2 <= s."""

    centre: float
    h: float
    s: float
    first_mode: float
    last_mode: float
    start: float  # of the support
    end: float
