"""The worst mixture of uniform laws, for many windows and modes at once.

A law with mode M is M + U Z, with U uniform on [0, 1] (Khinchine), and so mixes uniform laws that
end at M. For a mode in [M1, M2] we allow uniforms that end at M1 from the left, uniforms that start
at M2, and atoms between. That set is convex, and holds all such laws.

Each problem is an LP with three rows (mass, mean, second moment) and a column per uniform. The
simplex method runs on all of them in step, and finds its entering columns in closed form. Any
multipliers (b, g >= 0) prove the bound: least of [cost + b E d + g E d^2] - |b| h - g s.
"""

from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices

_TINY = 1e-11
_NEWTON_STEPS = 5
_STATE = ("_inverse", "_cost", "ends", "_stand_in", "lower", "upper", "_floor")


class Problems(NamedTuple):
    """An entry per LP, in units in which the mean must lie in [-h, h] and E d^2 <= s."""

    lo: Floats
    hi: Floats
    first_mode: Floats
    last_mode: Floats
    start: Floats  # of the support
    end: Floats
    h: Floats
    s: Floats  # infinite if there is no limit

    def part(self, chosen: Indices | Flags) -> "Problems":
        return Problems(*(field[chosen] for field in self))

    def narrowest_member(self) -> tuple[Floats, Floats, Flags]:
        """Return the ends of the uniform law of least E d^2, and whether it is a member."""
        mode = np.clip(0.0, self.first_mode, self.last_mode)
        least = np.maximum(-self.h, (self.start + mode) / 2)
        most = np.minimum(self.h, (self.end + mode) / 2)
        mean = np.minimum(np.maximum(mode / 4, least), most)
        second = mean**2 + (mode - mean) ** 2 / 3
        is_member = (least <= most + 1e-12) & (second <= self.s * (1 + 1e-12))
        return mode, 2 * mean - mode, is_member


class Simplex:
    """lower <= the least sign * P([lo, hi]) <= upper. Every problem must have a member.

    The last axis of each array is the problem; those before it are places in the basis.
    """

    def __init__(self, problems: Problems, sign: int, hints: Floats | None = None) -> None:
        """Start the simplex method. `hints` come from like problems, and save most of the steps."""
        self.problems, self._sign, size = problems, sign, len(problems.lo)
        self._curved = bool(size) and bool(np.isfinite(problems.s[0]))
        mode, other, _ = problems.narrowest_member()
        left, right = np.minimum(mode, other), np.maximum(mode, other)
        second = self._second(left, right)
        # The first basis: that member, a stand-in for the mean's row, and the last row's slack.
        self._inverse = np.repeat(np.eye(3)[:, :, None], size, axis=2)
        self._inverse[2, 0] = -second
        self._cost, self.ends = np.zeros((3, size)), np.full((2, 3, size), np.nan)
        self._cost[0], self.ends[:, 0] = self._cost_of(left, right), (left, right)
        self._stand_in = np.ones(size, dtype=bool)
        self.lower, self.upper = np.full(size, float(min(sign, 0))), self._cost[0].copy()
        # With g = 0 the best column lies at infinity. A floor under g that fades keeps it near.
        nearest = np.minimum(np.abs(problems.lo), np.abs(problems.hi))
        self._floor = self._curved * (0.02 if hints is None else 0.001) / (1 + nearest) ** 2
        columns = self._likely_columns() if hints is None else self._moved(hints)
        for left, right in [*columns, *columns]:
            self._offer(left, right, *self._multipliers())

    def keep(self, chosen: Indices | Flags) -> None:
        self.problems = self.problems.part(chosen)
        for name in _STATE:
            setattr(self, name, getattr(self, name)[..., chosen])

    def extend(self, other: "Simplex") -> None:
        self.problems = Problems(*np.hstack([self.problems, other.problems]))
        for name in _STATE:
            setattr(self, name, np.concatenate([getattr(self, name), getattr(other, name)], -1))

    @property
    def masses(self) -> Floats:
        limit = self.problems.s if self._curved else 1.0
        return np.maximum(self._inverse[:, 0] + self._inverse[:, 2] * limit, 0)

    def step(self) -> None:
        problems = self.problems
        slope, true_curve = self._multipliers()
        curve = np.maximum(true_curve, self._floor) if self._curved else np.zeros(len(slope))
        self._floor = self._floor / 4
        value, left, right = self._cheapest(slope, curve)
        bound = value - np.abs(slope) * problems.h - (curve * problems.s if self._curved else 0)
        self.lower = np.maximum(self.lower, bound - 1e-10)
        self._offer(left, right, slope, true_curve)

    def _multipliers(self) -> Floats:
        return -(self._cost[:, None] * self._inverse[:, 1:]).sum(axis=0)

    def _likely_columns(self) -> list[tuple[Floats, Floats]]:
        """Return an atom, and a uniform to each side.

        Gauss's worst one has a third outside the window.
        """
        p = self.problems
        above, below = p.hi - p.last_mode, p.first_mode - p.lo
        if self._sign > 0:
            above, below = 1.5 * above, 1.5 * below
        else:  # just as far as the window's near end and a half, or a little to the other side
            above = np.minimum(above, 1.5 * (p.lo - p.last_mode))
            below = np.minimum(below, 1.5 * (p.first_mode - p.hi))
        above, below = (np.clip(width, 1, 100) for width in (above, below))
        atom = np.clip((p.lo + p.hi) / 2, p.first_mode, p.last_mode)
        return [
            (p.last_mode, np.minimum(p.last_mode + above, p.end)),
            (np.maximum(p.first_mode - below, p.start), p.first_mode),
            (atom, atom),
        ]

    def _moved(self, hints: Floats) -> list[tuple[Floats, Floats]]:
        """Return the hinted columns for these modes.

        Each uniform keeps its far end, and `hints` has a row for its side.
        """
        p = self.problems
        far, side = np.nan_to_num(hints)
        atom, least = np.clip(far, p.first_mode, p.last_mode), 1e-9 * (1 + np.abs(far))
        above = np.minimum(np.maximum(far, p.last_mode + least), p.end)
        below = np.maximum(np.minimum(far, p.first_mode - least), p.start)
        left = np.where(side > 0, p.last_mode, np.where(side < 0, below, atom))
        right = np.where(side > 0, above, np.where(side < 0, p.first_mode, atom))
        return list(zip(left, right, strict=True))

    def hints(self) -> Floats:
        """Return, for each column of the basis, its end away from the mode, and on which side that
        is.
        """
        left, right = self.ends
        side = (right > self.problems.last_mode) * 1.0 - (left < self.problems.first_mode)
        return np.array([np.where(side < 0, left, right), side])

    def _offer(self, left: Floats, right: Floats, slope: Floats, curve: Floats) -> None:
        """Bring these columns in where they pay; or the last row's slack, where that does."""
        # A column may claim any mean within h of its own, which stands for the two mean rows.
        mean = (left + right) / 2 - np.sign(slope) * self.problems.h
        column = np.array([np.ones(len(mean)), mean, self._second(left, right)])
        cost = self._cost_of(left, right)
        slack = curve < -1e-14
        column[:, slack], cost[slack] = [[0], [0], [1]], 0
        self._pivot(column, cost, np.where(slack, np.nan, [left, right]))
        self.upper = (self._cost * self.masses).sum(axis=0)

    def _pivot(self, column: Floats, cost: Floats, ends: Floats) -> None:
        direction = (self._inverse * column).sum(axis=1)
        ratio = np.where(direction > 1e-9, self.masses / np.maximum(direction, 1e-9), np.inf)
        ratio[1, self._stand_in & (np.abs(direction[1]) > 1e-9)] = -1  # it must stay at 0
        pays = cost - (self._cost * direction).sum(axis=0) < -1e-13
        k = np.flatnonzero(pays & (ratio.min(axis=0) < np.inf))
        out = ratio[:, k].argmin(axis=0)
        row = self._inverse[out, :, k] / direction[out, k, None]
        self._inverse[:, :, k] -= direction[:, None, k] * row.T
        self._inverse[out, :, k] = row
        self._cost[out, k], self.ends[:, out, k] = cost[k], ends[:, k]
        self._stand_in[k[out == 1]] = False

    def _second(self, left: Floats, right: Floats) -> Floats:
        return self._curved * (left * left + left * right + right * right) / 3

    def _cost_of(self, left: Floats, right: Floats) -> Floats:
        problems = self.problems
        overlap = np.maximum(np.minimum(right, problems.hi) - np.maximum(left, problems.lo), 0)
        spread_out = right > left
        share = overlap / np.where(spread_out, right - left, 1)
        return self._sign * np.where(spread_out, share, self._atoms_count)

    @property
    def _atoms_count(self) -> Flags:
        """Whether an atom on the mode counts for the window. No range of modes straddles an end."""
        problems = self.problems
        return (problems.lo <= problems.first_mode) & (problems.last_mode <= problems.hi)

    def _cheapest(self, slope: Floats, curve: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the least cost + slope E d + curve E d^2 of any column, and that column's ends.

        For a uniform of width w this is a + b / w + p w + k w^2, with a and b constant before,
        inside and past the window. Axes: stretch, side, problem.
        """
        problems, sign = self.problems, self._sign
        mode = np.array([problems.last_mode, -problems.first_mode])  # the left side is mirrored
        widest = np.array([problems.end, -problems.start]) - mode
        near = np.clip(np.array([problems.lo, -problems.hi]) - mode, 0, widest)
        far = np.clip(np.array([problems.hi, -problems.lo]) - mode, near, widest)
        cuts = np.maximum([0 * near, near, far, widest], _TINY * (1 + np.abs(mode)))
        slopes = np.array([slope, -slope])
        p = slopes / 2 + curve * mode
        width = best_widths(cuts, sign * np.array([0 * near, -near, far - near]), p, curve)
        share = (np.minimum(np.maximum(width, near), far) - near) / width
        values = sign * share + width * (p + curve * width / 3) + mode * (slopes + curve * mode)
        values = np.where(widest > 0, values, np.inf).reshape(6, -1)
        best, each = values.argmin(axis=0), np.arange(len(slope))
        value, width = values[best, each], width.reshape(6, -1)[best, each]
        left = np.where(best % 2, problems.first_mode - width, problems.last_mode)
        right = np.where(best % 2, problems.first_mode, problems.last_mode + width)

        atom = np.clip(-slope / (2 * curve + 1e-40), problems.first_mode, problems.last_mode)
        at_atom = sign * self._atoms_count + atom * (slope + curve * atom)
        use = at_atom <= value
        return np.minimum(at_atom, value), np.where(use, atom, left), np.where(use, atom, right)


def best_widths(
    cuts: Floats, b: Floats, p: Floats, curve: Floats, steps: int = _NEWTON_STEPS
) -> Floats:
    """Return where b / w + p w + curve w^2 / 3 is least between two cuts, unless that is at the
    first.

    It is at the largest root of 2 curve w^3 / 3 + p w^2 = b, or at a cut.
    """
    k2 = 2 * curve / 3 + 1e-40
    rise = np.maximum(b, 0)
    width = np.maximum(-p / k2, 0) + np.minimum(
        np.cbrt(rise / k2), np.sqrt(rise / np.maximum(p, 1e-60))
    )
    width = np.minimum(np.maximum(width, cuts[:-1]), cuts[1:])
    for _ in range(steps):  # from above, where the cubic is convex
        inner = k2 * width + p
        derivative = np.maximum(width * (3 * inner - p), 1e-100)
        width -= (inner * width * width - b) / derivative
        width = np.minimum(np.maximum(width, cuts[:-1]), cuts[1:])
    return width
