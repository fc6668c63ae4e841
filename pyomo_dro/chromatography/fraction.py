"""What a window guarantees."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Fraction:
    """What collecting from `start` to `end` guarantees.

    Attributes:
        start: The first cut, as a time at the detector.
        end: The second cut.
        worst_purity: The least share of wanted material in what is collected. It is 0 if the
            drift can leave the window empty.
        worst_yield: The least share of the wanted material that is collected.
        impurities: Each other species' share in the worst case, by name, the largest first.
        yields: Each wanted species' own least share, by name.
        tubes: The tubes to pool, if the cuts fall between tubes: numbers, or the file's labels.
        delay: The time from the detector to the collector.
        unexplained: If there is a trace, the share of its area in the window that no peak of
            the table accounts for. It counts as the impurity "unexplained".
        purity_in_doubt: If there is a trace, by how much its check lowered the purity that its
            fit gives. That share counts as the impurity "in doubt".
    """

    start: float
    end: float
    worst_purity: float
    worst_yield: float
    impurities: dict[str, float] = field(repr=False)
    yields: dict[str, float] | None = field(default=None, repr=False)
    tubes: tuple[int | str, ...] | None = field(default=None, repr=False)
    delay: float = field(default=0.0, repr=False)
    unexplained: float | None = field(default=None, repr=False)
    purity_in_doubt: float | None = field(default=None, repr=False)

    @property
    def length(self) -> float:
        """Return the time from one cut to the other."""
        return self.end - self.start

    @property
    def collector_start(self) -> float:
        """Return the first cut, as a time at the collector."""
        return float(f"{self.start + self.delay:.14g}")

    @property
    def collector_end(self) -> float:
        """Return the second cut, as a time at the collector."""
        return float(f"{self.end + self.delay:.14g}")

    @property
    def limiting_impurity(self) -> str | None:
        """Return the species that costs the most purity, if any can reach the window."""
        return next((name for name, share in self.impurities.items() if share > 0), None)
