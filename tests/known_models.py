"""Whole models with optima that were found by other means, written as a user would."""

import numpy as np
import pyomo.environ as pyo

import pyomo_dro as dro


def visits(patients=12, days=500):
    return 20 * np.exp(0.4 * np.random.RandomState(0).normal(size=(days, patients)) - 0.08)


def appointments(draws, radius):
    """All waits of a day, with the last one counted three times."""
    visit, m = dro.RandomVector.wasserstein(draws, radius), pyo.ConcreteModel()
    m.slot = pyo.Var(visit.keys(), bounds=(0, None))
    m.day = pyo.Constraint(expr=sum(m.slot.values()) == 22 * len(visit))
    waits = [0]
    for i in m.slot:
        waits.append(dro.maximum(0, waits[-1] + visit[i] - m.slot[i]))
    m.cost = dro.DROObjective(expr=dro.expectation(sum(waits) + 2 * waits[-1]))
    return m


def mean_cvar_portfolio(radius, support=None):
    """Mohajerin Esfahani and Kuhn (2018), section 7.1, with the draws of RSOME's gallery."""
    rng, i = np.random.RandomState(1), np.arange(1, 11)
    draws = 0.02 * rng.normal(size=(30, 10)) + 0.03 * i + 0.025 * i * rng.normal(size=(30, 10))
    z, m = dro.RandomVector.wasserstein(draws, radius, support=support), pyo.ConcreteModel()
    m.x, m.tau = pyo.Var(z.keys(), bounds=(0, None)), pyo.Var()
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    loss = dro.maximum(10 * m.tau - z @ m.x, -40 * m.tau - 51 * (z @ m.x))
    m.cost = dro.DROObjective(expr=dro.expectation(loss))
    return m


def newsvendors_in_one_ball(items, share):
    """Chen, Sim and Xiong (2020)."""
    rng = np.random.RandomState(0)
    price, top = 1 + 4 * rng.rand(items), 100 * rng.rand(items)
    draws, m = top * rng.rand(50, items), pyo.ConcreteModel()
    z = dro.RandomVector.wasserstein(draws, share * top.min(), support=dro.Support(0, top))
    m.x = pyo.Var(z.keys(), bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 50 * items)
    sales = sum(price[i] * dro.minimum(m.x[i], z[i]) for i in m.x)
    m.cost = dro.DROObjective(expr=-dro.expectation(sales))
    return m


def budget_portfolio(budget):
    """Bertsimas and Sim (2004)."""
    i, m = np.arange(1, 151), pyo.ConcreteModel()
    mean, half = 1.15 + 0.05 * i / 150, 0.05 / 450 * np.sqrt(2 * i * 150 * 151)
    gain = dro.RandomVector.within(dro.Support(mean - half, mean + half, budget=budget))
    m.x = pyo.Var(gain.keys(), bounds=(0, None))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.cost = dro.DROObjective(expr=gain @ m.x, sense=pyo.maximize)
    return m


def production(theta=0.2):
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004)."""
    season, F, T = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12), range(3), range(24)
    d = dro.RandomVector.within(
        dro.Support(1000 * (1 - theta) * season, 1000 * (1 + theta) * season)
    )
    m = pyo.ConcreteModel()
    m.p = dro.DecisionRule(F, T, sees=lambda m, i, t: [d[s] for s in range(t)], bounds=(0, 567))
    m.total = dro.DROConstraint(F, rule=lambda m, i: sum(m.p[i, t] for t in T) <= 13600)
    stock = 500 + np.tri(24) @ ([sum(m.p[i, t] for i in F) for t in T] - d)
    m.stock = dro.DROConstraint(T, rule=lambda m, t: stock[t].between(500, 2000))
    m.cost = dro.DROObjective(expr=sum((1 + i / 2) * season[t] * m.p[i, t] for i in F for t in T))
    return m


def distances(stores):
    places = 10 * np.random.RandomState(0).rand(2, stores)
    return np.hypot(*(places[:, :, None] - places[:, None, :]))


def lot_sizing(n):
    """Bertsimas and de Ruiter (2016)."""
    N, far, m = range(n), distances(n), pyo.ConcreteModel()
    d = dro.RandomVector.within(dro.Support(0, 20, rows=(np.ones((1, n)), [20 * n**0.5])))
    arcs = [(i, j) for i in N for j in N if i != j]
    m.x, m.y = pyo.Var(N, bounds=(0, 20)), dro.DecisionRule(arcs, sees=d, bounds=(0, None))
    m.met = dro.DROConstraint(
        N, rule=lambda m, i: m.x[i] + sum(m.y[j, i] - m.y[i, j] for j in N if j != i) >= d[i]
    )
    m.cost = dro.DROObjective(expr=20 * sum(m.x.values()) + sum(far[a] * m.y[a] for a in arcs))
    return m


def transport_data():
    rng = np.random.RandomState(0)
    distance = np.linalg.norm(10 * rng.rand(5, 1, 2) - 10 * rng.rand(1, 10, 2), axis=2)
    draws = 10 * rng.rand(10) * (0.8 + 0.4 * rng.rand(50, 10))
    capacity = rng.rand(5)
    return distance, draws, capacity * 1.5 * draws.sum(axis=1).max() / capacity.sum()


def joint_transport(radius, formulation=None):
    """After Chen, Kuhn and Wiesemann (2018)."""
    (distance, draws, capacity), F, D = transport_data(), range(5), range(10)
    z, m = dro.RandomVector.wasserstein(draws, radius), pyo.ConcreteModel()
    m.x = pyo.Var(F, D, bounds=(0, None))
    m.most = pyo.Constraint(F, rule=lambda m, f: sum(m.x[f, :]) <= capacity[f])
    m.cost = pyo.Objective(expr=sum(distance[key] * x for key, x in m.x.items()))
    all_met = dro.probability(z[d] <= sum(m.x[:, d]) for d in D)
    m.c = dro.DROConstraint(expr=all_met >= 0.9, formulation=formulation)
    return m


def packing(seed=45, draws=1000):
    """After Jiang and Xie (2022)."""
    rng, m = np.random.RandomState(seed), pyo.ConcreteModel()
    a, cost = (
        dro.RandomVector.wasserstein(rng.randint(1, 50, (draws, 40)), 0),
        rng.randint(-10, -1, 40),
    )
    m.x = pyo.Var(range(40), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(cost[k] * x for k, x in m.x.items()))
    m.c = dro.DROConstraint(expr=dro.probability(a @ m.x <= 100) >= 0.95)
    return m


def demand_years(products):
    """200 made-up years, with a column per product and month."""
    rng = np.random.default_rng(0)
    z = 0.8 * rng.normal(size=(200, products, 12)) + 0.6 * rng.normal(size=(200, 1, 12))
    for t in range(1, 12):
        z[..., t] = 0.6 * z[..., t - 1] + 0.8 * z[..., t]
    return ((100 + 25 * np.sin(np.arange(12) * np.pi / 6)) * np.exp(0.2 * z - 0.02)).reshape(
        200, -1
    )


def ordering_rules(years, formulation=None):
    """Orders that answer each product's own past demand, of which two moments are known."""
    P, T, m = range(years.shape[1] // 12), range(12), pyo.ConcreteModel()
    d, options = dro.RandomVector(years.mean(0), np.cov(years.T)), {"formulation": formulation}
    m.order = dro.DecisionRule(P, T, sees=lambda m, k, t: [d[12 * k + s] for s in range(t)])
    stock = {(k, -1): 50 for k in P}
    for k, t in np.ndindex(len(P), 12):
        stock[k, t] = stock[k, t - 1] + m.order[k, t] - d[12 * k + t]
    m.served = dro.DROConstraint(
        P, T, rule=lambda m, *i: dro.probability(stock[i] >= 0) >= 0.9, **options
    )
    m.real = dro.DROConstraint(
        P, T, rule=lambda m, *i: dro.probability(m.order[i] >= 0) >= 0.95, **options
    )
    month = [sum(m.order[k, t] for k in P) for t in T]
    m.most = dro.DROConstraint(
        T, rule=lambda m, t: dro.probability(month[t] <= 160 * len(P)) >= 0.95, **options
    )
    held = sum(dro.expectation(dro.maximum(stock[k, t], -9 * stock[k, t])) for k in P for t in T)
    m.cost = dro.DROObjective(expr=2 * sum(month).mean() + held, **options)
    return m


MOST, PRICE = [1085, 700, 3550, 1485, 532], [21.35, 22.36, 27.02, 31.16, 20.24]
LOAD = [3452, 3286, 3230, 3331, 3389, 3500, 3577, 3610, 3728, 3754, 3760, 3707,
        3641, 3578, 3531, 3544, 3791, 4147, 4114, 4071, 4015, 3929, 3641, 3327]  # fmt: skip


def whole_day(errors, radius, formulation="cvar"):
    """Five generator groups and a battery answer the wind's errors of the last three hours."""
    wind, m, G, T = (
        dro.RandomVector.wasserstein(errors, radius),
        pyo.ConcreteModel(),
        range(5),
        range(24),
    )
    hours = list(wind)
    m.gas = dro.DecisionRule(G, T, sees=lambda m, g, t: hours[max(t - 2, 0) : t + 1])
    m.battery = dro.DecisionRule(T, sees=lambda m, t: hours[max(t - 2, 0) : t + 1])
    m.balance = dro.DROConstraint(
        T, rule=lambda m, t: sum(m.gas[g, t] for g in G) + m.battery[t] + hours[t] == LOAD[t]
    )
    energy = [600 - sum(m.battery[s] for s in range(t + 1)) for t in T]
    m.ends_half_full = pyo.Constraint(expr=energy[-1].mean() == 600)
    limits = [m.gas[g, t].between(0, MOST[g]) for g in G for t in T]
    limits += [m.battery[t].between(-300, 300) for t in T] + [x.between(0, 1200) for x in energy]
    m.day = dro.DROConstraint(expr=dro.probability(limits) >= 0.95, formulation=formulation)
    m.cost = pyo.Objective(expr=sum(PRICE[g] * m.gas[g, t].mean() for g in G for t in T))
    return m


def newsvendor_demands(draws):
    rng = np.random.default_rng(0)
    return 20 * np.exp(0.3 * rng.normal(size=(draws, 1)) + 0.3 * rng.normal(size=(draws, 5)))


def reweighted_newsvendors(draws, kind, formulation=None):
    """Buy at 1 and sell at 3, with the draws' weights in a divergence ball of radius 0.05."""
    demand, m = dro.RandomVector.divergence(draws, 0.05, kind), pyo.ConcreteModel()
    m.x = pyo.Var(demand.keys())
    cost = sum(x - 3 * dro.minimum(x, demand[k]) for k, x in m.x.items())
    m.cost = dro.DROObjective(expr=dro.expectation(cost), formulation=formulation)
    return m
