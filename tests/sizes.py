"""Count the rows and nonzeros of the blocks that an example declares, and compare with a record."""

import inspect
import json
import os
import traceback
from pathlib import Path

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

import pyomo_dro as dro

RECORD = Path(__file__).parent / "releases" / "sizes.json"
DRIFT = 0.02  # another release of SciPy or HiGHS can move a polygon by a corner


def size_of(component):
    blocks = component.values() if component.is_indexed() else [component]
    rows = [row for block in blocks for row in block.component_data_objects(pyo.Constraint)]
    return [len(rows), sum(len(list(identify_variables(row.expr))) for row in rows)]


def watch_blocks(monkeypatch):
    """Return a dict that sums, by name, the sizes of the blocks that are declared from now on."""
    sizes, add_component = {}, BlockData.add_component
    package = str(Path(dro.__file__).parent) + os.sep

    def add_and_count(block, name, component):
        add_component(block, name, component)
        if type(component).__module__.startswith("pyomo_dro.") and component.is_constructed():
            frames = traceback.walk_stack(inspect.currentframe())
            if not any(frame.f_code.co_filename.startswith(package) for frame, _ in frames):
                pairs = zip(sizes.get(name, [0, 0]), size_of(component), strict=True)
                sizes[name] = [before + more for before, more in pairs]

    monkeypatch.setattr(BlockData, "add_component", add_and_count)
    return sizes


def differences(sizes, recorded):
    def is_near(name):
        pairs = zip(sizes[name], recorded[name], strict=True)
        return all(abs(now - before) <= DRIFT * before for now, before in pairs)

    return [
        f"{name}: rows and nonzeros were {recorded.get(name)}, and are {sizes.get(name)}"
        for name in {**recorded, **sizes}
        if not (name in sizes and name in recorded and is_near(name))
    ]


def assert_as_recorded(example, sizes):
    """With RECORD_SIZES set, write the sizes into the record first."""
    record = json.loads(RECORD.read_text("utf-8"))
    if os.environ.get("RECORD_SIZES"):
        record[example] = sizes
        lines = [f"{json.dumps(key)}: {json.dumps(record[key])}" for key in sorted(record)]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    found = differences(sizes, record.get(example, {}))
    assert not found, "\n".join([example, *found, "If that is meant, run with RECORD_SIZES=1."])
