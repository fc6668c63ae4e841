"""Plain Pyomo models with decisions that wait, and the data of their known optima."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

LOST_SALE = 30.0


def site_data(draws, sites=15, customers=30, seed=0):
    """With 50 draws the optimum is 5291.6354, and with 200 it is 5422.2996."""
    rng = np.random.default_rng(seed)
    here, there = 10 * rng.random((sites, 2)), 10 * rng.random((customers, 2))
    usual = rng.uniform(10, 40, customers)
    room = usual.sum() * rng.uniform(0.15, 0.35, sites)
    fixed = 200 + room * rng.uniform(1.5, 2.5, sites)
    common = 0.2 * rng.normal(size=(draws, 1))
    demand = usual * np.exp(common + 0.3 * rng.normal(size=(draws, customers)))
    distance = np.linalg.norm(here[:, None] - there, axis=2)
    return SimpleNamespace(distance=distance, room=room, fixed=fixed, demand=demand)


def sites(data):
    """Open sites, and ship from them. The demand is that of the mean."""
    distance, room, fixed = data.distance.tolist(), data.room.tolist(), data.fixed.tolist()
    m = pyo.ConcreteModel()
    m.I, m.J = pyo.RangeSet(0, len(room) - 1), pyo.RangeSet(0, len(distance[0]) - 1)
    m.demand = pyo.Param(m.J, mutable=True, initialize=dict(enumerate(data.demand.mean(axis=0))))
    m.open = pyo.Var(m.I, within=pyo.Binary)
    m.ship = pyo.Var(m.I, m.J, within=pyo.NonNegativeReals)
    m.lost = pyo.Var(m.J, within=pyo.NonNegativeReals)
    m.hold = pyo.Constraint(m.I, rule=lambda m, i: sum(m.ship[i, :]) <= room[i] * m.open[i])
    m.meet = pyo.Constraint(m.J, rule=lambda m, j: sum(m.ship[:, j]) + m.lost[j] >= m.demand[j])
    m.fixed = pyo.Expression(expr=sum(fixed[i] * m.open[i] for i in m.I))
    shipping = sum(distance[i][j] * m.ship[i, j] for i, j in m.ship)
    m.shipping = pyo.Expression(expr=shipping + LOST_SALE * sum(m.lost.values()))
    m.cost = pyo.Objective(expr=m.fixed + m.shipping)
    return m


def store_data():
    """At the radii 0, 2, 10 and 25 in [0, 40], the optima are 429.97, 453.97, 548.09 and 640."""
    rng = np.random.default_rng(0)
    places = 6 * rng.random((4, 2))
    return np.linalg.norm(places[:, None] - places, axis=2), rng.uniform(5, 35, (8, 4))


def stores(distance, is_equality=False):
    """Stock at some stores, which ship to each other. A lost sale costs 12."""
    m, each = pyo.ConcreteModel(), range(len(distance))
    m.demand = pyo.Param(each, mutable=True, initialize=20)
    m.stock, m.lost = (pyo.Var(each, bounds=(0, None)) for _ in range(2))
    m.ship = pyo.Var(each, each, bounds=(0, None))
    m.hold = pyo.Constraint(each, rule={i: sum(m.ship[i, :]) <= m.stock[i] for i in each})
    served = {j: sum(m.ship[:, j]) + m.lost[j] - m.demand[j] for j in each}
    m.meet = pyo.Constraint(
        each, rule={j: (0, x, 0 if is_equality else None) for j, x in served.items()}
    )
    shipping = sum(float(distance[pair]) * ship for pair, ship in m.ship.items())
    m.shipping = pyo.Expression(expr=shipping + 12 * sum(m.lost.values()))
    m.cost = pyo.Objective(expr=4 * sum(m.stock.values()) + m.shipping)
    return m


def stores_in_a_box(days, radius):
    """It stands here, where a worker process can import it."""
    import pyomo_dro as dro  # the peers' benchmark runs without it

    m, box = stores(store_data()[0]), dro.Support(0, 40)
    ball = dro.RandomVector.wasserstein(days, radius, support=box)
    dro.uncertain(m, {m.demand: ball}, [m.ship, m.lost], copies=False)
    return m


CROPS = ["wheat", "corn", "beets"]
HARVESTS = [dict(zip(CROPS, np.array([2.5, 3, 20]) * x, strict=True)) for x in (0.8, 1, 1.2)]


def farmer():
    """Birge and Louveaux's farmer, as an abstract model. On `HARVESTS` he earns 108,390."""
    m, plant = pyo.AbstractModel(), dict(zip(CROPS, (150, 230, 260), strict=True))
    price, bought = {"wheat": 170, "corn": 150, "beets": 36}, {"wheat": 238, "corn": 210}
    need = {"wheat": 200, "corn": 240, "beets": 0}
    m.crops = pyo.Set(initialize=CROPS)
    m.harvest = pyo.Param(m.crops, mutable=True, initialize=HARVESTS[1])
    m.acres = pyo.Var(m.crops, bounds=(0, 500))
    m.sell = pyo.Var(m.crops, bounds=lambda m, c: (0, 6000 if c == "beets" else None))
    m.buy, m.dump = pyo.Var(list(bought), bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.land = pyo.Constraint(rule=lambda m: sum(m.acres.values()) <= 500)

    @m.Constraint(m.crops)
    def feed(m, crop):
        traded = (m.buy[crop] if crop in bought else -m.dump) - m.sell[crop]
        return m.harvest[crop] * m.acres[crop] + traded >= need[crop]

    @m.Objective(sense=pyo.maximize)
    def profit(m):
        grown = sum(price[c] * m.sell[c] - plant[c] * m.acres[c] for c in m.crops)
        return grown + 10 * m.dump - sum(x * m.buy[c] for c, x in bought.items())

    return m


def one_shop():
    """Stock costs 1 now, and 2 in a rush. For the demands 1, 3 and 5, the best mean is 13 / 3."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=3)
    m.stock, m.rush = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.stock + m.rush >= m.demand)
    m.cost = pyo.Objective(expr=m.stock + 2 * m.rush)
    return m


def published_sites():
    """Zeng and Zhao's example (2013), whose optimum is 33,680."""
    return SimpleNamespace(
        fixed=[400, 414, 326],
        unit=[18, 25, 20],
        most=800,
        low=np.array([206, 274, 220]),
        rise=np.full(3, 40),
        ship=np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]]),
        rows=([[1, 1, 1], [1, 1, 0]], [1.8, 1.2]),
    )


def drawn_sites(count, budget):
    """For 6 sites and the budget 2 the optimum is 311,975.80, and for 15 and 5 it is 781,806.07."""
    rng = np.random.default_rng(0)
    low, fixed, unit = (rng.uniform(*ends, count) for ends in ((10, 500), (100, 1000), (10, 100)))
    rise, ship = low * rng.uniform(0.1, 0.5, count), rng.uniform(1, 1000, (count, count))
    rows = np.ones((1, count)), [budget]
    return SimpleNamespace(
        fixed=fixed, unit=unit, most=700, low=low, rise=rise, ship=ship, rows=rows
    )


def sites_that_serve_all(data):
    """Open sites and buy their room. All demand must then be shipped."""
    m, each = pyo.ConcreteModel(), range(len(data.low))
    m.demand = pyo.Param(each, mutable=True, initialize=dict(enumerate(data.low.tolist())))
    m.open, m.room = pyo.Var(each, within=pyo.Binary), pyo.Var(each, bounds=(0, None))
    m.ship = pyo.Var(each, each, bounds=(0, None))
    m.built = pyo.Constraint(each, rule={i: m.room[i] <= data.most * m.open[i] for i in each})
    m.hold = pyo.Constraint(each, rule={i: sum(m.ship[i, :]) <= m.room[i] for i in each})
    m.meet = pyo.Constraint(each, rule={j: sum(m.ship[:, j]) >= m.demand[j] for j in each})
    first = sum(float(data.fixed[i]) * m.open[i] + float(data.unit[i]) * m.room[i] for i in each)
    m.cost = pyo.Objective(expr=first + sum(float(data.ship[k]) * x for k, x in m.ship.items()))
    return m
