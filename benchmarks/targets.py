"""Models and commands side by side, each in a fresh process. Exits with 1 if a ratio misses."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import many_blocks
import models
import numpy as np
import portfolios
import power_flow
import reweighted
import second_stages
import traces
import whole_models
from backtests import backtests
from decomposition import decomposition
from many_blocks import BY_HAND
from measure import Figures, in_a_process, machine, measure, print_header, print_row, timed

TIME_LIMIT = 120
TURNS = 4
Target = tuple[
    str, float, str, float
]  # what is measured, its value, "at most" or "at least", the limit


def run(make: Callable[..., Any], *arguments: Any) -> Figures:
    return shown(measure(make, *arguments, time_limit=TIME_LIMIT), make, arguments)


def in_turns(
    make: Callable[..., Any],
    *cases: tuple[Any, ...],
    proven: bool | str = False,
    turns: int = TURNS,
) -> list[Figures]:
    """The quickest run of each. A shared machine's noise comes in bursts, and only adds time."""
    found = [
        [measure(make, *case, time_limit=TIME_LIMIT, proven=proven) for case in cases]
        for _ in range(turns)
    ]
    best = (min(runs, key=lambda figures: figures.total) for runs in zip(*found, strict=True))
    return [shown(figures, make, case, proven) for figures, case in zip(best, cases, strict=True)]


def shown(
    best: Figures, make: Callable[..., Any], arguments: tuple[Any, ...], proven: bool | str = False
) -> Figures:
    print_row(
        make.__name__,
        case_of(arguments) + ", solve" * bool(proven),
        f"{best.build:.2f}",
        f"{best.solve:.2f}",
        best.integers,
        best.rows,
        f"{best.added_megabytes:.0f}",
        "none" if best.objective is None else f"{best.objective:.7g}",
        best.verdict,
    )
    return best


def case_of(arguments: tuple[Any, ...]) -> str:
    shown = (f"{len(x.given)} buses" if isinstance(x, power_flow.Grid) else x for x in arguments)
    return ", ".join("default" if one is None else str(one) for one in shown)


def excess(found: Figures, reference: Figures) -> float:
    """In per cent of the reference's objective."""
    return excess_over(found, reference.objective or np.nan)


def excess_over(found: Figures, objective: float) -> float:
    return 100 * ((found.objective or np.inf) / objective - 1)


def other(work: Callable[..., float], *arguments: Any, turns: int = 1) -> tuple[float, float]:
    """The seconds and the objective of a function that builds and solves a model by itself."""
    seconds, objective = min(timed(work, *arguments) for _ in range(turns))
    case, verdict = case_of(arguments), "solved" if np.isfinite(objective) else "no solution"
    print_row(work.__name__, case, "", f"{seconds:.2f}", "", "", "", f"{objective:.7g}", verdict)
    return seconds, objective


def many() -> Iterator[Target]:
    for count, turns in ((1000, TURNS), (10_000, 1)):
        by_hand, ours = (
            other(many_blocks.solved_windows, name, count, turns=turns)[0]
            for name in (BY_HAND, "frontier")
        )
        yield f"{count:,} windows: time of frontier over rows by hand", ours / by_hand, "at most", 1
    thousand, large = in_turns(many_blocks.windows, ("frontier", 1000), ("frontier", 10_000))
    yield "10,000 over 1,000 windows: time", large.total / thousand.total, "at most", 12
    memory = large.added_megabytes / thousand.added_megabytes
    yield "10,000 over 1,000 windows: memory", memory, "at most", 12
    for make, count in (
        (many_blocks.windows, 200),
        (many_blocks.stock, 200),
        (many_blocks.shared_risk, 24),
    ):
        name, exact = f"{count} {make.__name__}", run(make, BY_HAND, count)
        (plain,) = in_turns(make, ("frontier", count))
        (proven,) = in_turns(make, ("frontier", count), proven=True)
        yield f"{name}: frontier over rows by hand, in %", excess(plain, exact), "at most", 0.03
        ratio = proven.total / plain.total if proven.verdict == "gap_reached" else np.inf
        yield f"{name}: time of solve over frontier", ratio, "at most", 8
    for make, count in ((many_blocks.windows, 50), (many_blocks.stock, 200)):
        default = excess(run(make, None, count), run(make, BY_HAND, count))
        yield (
            f"{count} {make.__name__}: the default over rows by hand, in %",
            default,
            "at most",
            0.3,
        )


def laws() -> Iterator[Target]:
    for two_ends in (False, True):
        normal, moments = in_turns(
            many_blocks.own_laws, ("normal", two_ends), ("moments", two_ends)
        )
        title = f"1,000 blocks with {'two ends' if two_ends else 'one end'}"
        yield (
            f"{title}: time of normal laws over moments",
            normal.total / moments.total,
            "at most",
            2,
        )


def formulations() -> Iterator[Target]:
    paper, _ = run(models.peg, "paper", 0.0005), run(models.peg, "tight", 0.001)
    fine, finest = in_turns(models.peg, ("frontier", 0.0001), ("frontier", 0.00001))
    run(models.peg, "frontier", None)
    yield (
        "PEG: time of paper at 0.0005 over frontier at 0.0001",
        paper.total / fine.total,
        "at least",
        40,
    )
    yield "PEG: time of frontier at 0.00001 over 0.0001", finest.total / fine.total, "at most", 15
    tight, frontier = (run(models.reserves, name, 0.25) for name in ("tight", "frontier"))
    yield "reserves: time of tight over frontier", tight.total / frontier.total, "at least", 10
    ours = run(models.moment_reserves)
    seconds, cost = in_a_process(models.rsome_reserves)
    print_row("rsome_reserves", "", "", f"{seconds:.2f}", "", "", "", f"{cost:.7g}", "optimal")
    yield "moment_reserves: cost over RSOME's, in %", excess_over(ours, cost), "at most", 0.03


def beside(title: str, ours: Figures, theirs: tuple[float, float], most: float) -> Iterator[Target]:
    yield f"{title}: objective off theirs, in %", abs(excess_over(ours, theirs[1])), "at most", 0.01
    yield f"{title}: time over theirs", ours.total / theirs[0], "at most", most


def cones() -> Iterator[Target]:
    for case in ("case1354_pegase", "case2869_pegase"):
        grid = power_flow.grid(case)
        theirs = other(power_flow.cvxpy_power_flow, grid, turns=2)
        for solver, most in (("clarabel", 5), ("highs", 10)):
            (ours,) = in_turns(power_flow.power_flow, (grid,), proven=solver, turns=2)
            yield from beside(f"{case} on {solver}", ours, theirs, most)
    (ours,) = in_turns(whole_models.ordering_rules, (10,), proven=True, turns=2)
    yield from beside("10 products", ours, other(whole_models.cvxpy_ordering_rules, 10, turns=2), 2)
    (ours,) = in_turns(portfolios.value_at_risk, (300, "conic"), proven=True, turns=2)
    yield from beside("300 assets", ours, other(portfolios.cvxpy_value_at_risk, 300, turns=2), 2)


def large_cones() -> Iterator[Target]:
    """These have no target for their time."""
    for case, has_binaries in (("case9241_pegase", False), ("case1354_pegase", True)):
        given = power_flow.grid(case), has_binaries
        (ours,) = in_turns(power_flow.power_flow, given, proven=True, turns=1)
        cost = other(power_flow.cvxpy_power_flow, *given)[1]
        both_refute = cost == float("inf") and ours.verdict == "infeasible"
        excess = 0.0 if both_refute else excess_over(ours, cost)
        yield f"{case_of(given)}: cost over theirs, in %", excess, "at most", 0.1


def whole() -> Iterator[Target]:
    known = whole_models.ours
    for make, theirs, case, most in (
        (whole_models.appointments, whole_models.cvxpy_appointments, (500,), 3),
        (whole_models.appointments, whole_models.cvxpy_appointments, (5000,), 3),
        (known.production, whole_models.rsome_production, (), 1),
        (known.lot_sizing, whole_models.rsome_lot_sizing, (20,), 1),
        (known.lot_sizing, whole_models.rsome_lot_sizing, (30,), 1),
        (known.joint_transport, whole_models.cvxpy_transport, (0.001,), 2),
        (whole_models.whole_day, whole_models.cvxpy_whole_day, (5,), 1),
    ):
        (ours,) = in_turns(make, case, proven=True, turns=2)
        yield from beside(
            f"{make.__name__}({case_of(case)})", ours, other(theirs, *case, turns=2), most
        )
    found = shown(measure(known.packing, time_limit=5, proven=True), known.packing, (), True)
    yield "packing after 5 s: short of a bisection, in %", -excess_over(found, -28.66), "at most", 1


def balls() -> Iterator[Target]:
    for kind in ("kl", "chi2", "tv"):
        (ours,) = in_turns(reweighted.newsvendors, (kind, 2000, "conic"), proven=True, turns=2)
        theirs = other(reweighted.cvxpy_newsvendors, kind, 2000, turns=2)
        yield from beside(f"{kind} on 2,000 draws", ours, theirs, 2)


def recourse() -> Iterator[Target]:
    return second_stages.targets(in_turns)


def shortages() -> Iterator[Target]:
    (by_hand,) = in_turns(many_blocks.windows, (BY_HAND, 1000))
    (thousand,), large = (
        in_turns(many_blocks.newsvendors, (1000,)),
        run(many_blocks.newsvendors, 10_000),
    )
    loss = excess_over(thousand, many_blocks.scarf_cost(1000))
    yield "1,000 newsvendors: cost over Scarf's, in %", loss, "at most", 0.12
    yield (
        "1,000 newsvendors: time over 1,000 windows by hand",
        thousand.total / by_hand.total,
        "at most",
        4,
    )
    yield "10,000 over 1,000 newsvendors: time", large.total / thousand.total, "at most", 15
    for radius, true in ((0, 2.453038), (0.2, 3.017213)):
        miss = abs(excess_over(run(portfolios.wasserstein_cvar, radius), true))
        yield (
            f"Wasserstein portfolio, radius {radius}: off its true value, in %",
            miss,
            "at most",
            1e-4,
        )
    other(portfolios.rsome_cvar, 0.2)
    other(portfolios.skfolio_cvar, 0.2)


def one_peak() -> Iterator[Target]:
    for formulation, levels in ((None, (0.6, 0.8, 0.95)), ("frontier", (0.95,))):
        ratios = []
        for level, two_ends in itertools.product(levels, (False, True)):
            plain, *peaked = (
                measure(models.one_peak, formulation, mode, level, two_ends, time_limit=None).build
                for mode in models.MODES
            )
            ratios.append(max(peaked) / plain)
        title = f"build with one peak over without, {formulation or 'default'}, worst case"
        yield title, max(ratios), "at most", 20


def seconds_of(*arguments: object) -> float:
    times = []
    for _ in range(TURNS):
        started = time.perf_counter()
        command = [sys.executable, "-m", "pyomo_dro", *map(str, arguments)]
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return min(times)


def commands() -> Iterator[Target]:
    demo = seconds_of("demo")
    print_row("pyomo-dro demo", "", "", f"{demo:.2f}", *[""] * 5)
    yield "--help over the demo", seconds_of("--help") / demo, "at most", 0.1
    yield from traces.targets(seconds_of)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "peaks.csv").write_text(models.thirty_peaks())
        options = ["--want", "p15", "--drift", "1.5%", "--together", "--objective", "yield"]
        thirty = seconds_of("fractionate", folder / "peaks.csv", *options)
        yield "30 tailing peaks that drift together, over the demo", thirty / demo, "at most", 3
        np.savetxt(folder / "trace.csv", models.trace_of(models.thirty_peaks()), "%.5f", ",")
        options = ["--want", "p15", "--drift", "0.5%", "--objective", "yield"]
        traced = seconds_of(
            "fractionate", folder / "peaks.csv", *options, "--trace", folder / "trace.csv"
        )
        yield "30 peaks on a trace of 20,000 points, over the demo", traced / demo, "at most", 3
        t, runs = np.linspace(3, 6, 700_000), []
        for shift in (0, 0.05):
            curves = [
                size * np.exp(-(((t - apex - shift) / 0.07) ** 2))
                for size, apex in ((300, 4.2), (2000, 4.5))
            ]
            np.savetxt(
                folder / f"{shift}.csv",
                np.column_stack([t, *curves]),
                ["%.7f", "%.3f", "%.3f"],
                ",",
                header="time,a,b",
                comments="",
            )
            runs += ["--run", folder / f"{shift}.csv"]
        yield (
            "two runs of 700,000 rows, over the demo",
            seconds_of("fractionate", *runs, "--want", "b") / demo,
            "at most",
            2,
        )


if __name__ == "__main__":
    print(machine())
    print_header(
        "model",
        "case",
        "build s",
        "solve s",
        "integers",
        "rows",
        "added MB",
        "objective",
        "verdict",
    )
    groups = {
        group.__name__: group
        for group in (
            many,
            laws,
            cones,
            large_cones,
            whole,
            balls,
            recourse,
            decomposition,
            backtests,
            shortages,
            formulations,
            one_peak,
            commands,
        )
    }
    targets = [target for name in sys.argv[1:] or groups for target in groups[name]()]
    print_header("measure", "result", "target")
    for title, value, side, limit in targets:
        print_row(title, f"{value:.3g}", f"{side} {limit}")
    sys.exit(
        int(
            not all(
                v <= limit if side == "at most" else v >= limit for _, v, side, limit in targets
            )
        )
    )
