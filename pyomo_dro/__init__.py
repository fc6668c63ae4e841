"""Distributionally robust constraints and objectives, for Pyomo.

Public are the names in `__init__.pyi`, and those of `pyomo_dro.chromatography` and
`pyomo_dro.plot`. Each is loaded at its first use, so that the command answers at once and a set
needs no Pyomo.
"""

import importlib
from typing import Any

import lazy_loader

from pyomo_dro.common.registration import register_with_pyomo
from pyomo_dro.compatibility import places

_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)

places.install()
register_with_pyomo(
    [name for name in __all__ if name.endswith(("Constraint", "Objective", "Rule", "Recourse"))]
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("pyomo_dro")
    return globals().setdefault(name, _load(name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
