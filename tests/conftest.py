import matplotlib
import pytest
from helpers import PACKAGES, require
from hypothesis import HealthCheck, settings

from pyomo_dro.chromatography import peg_species

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=PACKAGES)
def solver(request):
    return require(request.param)


@pytest.fixture
def cplex():
    return require("cplex_direct")


@pytest.fixture(scope="session")
def peg():
    return peg_species()


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
