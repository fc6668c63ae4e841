"""What a window guarantees."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Fraction:
    """What collecting from `start` to `end` guarantees. Both are times at the detector.

    `worst_yield` is a share of the wanted amount, and `yields` gives each wanted species' own.
    `impurities` gives each other species' share of the collected material in the worst case,
    largest first. `tubes` are the numbers of the tubes to pool, from 1.
    """

    start: float
    end: float
    worst_purity: float
    worst_yield: float
    impurities: dict[str, float] = field(repr=False)
    yields: dict[str, float] | None = field(default=None, repr=False)
    tubes: tuple[int, ...] | None = field(default=None, repr=False)
    delay: float = field(default=0.0, repr=False)

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def collector_start(self) -> float:
        return float(f"{self.start + self.delay:.14g}")

    @property
    def collector_end(self) -> float:
        return float(f"{self.end + self.delay:.14g}")

    @property
    def limiting_impurity(self) -> str | None:
        """The species that costs the most purity, if any can reach the window."""
        return next((name for name, share in self.impurities.items() if share > 0), None)
