"""Every tolerance that two files share or that safety rests on, each with its reason."""

# ---- What solvers do

ROW_TOLERANCE = 1e-6
"""MIP solvers keep a row to about this. A certificate allows it, as a share of the weights' sum."""

INTEGER_TOLERANCE = 2e-5
"""CPLEX and Gurobi take a value within 1e-5 of a whole number for whole. Past this, it is not."""

SMALLEST_COEFFICIENT = 2e-9
"""Solvers drop coefficients of 1e-9 and less, so smaller ones are rounded to the safe side."""

SOLVERS_INFINITY = 1e19
"""Solvers take 1e20 and more for infinite."""

# ---- How far a tolerance can move an end

LEVER_STEPS = 1000.0
LEVER_CORES = 10.0
"""The rule for large coefficients. A solver's tolerance on a binary or a weight moves an end by
that tolerance times the variable's coefficient, its lever. No lever is longer than LEVER_STEPS
grid steps, or than LEVER_CORES widths of the narrowest core if that is more."""

GUARD = 0.01
"""The windows that miss an atom form an open set, so an end stays this many steps away from it.
It is no less than a solver's tolerance times LEVER_STEPS."""

HORIZON_STEPS = 1e11
"""No end is placed farther than this from the mass: a weight's coefficient of LEVER_STEPS over
this distance must not be dropped."""

FAR_SPREADS = 1e4
"""So far from 0 or from the mass, a relative tolerance of 1e-6 moves an end by 1 % of a spread."""

WIDEST_BOX = 1e3
"""A big M from bounds that are at most so many times a variable's size does no harm."""

ROW_UNITS = 16
"""The row of a rhs counts in this part of a unit, so that its tolerance is small."""

# ---- Units. A spread is a typical distance between outcomes, in the unit of a variable

PLAIN_STEPS = 1e-2, 1e6
"""With a grid step in this range, a row in the user's own unit is kept to 1e-4 steps, and its
numbers leave a float enough digits for that. Other rows are written in steps."""

WORKABLE_SPREADS = 3e-6, 3e10
"""Past these no rows help, since the user's own bounds and costs have that size too: HiGHS stops
at its absolute gap, and CPLEX and Gurobi return wrong answers. The block warns."""

UNSCALED_SIZES = 0.1, 1e3
"""`solve` leaves a variable or a row of such a size in its unit, and rescales any other."""

# ---- How much a safe region gives away, as a share of the ends' distance from the mass

POLYGON_TOLERANCE = 2.5e-4
"""For a constant rhs. It takes about a dozen edges."""

CURVE_TOLERANCE = 5e-4
"""For one end and a rhs that can change, where the curve is far longer."""

BINARY_TOLERANCE = 1e-4
"""A binary up to this counts as 0. Solvers keep one to 1e-5 or better."""

OUTCOME_TOLERANCE = 1e-4
"""For a window on an outcome: half for its cone, and half for the polygon that all share."""

SHORTAGE_TOLERANCE = 4e-3
"""For the chords of a set's shortage, as a share of that shortage. It takes about 60 of them."""

ROUGH_PRECISION = 1e-3
"""Bounds that place an end no better than this cost a search for each window."""

LOSS_WORTH_A_WARNING = 0.01
"""A route that can lose more logs a warning."""

# ---- Reading an end that a solver returned

SOLVER_MISS = 1e-8
"""Where mass may sit on a point, `certify` reads an end as lying on it if it is within this share
of the core's width, or twice this share of its own size: ipopt relaxes each limit by that."""

ROUNDING_MISS = 1e-12
"""`solve` allows only this share, for rounding, and tries again with a margin otherwise."""
