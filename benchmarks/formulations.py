"""The three formulations side by side. Exits with 1 if a ratio misses its target."""

import argparse
import sys

import models
from measure import Figures, machine, measure, print_header, print_row

from pyomo_dro.solvers import Verdict

FORMULATIONS = ("paper", "tight", "frontier")
PAPER_STEPS = (0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002, 0.0001)
RESERVE_STEP = 0.25
REMARKS = {Verdict.OPTIMAL: "", Verdict.INFEASIBLE: " (infeasible)"}

Runs = dict[tuple[str, str, float], Figures]


def run_all(time_limit: float) -> Runs:
    cases = [(models.peg, name, delta) for name in FORMULATIONS for delta in PAPER_STEPS]
    cases.append((models.peg, "frontier", 0.00001))
    cases += [(models.moments, name, 0.05) for name in FORMULATIONS]
    cases += [(models.reserves, name, RESERVE_STEP) for name in FORMULATIONS]
    titles = "case,formulation,delta,build s,solve s,variables,rows,peak MB,objective,margin"
    print_header(*titles.split(","))
    runs = {}
    for make, name, delta in cases:
        run = runs[make.__name__, name, delta] = measure(make, name, delta, time_limit=time_limit)
        print_row(
            make.__name__,
            name,
            f"{delta:.5f}".rstrip("0"),
            f"{run.build:.2f}",
            f"{run.solve:.2f}{REMARKS.get(run.verdict, ' (time limit)')}",
            run.variables,
            run.rows,
            f"{run.megabytes:.0f}",
            "none" if run.objective is None else f"{run.objective:.5f}",
            "none" if run.margin is None else f"{run.margin:.1e}",
        )
    return runs


def soonest_to_reach(runs: Runs, formulation: str, length: float, time_limit: float) -> float:
    reached = [runs["peg", formulation, delta] for delta in PAPER_STEPS]
    times = [run.total for run in reached if (run.objective or 0) >= length - 1e-9]
    return min(times, default=time_limit)


def check_targets(runs: Runs, time_limit: float) -> bool:
    fine, finest = runs["peg", "frontier", 0.0001], runs["peg", "frontier", 0.00001]
    tight, frontier = (runs["reserves", name, RESERVE_STEP] for name in FORMULATIONS[1:])
    paper_time, tight_time = (soonest_to_reach(runs, f, 0.18, time_limit) for f in FORMULATIONS[:2])
    at_least = [
        (
            "PEG: time of paper at 0.0005 over frontier at 0.0001",
            runs["peg", "paper", 0.0005].total / fine.total,
            40,
        ),
        ("reserves: time of tight over frontier", tight.total / frontier.total, 10),
        ("PEG: time to length 0.180, paper (or its limit) over tight", paper_time / tight_time, 10),
    ]
    apart = abs((tight.objective or float("inf")) - (frontier.objective or 0)) / RESERVE_STEP
    at_most = [
        ("PEG: time of frontier at 0.00001 over 0.0001", finest.total / fine.total, 15),
        ("PEG: peak MB of frontier at 0.00001", finest.megabytes, 500),
        ("reserves: tight and frontier apart, in steps per end", apart, 1),
    ]
    print_header("measure", "result", "target")
    for targets, word in ((at_least, "at least"), (at_most, "at most")):
        for title, value, target in targets:
            print_row(title, f"{value:.3g}", f"{word} {target}")
    return all(v >= t for _, v, t in at_least) and all(v <= t for _, v, t in at_most)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=90, help="seconds per solve")
    limit = parser.parse_args().time_limit
    print(machine())
    sys.exit(0 if check_targets(run_all(limit), limit) else 1)
