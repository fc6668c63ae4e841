"""Make decorators such as `@model.DROConstraint()` known, whichever package is imported first.

Importing pyomo_dro must not load Pyomo, so this waits until something else does.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOME_OF_THE_FACTORY = "pyomo.core.base.component"


def register_with_pyomo(names: Sequence[str]) -> None:
    """Enter these components into Pyomo's factory, now or as soon as that is loaded."""
    if _HOME_OF_THE_FACTORY in sys.modules:
        _register(sys.modules[_HOME_OF_THE_FACTORY], names)
    else:
        sys.meta_path.insert(0, _AfterImport(names))


def _register(home: ModuleType, names: Sequence[str]) -> None:
    for name in names:
        if name not in home.ModelComponentFactory:
            home.ModelComponentFactory.register("A component of pyomo_dro.")(_stand_in(name))


def _stand_in(name: str) -> Callable[..., Any]:
    """Return a function that loads the component's class, which then takes its place."""

    def make(*arguments: Any, **keywords: Any) -> Any:
        return getattr(importlib.import_module("pyomo_dro"), name)(*arguments, **keywords)

    make.__name__ = name
    return make


class _AfterImport:
    """A finder that lets the others find Pyomo's factory, and registers once it has been run."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._has_acted = names, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _HOME_OF_THE_FACTORY or self._has_acted:
            return None
        self._has_acted = True
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name:  # a loader of an archive serves other modules too
                _register(module, self._names)

        spec.loader.exec_module = execute_and_register
        return spec
