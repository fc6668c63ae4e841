"""Build time and memory per cell and term, as ratios to the run with 10,000 cells and 2 terms."""

import models
from measure import machine, measure, print_header, print_row

SIZES = [(1_000, 2), (10_000, 2), (10_000, 8), (100_000, 2)]

if __name__ == "__main__":
    print(machine())
    print_header(
        "formulation", "cells", "terms", "build s", "added MB", "time ratio", "memory ratio"
    )
    for name in ("paper", "tight", "frontier"):
        runs = {
            (cells, terms): measure(models.moments, name, 10 / cells, terms // 2, time_limit=None)
            for cells, terms in SIZES
        }
        base = runs[10_000, 2]
        for (cells, terms), run in runs.items():
            size = cells * terms / 20_000
            ratios = run.build / base.build, run.added_megabytes / base.added_megabytes
            figures = f"{run.build:.2f}", f"{run.added_megabytes:.0f}"
            print_row(name, f"{cells:,}", terms, *figures, *(f"{r / size:.2f}" for r in ratios))
