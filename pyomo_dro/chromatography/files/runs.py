"""Species from runs: their elution curves, or their tubes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.curve_tables import Elution, Run
from pyomo_dro.chromatography.files.replicates import amount_ranges, name_key
from pyomo_dro.chromatography.files.table import Measure, unit_factor
from pyomo_dro.chromatography.files.tube_tables import Tubes
from pyomo_dro.chromatography.species import Evidence, Species, measured_species, stepped_species
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.errors import InputError


def species_of_runs(
    paths: Sequence[Path], runs: Sequence[Run], drift: Shift | None, notify: Callable[[str], None]
) -> list[Species]:
    _require_same_species(paths, [{key: curve.name for key, curve in run.items()} for run in runs])
    unit = next((curve.measure for run in runs for curve in run.values() if curve.measure), None)
    curves = {key: [_in_unit(run[key], unit) for run in runs] for key in runs[0]}
    areas = np.array([[0.0 if c is None else c.area for c in each] for each in curves.values()]).T
    species = []
    for (key, each), area, amount_range in zip(
        curves.items(), areas[0], amount_ranges(areas), strict=True
    ):
        name, present = runs[0][key].name, [curve for curve in each if curve is not None]
        if not present:
            raise InputError(f"{runs[0][key].origin}: {name!r} has no peak in any run; delete it.")
        for run, curve in zip(runs, each, strict=True):
            if curve is None:
                notify(
                    f"{run[key].origin}: {name!r} has no peak, and is taken from the other runs."
                )
        if drift is not None and drift.size:
            stepped = stepped_species(name, float(area), list(map(Histogram.over, present)), drift)
        else:
            stepped = measured_species(name, present, float(area))
        species.append(replace(stepped, amount_range=amount_range))
    return species


def species_of_tubes(paths: Sequence[Path], runs: Sequence[Tubes], drift: Shift) -> list[Species]:
    """Return the species of tables of tubes. The first gives the tubes that can be pooled."""
    _require_same_species(paths, [{name_key(name): name for name in run.amounts} for run in runs])
    edges = [
        np.array(r.table.edges) * unit_factor(r.measure, runs[0].measure, path)
        for r, path in zip(runs, paths, strict=True)
    ]
    keyed = [{name_key(name): amounts for name, amounts in run.amounts.items()} for run in runs]
    totals = np.array([[run[key].sum() for key in keyed[0]] for run in keyed])
    species = []
    for name, total, amount_range in zip(
        runs[0].amounts, totals[0], amount_ranges(totals), strict=True
    ):
        each = zip(edges, (run[name_key(name)] for run in keyed), strict=True)
        if steps := [Histogram.of_tubes(own, amounts) for own, amounts in each if amounts.any()]:
            stepped = stepped_species(name, float(total), steps, drift)
            species.append(
                replace(stepped, amount_range=amount_range, evidence=Evidence(tubes=runs[0].table))
            )
    return species


def _require_same_species(paths: Sequence[Path], runs: Sequence[dict[str, str]]) -> None:
    """Refuse runs that differ in their species.

    A missing column may be a misspelt one. A column of zeros says that the species is absent.
    """
    for (has, full), (lacks, short) in itertools.permutations(zip(paths, runs, strict=True), 2):
        if absent := [name for key, name in full.items() if key not in short]:
            raise InputError(
                f"{lacks} lacks the species {absent[0]!r} of {has}; every run needs the same "
                "species, as columns or as files. Give zeros for one that is absent."
            )


def _in_unit(elution: Elution, unit: Measure) -> Curve | None:
    curve, factor = elution.curve, unit_factor(elution.measure, unit, elution.origin)
    return curve and Curve(curve.times * factor, curve.density / factor, curve.area * factor)
