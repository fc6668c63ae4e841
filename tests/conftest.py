import importlib.util
import os

import matplotlib
import pytest

from pyomo_dro.chromatography import peg_species

matplotlib.use("Agg")

PACKAGES = {
    "highs": "highspy",
    "appsi_highs": "highspy",
    "cplex_direct": "cplex",
    "cplex_persistent": "cplex",
    "scip_direct": "pyscipopt",
    "gurobi_direct": "gurobipy",
}


def require(name):
    package = PACKAGES[name]
    if importlib.util.find_spec(package) is None:
        if os.environ.get("CI") and package in ("highspy", "cplex"):
            pytest.fail(f"CI must test {name}, and {package} is not installed")
        pytest.skip(f"{package} is not installed")
    return name


@pytest.fixture(params=PACKAGES)
def solver(request):
    return require(request.param)


@pytest.fixture
def cplex():
    return require("cplex_direct")


@pytest.fixture(scope="session")
def peg():
    return peg_species()
