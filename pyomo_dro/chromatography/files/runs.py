"""Species from the elution curves of several runs."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.files.curve_tables import Elution, Run
from pyomo_dro.chromatography.files.replicates import amount_ranges
from pyomo_dro.chromatography.species import Species, measured_species
from pyomo_dro.errors import InputError


def species_of_runs(
    paths: Sequence[Path], runs: Sequence[Run], notify: Callable[[str], None]
) -> list[Species]:
    # A missing column may be a misspelt one. A column of zeros says that the species is absent.
    for (has, full), (lacks, short) in itertools.permutations(zip(paths, runs, strict=True), 2):
        if absent := [one.name for key, one in full.items() if key not in short]:
            raise InputError(
                f"{lacks} lacks the species {absent[0]!r} of {has}; every run needs the same "
                "species, as columns or as files. Give zeros for one that is absent."
            )
    unit = next((one.seconds for run in runs for one in run.values() if one.seconds), None)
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
        species.append(
            replace(measured_species(name, present, float(area)), amount_range=amount_range)
        )
    return species


def _in_unit(elution: Elution, unit: float | None) -> Curve | None:
    curve = elution.curve
    if curve is None or not (unit and elution.seconds) or unit == elution.seconds:
        return curve
    factor = elution.seconds / unit
    return Curve(curve.times * factor, curve.density / factor, curve.area * factor)
