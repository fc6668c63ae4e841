"""The curve that is fitted to one peak. It starts simple, and gains what the trace calls for."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from pyomo_dro.chromatography.shapes import HALF_WIDTH
from pyomo_dro.chromatography.tracing.picking import Pick
from pyomo_dro.common.arrays import Flags, Floats

Number = float | Floats
Linearized = tuple[Floats, Floats]

# Lengths are in deviations of the first guess. A negative one points to the front.
_LIMITS = {
    "area": (0.0, 200.0),
    "place": (-4.5, 4.5),
    "log_sigma": (-3.5, 1.3),
    "decay": (-2.5, 5.0),  # of an exponential tail
    "front": (0.0, 2.5),  # of an exponential front beside that tail
    "ramp": (-40.0, 40.0),  # the base of a triangle, as overloading makes it
    "bow": (-0.6, 8.0),  # by how much that triangle's long side sags
    "power": (0.02, 4.0),  # of that side; near 0, it makes a plug
    "overload": (-400.0, 400.0),  # in the function of Haarhoff and Van der Linde
    "skew": (-20.0, 20.0),  # of a skew-normal peak
    "split": (-0.7, 0.7),  # the halves of a normal peak are 1 - split and 1 + split times as wide
    "warp": (-0.8, 0.8),  # of a log-normal peak, as Fraser and Suzuki write it
    "slow_share": (0.0, 0.25),  # of the area, in a second and longer tail
    "slow_decay": (2.0, 35.0),
}
# Straight pieces stand for a bowed side. Its heights at their corners give its area and its bends.
_CORNERS = np.sin(np.linspace(0, math.pi / 2, 9)) ** 2
_TRAPEZOIDS = np.convolve(np.diff(_CORNERS), [0.5, 0.5])[:, None]
_BENDS = np.diff(np.diff(np.eye(len(_CORNERS))) / np.diff(_CORNERS), prepend=0, append=0)
_STRAIGHT_SIDE = np.array([0.0, 1.0]), 0.5, np.array([-1.0, 1.0])
_SHORT_DECAY = 1e-4  # deviations; under it, rounding spoils the slope by the decay
_NUDGE = 1e-6  # the change of a number from which a slope is taken
_REACH = 9  # deviations; beyond them a normal density is lost in rounding
_APEX_DOUBT = 0.25  # in widths
_WIDTH_DOUBT = 0.15, 0.35  # as shares; of a table's width, and of a first guess
_TRUST = 3.0  # neighbouring samples err alike, so an expectation counts as several of them


@dataclass(frozen=True, eq=False)
class Model:
    """`numbers` are in units of the first guess, so that all are of about one size."""

    guess: Pick
    numbers: dict[str, float]
    count: int  # of the trace's samples
    stated_width: float | None = None

    @classmethod
    def at(cls, guess: Pick, count: int, stated_width: float | None = None) -> "Model":
        numbers = {"area": 1.0, "place": 0.0, "log_sigma": -0.1, "decay": 0.3}
        numbers = _triangle(guess, guess) if guess.is_lopsided else numbers
        return cls(guess, numbers, count, stated_width)

    @cached_property
    def curve(self) -> Floats:
        return self.heights(np.arange(self.count, dtype=float))

    @cached_property
    def outline(self) -> Pick:
        """Return the curve's apex, flanks and height as they now are."""
        return outline_of(self.curve) if self.curve.max() > 0 else self.guess._replace(height=0.0)

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [_LIMITS[name] for name in self.numbers]

    def with_numbers(self, values: Sequence[float]) -> "Model":
        numbers = dict(zip(self.numbers, values, strict=True))
        return Model(self.guess, numbers, self.count, self.stated_width)

    @property
    def slow_tail(self) -> dict[str, float]:
        return {name: value for name, value in self.numbers.items() if name.startswith("slow")}

    def with_tail(self, share: float | None, length: float = 0.0) -> "Model":
        """Return the model with a slow tail of this share and length in samples, or none."""
        body = {name: x for name, x in self.numbers.items() if name not in self.slow_tail}
        tail = {"slow_share": share or 0.0, "slow_decay": length * HALF_WIDTH / self.guess.width}
        return replace(self, numbers=body if share is None else body | tail)

    @property
    def tail_length(self) -> float:
        return self.numbers["slow_decay"] * self.guess.width / HALF_WIDTH

    def heights(self, t: Floats) -> Floats:
        return _heights(self.numbers, self.guess, t)

    def surprises(self, t: Floats, heights: Floats) -> Floats:
        """Return how many deviations each row strays from the expected apex and width.

        Overlapping peaks fit a sum in many ways, and this chooses among them. A wrong table costs
        too little to bend a peak that the trace shows well.
        """
        squares = np.square(heights / (heights.max() or 1) + 1e-9)
        fourth = np.square(squares)
        top = np.square(fourth)
        apex, width = top @ t / top.sum(axis=-1), squares.sum(axis=-1) ** 2 / fourth.sum(axis=-1)
        expected = self.stated_width or self.guess.width
        moved = (apex - self.guess.apex) / expected / _APEX_DOUBT
        widened = np.log(width / 1.1 / expected) / _WIDTH_DOUBT[self.stated_width is None]
        return _TRUST * np.arcsinh([moved, widened]).T

    def linearized(self, t: Floats) -> Linearized:
        """Return its heights and its surprises in a first row, and their slopes by each number."""
        own = np.array(list(self.numbers.values()))
        columns = (own + _nudges(len(own))).T[:, :, None]
        heights = _heights(dict(zip(self.numbers, columns, strict=True)), self.guess, t)
        body = _true_span(heights[0] >= 1e-5 * heights[0].max())
        surprises = self.surprises(t[body], heights[:, body])
        for rows in (heights, surprises):
            rows[1:] -= rows[0]
            rows[1:] *= 1 / _NUDGE
        return heights, surprises

    def as_triangle(self, base: float, **shape: float) -> "Model":
        """Return a triangle at the first guess's apex. A negative base points to the front."""
        guess = self.guess
        flanks = min(guess.front, guess.back, abs(base) / 8), abs(base) / 2
        front, back = flanks if base > 0 else flanks[::-1]
        numbers = _triangle(guess._replace(front=front, back=back), guess)
        return replace(self, numbers=numbers | shape)

    def as_overloaded(self, like: Pick) -> "Model":
        """Return it as a peak of Haarhoff and Van der Linde with about this outline."""
        steep, long = sorted([like.front, like.back])
        overloads, apexes, fronts, backs, heights = _overloaded_outlines()
        k, lean = (
            np.abs(backs / fronts - long / steep).argmin(),
            math.copysign(1, like.back - like.front),
        )
        sigma, unit = like.width / (fronts[k] + backs[k]), self.guess.width / HALF_WIDTH
        numbers = {
            "area": like.height
            * sigma
            / heights[k]
            / (1.064 * self.guess.height * self.guess.width),
            "place": (like.apex - lean * apexes[k] * sigma - self.guess.apex) / unit,
            "log_sigma": math.log(sigma / unit),
            "overload": lean * overloads[k],
        }
        return replace(self, numbers=numbers)

    def as_plug(self, like: Pick) -> "Model":
        """Return it with a flat top, as a large injection leaves it, and about this outline."""
        plain, base = _plain(like, self.guess), like.width * HALF_WIDTH / self.guess.width
        place = plain["place"] - base * like.front / like.width
        shape = {"ramp": base, "bow": 0.0, "power": 0.05, "decay": base / 50}
        return replace(
            self, numbers=plain | shape | {"place": place, "log_sigma": math.log(base / 5)}
        )

    def stretched(self, factor: float) -> "Model":
        """Return a triangle with a longer base, and a side that sags more."""
        own = self.with_tail(None).numbers
        bow = own.get("bow", 0) + 2 * (factor - 1)
        return replace(self, numbers=own | {"ramp": factor * own["ramp"], "bow": bow})

    def afresh(self, **shape: float) -> "Model":
        """Return the model at its first guess, with these numbers for its shape.

        A long flank may be another peak's.
        """
        guess = self.guess
        scale = (
            self.stated_width or min(guess.width, 2.4 * min(guess.front, guess.back))
        ) / guess.width
        numbers = {"area": scale, "place": 0.0, "log_sigma": math.log(0.9 * scale)}
        return replace(self, numbers=numbers | shape)

    def variants(self) -> Iterator["Model"]:
        """Yield other shapes that the peak may have, each as a start for a fit."""
        own, now = self.numbers, self.outline
        if "front" not in own and "decay" in own:
            narrower = {"log_sigma": own["log_sigma"] - 0.15, "decay": own["decay"] + 0.1}
            yield replace(self, numbers=own | narrower | {"front": 0.4})
        if "ramp" in own and "bow" not in own:
            yield replace(self, numbers=own | {"ramp": 1.1 * own["ramp"], "bow": 0.5})
        if "bow" in own and "power" not in own:
            power = 0.4 if own["bow"] < 0 else 1.5
            yield replace(self, numbers=own | {"bow": own["bow"] / 4, "power": power})
        scale, lean = now.width / self.guess.width, math.copysign(1, now.back - now.front)
        if self.guess.is_lopsided and lean * (self.guess.back - self.guess.front) < 0:
            now, lean = self.guess, -lean  # the fit has gone astray
        plain = _plain(now, self.guess)
        shapes = []
        if "overload" not in own:
            shapes.append(self.as_overloaded(now).numbers)
        if "skew" not in own:
            place, log_sigma = plain["place"] - 0.7 * lean * scale, math.log(1.3 * scale)
            shapes.append(plain | {"place": place, "log_sigma": log_sigma, "skew": 2 * lean})
        lopsided = 0.8 * (now.back - now.front) / now.width
        shapes += [plain | {name: lopsided} for name in ("split", "warp") if name not in own]
        if "ramp" not in own:
            longer = (now._replace(front=3 * now.front), now._replace(back=3 * now.back))
            shapes.append(_triangle(now, self.guess) | {"bow": 0.5})
            shapes.append(_triangle(longer[lean > 0], self.guess))
        if "power" not in own and not now.is_lopsided:
            shapes.append(self.as_plug(now).numbers)
        if 0 <= own.get("decay", -1) < 0.7:  # a tail does not turn into a front by small steps
            shapes.append(plain | {"log_sigma": math.log(0.8 * scale), "decay": -0.8 * scale})
        yield from (replace(self, numbers=shape | self.slow_tail) for shape in shapes)


def outline_of(curve: Floats) -> Pick:
    top = int(curve.argmax())
    above = np.flatnonzero(curve >= curve[top] / 2)
    return Pick(top, top - above[0] + 0.5, above[-1] - top + 0.5, float(curve[top]))


def fresh_pairs(first: Model, second: Model) -> Iterator[tuple[Model, Model]]:
    """Yield starts for two neighbours: alike, or one overloaded and reaching under the other."""
    for shape in ({"decay": 0.3}, {"split": 0.0}, {"warp": 0.1}):
        yield first.afresh(**shape), second.afresh(**shape)
    for base in np.array([1.2, 2]) * max(second.guess.apex - first.guess.apex, 2):
        yield first.as_triangle(base, bow=0.5), second.afresh(decay=0.3)
        yield first.as_triangle(base), second.as_triangle(base)
        yield first.afresh(decay=0.3), second.as_triangle(-base, bow=0.5)
        yield first.as_triangle(-base), second.as_triangle(-base)


@cache
def _nudges(count: int) -> Floats:
    """Return a row of zeros, and a row that moves each of so many numbers a little."""
    return _NUDGE * np.eye(count + 1, count, -1)


@cache
def _overloaded_outlines() -> Floats:
    """Return rows of overloads, and of the apex, the flanks and the height that each gives."""
    z, step = np.linspace(-30, 5, 7001, retstep=True)
    overloads = np.geomspace(0.3, 300, 30)
    apexes, *flanks, heights = np.array([outline_of(_overloaded(z, x)) for x in overloads]).T
    return np.array([overloads, z[0] + step * apexes, *(step * x for x in flanks), heights])


def _plain(like: Pick, guess: Pick) -> dict[str, float]:
    scale, place = like.width / guess.width, (like.apex - guess.apex) * HALF_WIDTH / guess.width
    return {
        "area": like.height / guess.height * scale,
        "place": place,
        "log_sigma": math.log(scale),
    }


def _triangle(like: Pick, guess: Pick) -> dict[str, float]:
    steep, long = (x * HALF_WIDTH / guess.width for x in sorted([like.front, like.back]))
    side, numbers = math.copysign(1, like.back - like.front), _plain(like, guess)
    numbers["place"] -= side * steep
    ramp = side * max(2 * long - steep, 1.5 * steep)
    return numbers | {"log_sigma": math.log(steep / 1.6), "ramp": ramp, "decay": 0.2 * steep}


def _heights(own: Mapping[str, Number], guess: Pick, t: Floats) -> Floats:
    """Return the curve of these numbers at the times `t`.

    Numbers that are columns give a row each, which must be so alike as to share all signs.
    """
    unit, scale = guess.width / HALF_WIDTH, np.exp(own["log_sigma"])
    lengths: list[Number] = [
        own[name] / scale if name in own else 0.0
        for name in ("decay", "ramp", "slow_decay", "front")
    ]
    decay, ramp, slow, front = lengths
    z = (t - guess.apex) * (1 / unit / scale) + (np.tanh(decay) - own["place"] / scale)
    side = (own["bow"], own.get("power", 1.0)) if "bow" in own else None
    if "split" in own:
        z = z / (1 + np.sign(z) * own["split"])
    if _first(warp := own.get("warp", 0)):
        z = np.log1p(np.maximum(warp * z, -1 + 1e-12)) / warp
    body = _overloaded(z, own["overload"]) if "overload" in own else _ramped(z, decay, ramp, side)
    if "skew" in own:
        body = body * 2 * ndtr(own["skew"] * z)
    if _first(front):
        other = _ramped(z, -np.copysign(front, _first(decay)), ramp, side)
        body = body + front / (front + np.abs(decay)) * (other - body)
    if "slow_share" in own:
        body = body + own["slow_share"] * (_ramped(z, slow, ramp, None) - body)
    return own["area"] * guess.height * 1.064 * HALF_WIDTH / scale * body


def _first(number: Number) -> float:
    return number.item(0) if isinstance(number, np.ndarray) else number


def _true_span(flags: Flags) -> slice:
    """Return the slice from the first flag that is true to the last."""
    places = flags.nonzero()[0]
    return slice(places[0], places[-1] + 1) if places.size else slice(0)


def _ramped(z: Floats, decay: Number, ramp: Number, bowed: tuple[Number, Number] | None) -> Floats:
    """Return the density of a normal variable plus an exponential one plus a triangular one.

    The triangle's long side is (1 - u) ** power / (1 + bow u), for `bowed` = (bow, power). Only
    the first row is computed in full. The others differ so little that its slopes give them.
    """
    if _first(decay) < 0:
        z, decay, ramp = -z, -decay, -ramp
    base, length = _first(ramp), _first(decay)
    if abs(base) < 0.05:
        return _tailing(z - ramp / 3 if base else z, decay)
    corners, area, bends = _long_side(*bowed) if bowed else _STRAIGHT_SIDE
    first = z if z.ndim == 1 else z[0]
    near = _true_span((min(base, 0) - 6 < first) & (first < max(base, 0) + 6 + 18 * length))
    x = first[near] - base * corners[:, None]
    normal, (bell, density) = ndtr(x), _densities(x, length)
    below = normal - length * density
    integrals = x * normal + bell - length * below
    bends = bends / ramp
    heights = below[0] + bends @ integrals
    if z.ndim > 1:
        twice = _tailing_twice(x, length, bell, density)  # the fall of `below` per unit of decay
        heights = (
            heights
            + (z[:, near] - first[near]) * (density[0] + bends @ below)
            - (ramp - base) * (bends * corners) @ below
            - (decay - length) * (twice[0] + bends @ (below - length * twice))
        )
    everywhere = np.zeros(z.shape)
    everywhere[..., near] = np.maximum(heights / (area * ramp), 0)
    return everywhere


def _long_side(bow: Number, power: Number) -> tuple[Floats, Number, Floats]:
    """Return the corners of a triangle's long side, its area, and its change of slope at each."""
    side = (1 - _CORNERS) ** power / (1 + bow * _CORNERS)
    return _CORNERS, side @ _TRAPEZOIDS, side @ _BENDS


def _tailing(z: Floats, decay: Number) -> Floats:
    """Return the density of a normal variable plus an exponential one with mean `decay`."""
    first, length = z if z.ndim == 1 else z[0], _first(decay)
    bell, density = _densities(first, length)
    if z.ndim == 1:
        return density
    if length < _SHORT_DECAY:  # so short a tail only moves the peak
        return density * (1 - (first - length) * (z - first - (decay - length)))
    twice = _tailing_twice(first, length, bell, density)
    by_place, by_decay = (bell - density) / length, (twice - density) / length
    return density + (z - first) * by_place + (decay - length) * by_decay


def _densities(z: Floats, decay: float) -> tuple[Floats, Floats]:
    """Return the normal density, and that with an exponential tail."""
    is_near, bell = np.abs(z) < _REACH, np.zeros(z.shape)
    near = z[is_near]
    bell[is_near] = normal = np.exp(-0.5 * near * near) / math.sqrt(2 * math.pi)
    if decay < 1e-6:
        return bell, bell
    rate, tailing = 1 / decay, np.zeros(z.shape)
    is_tail = (rate < z) & (z < 100 * decay)
    tailing[is_tail] = np.exp(rate * (0.5 * rate - z[is_tail]))
    before = (rate - near) / math.sqrt(2)
    tailing[is_near] += np.copysign(math.sqrt(math.pi / 2) * normal * erfcx(np.abs(before)), before)
    return bell, rate * tailing


def _tailing_twice(z: Floats, decay: float, bell: Floats, tailing: Floats) -> Floats:
    """Return the density with two exponential tails, given those with none and with one."""
    return tailing if decay < _SHORT_DECAY else (bell + tailing * (z * decay - 1)) / decay**2


def _overloaded(z: Floats, overload: Number) -> Floats:
    size, z = np.maximum(np.abs(overload), 1e-6), math.copysign(1, _first(overload)) * z
    below = np.logaddexp(log_ndtr(z), -size - np.log(-np.expm1(-size)))
    return np.exp(-z * z / 2 - below) / (size * math.sqrt(2 * math.pi))
