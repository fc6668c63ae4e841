"""What was written for an earlier release, or stored by it, works with this one."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import FLAT, ROOT, each_formulation, optimum
from matplotlib import pyplot
from pages import blocks, commands, run_command, run_python
from sizes import assert_as_recorded, differences, watch_blocks

import pyomo_dro as dro
from pyomo_dro.chromatography import evaluate, fractionate

RELEASES = ["aaa694a", "500a6f2", "f033585", "0363cec"]  # they wrote formats 1 to 4
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("chromatography", "modelling", "sets", "solvers")),
]
LATER_PAGES = [
    *(("f033585", f"docs/{name}.md") for name in ("vectors", "shortage")),
    *(
        ("0363cec", f"docs/{name}.md")
        for name in ("vectors", "language", "joint", "hard_limits", "backtest", "routes")
    ),
]
NOTEBOOKS = [  # those whose models are larger than the manual's
    "appointments",
    "feed",
    "newsvendors",
    "portfolio",
    "power_flow",
    "price_of_robustness",
    "production",
    "reserve_sizing",
    "wasserstein_portfolio",
    "whole_day",
]


@pytest.fixture(scope="module", params=RELEASES)
def release(tmp_path_factory, request):
    command = ["git", "archive", request.param]
    packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if packed.returncode and not os.environ.get("CI"):
        pytest.skip(f"this copy has no history back to {request.param}")
    folder = tmp_path_factory.mktemp("release") / request.param
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


@pytest.fixture(scope="module")
def pickled(release):
    script, target = Path(__file__).with_name("write_pickles.py"), release / "stored.pickle"
    subprocess.run(
        [sys.executable, script, target], env={**os.environ, "PYTHONPATH": str(release)}, check=True
    )
    return target


@pytest.fixture
def stored(pickled, release):
    found = pickle.loads(pickled.read_bytes())
    assert Path(found["release"]).is_relative_to(release)
    return found


def write_the_readers_own_files(release):
    for table in blocks(release / "docs" / "chromatography.md", "csv")[:1]:
        Path("export.csv").write_text(table)
    t = np.linspace(2.8, 3.6, 400)
    for run, drift in {"nominal": 0, "early": -0.03, "late": 0.03}.items():
        Path(run).mkdir()
        for name, apex in {31: 3.1, 32: 3.3}.items():
            signal = np.exp(-(((t - apex - drift) / 0.03) ** 2))
            np.savetxt(f"{run}/peg_{name}.txt", np.transpose([t, signal]))


def run_page(release, name, capsys, monkeypatch):
    sizes = watch_blocks(monkeypatch)
    run_python(release / name, capsys, in_part=True)
    assert_as_recorded(f"{release.name} {name}", sizes)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_its_examples_still_run(release, name, capsys, tmp_path, monkeypatch):
    run_page(release, name, capsys, monkeypatch)
    monkeypatch.chdir(tmp_path)
    write_the_readers_own_files(release)
    for arguments, _ in commands(release / name):
        run_command(arguments, None, release / "docs")


@pytest.mark.slow
def test_its_pickles_open_in_a_process_that_has_imported_nothing(pickled):
    code = f"import pickle; print(pickle.load(open({str(pickled)!r}, 'rb'))['result'].status)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "gap_reached"


def test_its_sets(stored):
    for u, bounds, shown in stored["sets"]:
        assert u.probability_bounds(3, 7) == pytest.approx(bounds, abs=1e-7)
        assert (repr(u), pickle.loads(pickle.dumps(u)).support) == (shown, u.support)
    assert stored["sets"][1][0] == dro.AmbiguitySet((0, 10), (4, 5), 1, 0.6, 3, [(2, 6, 0.5, 1)])
    assert [envelope(0) for envelope in stored["envelopes"][:2]] == [0.3, 1]
    assert dro.AmbiguitySet((0, 10), envelope=stored["envelopes"][2]) == stored["sets"][2][0]


@pytest.mark.slow
@each_formulation
def test_its_models(stored, formulation, solver):
    m, solved = stored["models"][formulation], stored["solved"][formulation]
    assert solved.c[1].certify().holds
    assert optimum(m, solver) == pytest.approx(pyo.value(solved.length))
    assert m.c[1].certify().holds
    result = dro.solve(m, progress=False)
    assert result.objective == pytest.approx(stored["result"].objective, rel=2e-3)
    assert optimum(pickle.loads(pickle.dumps(m)).clone()) == pytest.approx(pyo.value(solved.length))
    m.c[1].rebuild()
    assert (m.c[1].formulation, optimum(m)) == (
        formulation,
        pytest.approx(pyo.value(solved.length)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[1:], indirect=True)
def test_its_rows_of_every_kind_still_follow_their_level(stored):
    for (formulation, (two_ends, rhs)), m in stored["stocks"].items():
        m.p, level = 0.8, 0.8 if rhs == "p" else 0.9
        truth = 2 / (1 - level) ** 0.5 if two_ends else (level / (1 - level)) ** 0.5
        assert truth - 1e-6 <= optimum(m) <= 1.15 * truth
        assert dro.solve(m, gap=0.01, progress=False).objective == pytest.approx(truth, rel=0.01)
        if formulation == "frontier":
            m.c.rebuild()
            assert optimum(m) == pytest.approx(truth, rel=3e-3)
    assert stored["certificates"][1].holds
    assert [peak.centre for peak in stored["peaks"]] == pytest.approx([4] * 3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), LATER_PAGES, indirect=["release"])
def test_its_later_pages_still_run(release, name, capsys, monkeypatch):
    run_page(release, name, capsys, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[3:], indirect=True)
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_its_notebooks_keep_their_size(release, name, monkeypatch):
    book = json.loads((release / "notebooks" / f"{name}.ipynb").read_text("utf-8"))
    sizes, names = watch_blocks(monkeypatch), {}
    for cell in book["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    pyplot.close("all")
    assert sizes
    assert_as_recorded(f"{release.name} notebooks/{name}.ipynb", sizes)


def test_a_change_of_size_is_noticed(monkeypatch):
    sizes, m = watch_blocks(monkeypatch), pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = dro.DROConstraint([1, 2], expr=m.x <= m.y)
    assert sizes == {"c": [2, 4]}
    assert differences(sizes, {"c": [2, 4]}) == []
    for recorded in ({"c": [1, 4]}, {"c": [2, 3]}, {"c": [3, 4]}, {}, {"c": [2, 4], "d": [1, 1]}):
        assert len(differences(sizes, recorded)) == 1


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True)
def test_its_vectors_and_outcomes(stored):
    def least(outcome):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.c = dro.DROIndicatorConstraint(x_plus=m.x, terms=[(1, outcome)], rhs=0.9)
        m.cost = pyo.Objective(expr=m.x)
        return optimum(m)

    for xi, shown, outcome, doubled in stored["vectors"]:
        assert repr(xi) == shown
        assert least(outcome) + 3 == pytest.approx(least(doubled.sum()) / 2, abs=1e-3)
        assert least(outcome + xi.sum() + 3) == pytest.approx(least(doubled.sum()), abs=1e-3)
    assert least(stored["vectors"][0][2]) == pytest.approx(-7 + 3 * 46**0.5, rel=1e-3)


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True)
def test_its_models_of_outcomes_and_shortages(stored):
    for m, disjunctive, checked, printed in stored["portfolios"]:
        best = m.risk.value
        assert (str(checked), m.c.certify().holds) == (printed, True)
        assert m.c.certify().margin == pytest.approx(checked.margin, abs=1e-6)
        m.fee = 2
        assert optimum(pickle.loads(pickle.dumps(m)).clone()) == pytest.approx(best + 1)
        assert dro.solve(m, progress=False).objective == pytest.approx(best + 1, abs=5e-3)
        m.c.rebuild()
        assert optimum(m) == pytest.approx(best + 1, abs=5e-3)
        hull = pyo.TransformationFactory("gdp.hull").create_using(disjunctive)
        assert optimum(hull) == pytest.approx(best, abs=1e-5)
        assert dro.solve(disjunctive, progress=False).objective == pytest.approx(best, abs=5e-3)
    assert optimum(stored["fill"]) == pytest.approx(222, rel=1e-3)
    assert stored["fill"].c.certify().holds
    assert dro.solve(stored["fill"], progress=False).objective == pytest.approx(222, rel=1e-3)


@pytest.mark.parametrize("release", RELEASES[3:], indirect=True)
def test_its_models_of_statements_and_rules(stored):
    for k, (m, cost, policy, shown, days, report, printed) in enumerate(stored["spoken"]):
        # That release left the first one's support out, and so overstated its shortage.
        x, is_tighter = m.x[0].value, k == 0
        scarf, in_the_box = (np.hypot(8, x - 100) - (x - 100)) / 2, (130 - x) * 64 / (64 + 30**2)
        plan_cost = cost - 2 * (scarf - in_the_box) * is_tighter
        assert m.cost() == pytest.approx(plan_cost, rel=1e-4)
        assert m.buy.coefficients(("a", 1)) == policy
        assert m.buy["a", 1].evaluate(days[0]) + m.buy["b", 1].evaluate(days[0]) == pytest.approx(
            days[0, 0] + m.spare[()].evaluate(days[0])
        )
        assert {name: str(m.component(name).certify()) for name in shown} == shown
        assert m.tail.certify() and m.buy.limits.certify() and m.plain.certify()
        again = dro.backtest(m, days)
        assert str(report) == printed
        assert {name: check.observed for name, check in again.items()} == pytest.approx(
            {name: check.observed for name, check in report.items()}
        )
        assert optimum(pickle.loads(pickle.dumps(m)).clone()) == pytest.approx(cost)
        for block in (m.both, m.tail, m.balance, m.cost, m.buy.limits):
            block.rebuild()
        assert (rebuilt := optimum(m)) == pytest.approx(plan_cost, rel=1e-3)
        assert dro.solve(m, progress=False).objective == pytest.approx(rebuilt, rel=2e-3)


@pytest.mark.parametrize("release", RELEASES[3:], indirect=True)
def test_its_statements_outside_any_block(stored):
    m, words, shown = stored["words"]
    assert {name: repr(word) for name, word in words.items()} == shown
    m.least = pyo.Objective(expr=m.x)
    limits = [
        (words["chance"], 124),
        (words["tail"], 124),
        (words["measure"] <= 2, 106),
        (dro.expectation(words["maximum"]) <= 2, 106),
        (dro.probability(words["condition"]) >= 0.8, 116),
    ]
    for limit, least in limits:
        m.c = dro.DROConstraint(expr=limit)
        assert optimum(m) == pytest.approx(least, rel=1e-4)
        m.del_component(m.c)


@pytest.mark.parametrize("release", RELEASES[3:], indirect=True)
def test_its_supports_and_its_choice_of_a_radius(stored):
    for (support, shown), most in zip(stored["supports"], (5.5, 3 + 5**0.5, 3), strict=True):
        m = pyo.ConcreteModel()
        m.cost = dro.DROObjective(expr=dro.RandomVector.within(support).sum())
        assert (repr(support), optimum(m)) == (shown, pytest.approx(most, rel=1e-4))
    choice, printed, radius = stored["choice"]
    assert (str(choice), choice.radius, len(choice.trials[0].reports)) == (printed, radius, 2)


def test_its_abstract_and_disjunctive_models(stored):
    m = stored["abstract"].create_instance()
    m.least = pyo.Objective(expr=m.x)
    assert optimum(m) == pytest.approx(8)
    assert dro.solve(stored["disjunctive"], progress=False).status == "gap_reached"


def test_its_certificates_results_and_species(stored):
    assert str(stored["certificate"]) == stored["printed"]
    assert stored["certificate"].terms[0].distribution.mass.sum() == pytest.approx(1)
    assert stored["result"].status is dro.Status.GAP_REACHED
    old, new = stored["fraction"], evaluate(stored["species"], ["32"], 3.2, 3.38)
    assert (old.worst_purity, old.tubes, old.collector_end) == (
        pytest.approx(new.worst_purity),
        None,
        3.38,
    )
    assert (
        fractionate(stored["species"], ["32"], 0.8, delta=0.005, together=True).worst_purity >= 0.8
    )


def test_a_set_pickles_as_what_was_declared_and_a_later_format_is_refused():
    state = FLAT.__getstate__()
    assert (state["format"], state["kind"], state["parts"]["support"]) == (2, "moments", (0, 10))
    assert b"worst_case" not in pickle.dumps(FLAT)
    with pytest.raises(dro.InputError, match=r"format 3.*upgrade"):
        object.__new__(dro.AmbiguitySet).__setstate__({**state, "format": 3})
