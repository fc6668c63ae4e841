"""The curves that a baseline may follow: stiff under the peaks, and free where a gradient turns.

It is fitted together with the peaks. A smoother that does not know them takes a tail for baseline.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_dilation, binary_propagation, maximum_filter1d
from scipy.signal import find_peaks

from pyomo_dro.chromatography.tracing.model import Model
from pyomo_dro.chromatography.tracing.picking import Pick, curvature
from pyomo_dro.common.arrays import Flags, Floats

_KNOT_WIDTHS = 4  # between two knots, of the peaks nearby
_CORE = 3.2  # a peak's own bends lie within so many flanks of its apex
_TURNS = 6  # deviations of the noise
_MOST_KNOTS = 300  # outside of turns


class Spline(NamedTuple):
    """A baseline is `basis` times some weights, and costs the square of `bends` times those."""

    basis: sparse.csr_array
    bends: sparse.csr_array
    is_core: Flags  # per sample, whether a peak stands there
    is_bare: Flags  # per bend, whether it lies away from peaks and turns

    @classmethod
    def under(cls, peaks: Sequence[Model], rest: Floats, noise: float) -> "Spline":
        """Return the spline for a baseline under these peaks. `rest` is the signal without them."""
        t = np.arange(len(rest), dtype=float)
        outlines = sorted(peak.outline for peak in peaks)
        widths = np.interp(
            t, [outline.apex for outline in outlines], [outline.width for outline in outlines]
        )
        spacing = np.maximum(_KNOT_WIDTHS * widths, len(t) / _MOST_KNOTS)
        is_core = np.zeros(len(t), dtype=bool)
        for peak in peaks:
            for apex, front, back, _ in (peak.guess, peak.outline):
                is_core |= (apex - _CORE * front - 2 <= t) & (t <= apex + _CORE * back + 2)
            is_tall = peak.curve > 20 * noise
            spacing[is_tall] = np.maximum(spacing[is_tall], is_tall.sum() / 2)
        scale = max(float(widths.min()) / 5, 1.0)
        is_turn = _turns(
            rest, scale, noise, is_core, np.sum([peak.curve for peak in peaks], axis=0)
        )
        spacing[is_turn] = max(scale / 2, 1.5)
        counted = np.cumsum(1 / spacing)
        knots = np.interp(np.linspace(counted[0], counted[-1], int(counted[-1]) + 2), counted, t)
        padded = np.r_[[0.0] * 3, knots, [t[-1]] * 3]
        bends = BSpline(padded, np.eye(len(knots) + 2), 3)(knots, 2)
        is_free = binary_dilation(is_turn[knots.round().astype(int)])
        bends *= np.where(is_free, 1e-6, 1.0)[:, None]
        is_bare = ~is_core[knots.round().astype(int)] & ~is_free
        basis = sparse.csr_array(BSpline.design_matrix(t, padded, 3))
        return cls(basis, sparse.csr_array(bends), is_core, is_bare)

    def stiffened(self, rest: Floats, weights: Floats, under: float) -> "Spline":
        """Return the spline with costs by how much it bends between the peaks.

        Under them, the costs are `under` times as high.
        """
        reach = len(rest) / self.basis.shape[1]
        # The first stiffness hardly binds, and the greatest keeps the equations solvable.
        stiffness, most = 1e-4 * reach**2 * weights.max(), 1e3 * reach**2.5 * weights.max()
        weights = np.where(self.is_core, 1e-4, 1) * weights
        for _ in range(6):
            coefficients = self._replace(bends=self.bends * stiffness)._solved(rest, weights)
            shown = (self.bends @ coefficients)[self.is_bare]
            stiffness = 1 / max(float(np.linalg.norm(shown)) / max(len(shown), 1) ** 0.5, 1 / most)
        each = stiffness * np.where(self.is_bare, 1, under)
        return self._replace(bends=sparse.csr_array(self.bends.multiply(each[:, None])))

    def fitted(self, rest: Floats, weights: Floats) -> Floats:
        return self.basis @ self._solved(rest, weights)

    def _solved(self, rest: Floats, weights: Floats) -> Floats:
        weighted = sparse.csr_array(self.basis.multiply(weights[:, None]))
        matrix = weighted.T @ weighted + self.bends.T @ self.bends
        bands = np.array([np.r_[matrix.diagonal(k), np.zeros(k)] for k in range(4)])
        bands[0] *= 1 + 1e-13
        return solveh_banded(bands, weighted.T @ (weights * rest), lower=True)

    def within(self, window: slice, weights: Floats) -> Floats:
        """Return orthonormal columns for the weighted baselines of a window, above their costs."""
        basis = self.basis[window]
        first, last = basis.indices.min(), basis.indices.max()
        bends = self.bends[first : last - 1].toarray()[:, first : last + 1]
        return np.linalg.qr(np.r_[basis.toarray()[:, first : last + 1] * weights[:, None], bends])[
            0
        ]


def bridged(signal: Floats, peaks: Sequence[Pick], is_dip: Flags) -> Floats:
    """Return the signal with straight lines in place of these peaks and dips."""
    t, bridge = np.arange(len(signal)), signal.copy()
    cores = [(one.apex - 2.5 * one.front < t) & (t < one.apex + 3 * one.back) for one in peaks]
    is_dip = binary_propagation(is_dip, mask=np.any([is_dip, *cores], axis=0))
    for k, is_gone in enumerate([is_dip, *cores]):
        if not is_gone.all():
            line = np.interp(t, t[~is_gone], bridge[~is_gone])
            bridge = np.minimum(bridge, line) if k else np.maximum(bridge, line)
    return bridge


def flow_through(baseline: Floats, noise: float) -> Floats:
    """Return the tail of a plateau that rises at once and dies away, as unbound material does.

    It is too broad to be fitted as a peak. A gradient rises slowly, or falls in a line.
    """
    tail, top = np.zeros(len(baseline)), int(baseline[: 3 * len(baseline) // 4].argmax())
    before, end = baseline[: top + 1] - baseline[: top + 1].min(), top + baseline[top:].argmin()
    after = (baseline[top : end + 1] - max(baseline[end], baseline[top] - before[-1])).clip(0)
    rising = ((before > 0.1 * before[-1]) & (before < 0.9 * before[-1])).sum()
    if min(before[-1], after[0]) > max(before[-1] / 2, 100 * noise) and rising < len(tail) / 16:
        falling = after[int((after < after[0] / 2).argmax()) :]
        if falling[len(falling) // 2] < falling[0] / 4:
            start = int((after < 0.9 * after[0]).argmax())
            tail[top + start : end + 1] = after[start:]
    return tail


def _turns(rest: Floats, scale: float, noise: float, is_core: Flags, peaks: Floats) -> Flags:
    """Flag steps, corners and dips: short stretches that bend far more than their surroundings."""
    bend = np.abs(curvature(rest, scale))
    bend[is_core] = 2 * bend.max()  # a tail bends ever less from here on, and so is no turn
    least = _TURNS * 0.46 * noise / scale**0.5
    tops, properties = find_peaks(bend, prominence=least, width=(0, 20 * scale))
    misfit = maximum_filter1d(peaks, int(12 * scale)) / 100
    is_turn = np.zeros(len(rest), dtype=bool)
    for top, prominence, width in zip(
        tops, properties["prominences"], properties["widths"], strict=True
    ):
        if prominence > max(bend[top] / 2, misfit[top]) and not is_core[top]:
            is_turn[max(int(top - 2 * width), 0) : int(top + 2 * width) + 1] = True
    return is_turn & ~is_core
