"""One law of scipy.stats, with no doubt about it."""

import copy
import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.ambiguity.declared import Declaration
from pyomo_dro.sets.scalar.ambiguity.wasserstein import WassersteinBall
from pyomo_dro.sets.scalar.worst_case.known_law import KnownLawFamily, Law

# Their densities are log-concave if no shape parameter is below 1.
_LOG_CONCAVE = ("norm", "logistic", "laplace", "gumbel_l", "gumbel_r", "gamma", "weibull_min")
_EXAMPLE = "stats.norm(100, 8) or stats.poisson(20)"


@dataclass(frozen=True)
class KnownLaw(Declaration):
    kind = "law"
    law: Any  # a name in scipy.stats; else the object that has the functions
    parameters: tuple[Any, ...]  # the shapes, loc and, if it is continuous, scale

    @classmethod
    def read(cls, law: Any) -> Declaration:
        """Return the declaration of a law.

        One of listed values becomes scenarios with probabilities.
        """
        from scipy import stats

        source: Any = law
        parameters: tuple[Any, ...] = ()
        if isinstance(law, stats.rv_continuous | stats.rv_discrete) and _is_complete(law):
            # Freezing would build a new instance, without what its own __init__ was given.
            source, parameters = copy.copy(law), (0.0,) if _is_discrete(law) else (0.0, 1.0)
        elif isinstance(getattr(law, "dist", None), stats.rv_continuous | stats.rv_discrete):
            source, parameters = law.dist, _parameters(law)
            name = law.dist.name
            source = name if type(getattr(stats, name, None)) is type(source) else source
        elif isinstance(law, type | stats.rv_continuous | stats.rv_discrete):
            name = getattr(law, "__name__", None) or getattr(law, "name", "")
            raise refusal("law", name, f"is not frozen; call it with its parameters, as {_EXAMPLE}")
        elif "_multivariate" in type(law).__module__:
            hint = "pass the law of one number, or use pyomo_dro.RandomVector"
            raise refusal("law", type(law).__name__, f"has several dimensions; {hint}")
        elif not all(hasattr(law, name) for name in ("cdf", "ccdf", "icdf", "support")):
            hint = f"pass one such as {_EXAMPLE}; or for draws, use AmbiguitySet.wasserstein"
            raise refusal("law", law, f"is no law of scipy.stats; {hint}")
        ends = _support(source, parameters)
        if hasattr(source, "xk"):
            return WassersteinBall.read(source.xk + parameters[-1], 0, None, source.pk)
        return cls(ends, source, parameters)

    def family(self) -> KnownLawFamily:
        family = KnownLawFamily(_functions(self.law, self.parameters, self.support))
        if not family.core[0] < family.core[1]:
            hint = "check its parameters, or for a point mass use mean and variance=0"
            raise refusal("law", str(self), f"has quantiles that are NaN or all equal; {hint}")
        return family

    def parts(self) -> dict[str, Any]:
        return super().parts() | ({} if self.parameters else {"law": _WithItsClass(self.law)})

    def __str__(self) -> str:
        return _name(self.law, self.parameters)


class _WithItsClass:
    """Pickles as the law itself. By itself, `stats.Normal(mu=3)` comes back as the standard one,
    since its `__new__` picks the class by the arguments, and pickle passes none."""

    class _Pickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if type(part).__name__ != "Normal" or not hasattr(part, "icdf"):
                return NotImplemented
            return partial(part.__class__, mu=part.mu, sigma=part.sigma), ()

    def __init__(self, law: Any) -> None:
        self._law = law

    def __reduce__(self) -> tuple[Any, ...]:
        self._Pickler(stored := io.BytesIO()).dump(self._law)
        return pickle.loads, (stored.getvalue(),)


def _is_complete(law: Any) -> bool:
    """Return whether a law has nothing to freeze, as a histogram or one with no shapes."""
    from scipy import stats

    return not law.numargs and type(getattr(stats, law.name, None)) is not type(law)


def _name(source: Any, parameters: tuple[Any, ...]) -> str:
    if not parameters:
        return " ".join(str(source).split())
    return f"{getattr(source, 'name', source)}({', '.join(map(str, parameters))})"


def _parameters(frozen: Any) -> tuple[Any, ...]:
    """Return all parameters of a law by position, so that equal laws compare equal."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    values = (
        np.asarray(given[name], float)
        for name in names[: -1 if _is_discrete(frozen.dist) else None]
    )
    return tuple(tuple(value.ravel().tolist()) if value.ndim else float(value) for value in values)


def _is_discrete(source: Any) -> bool:
    return any(c.__name__ in ("rv_discrete", "DiscreteDistribution") for c in type(source).__mro__)


def _resolved(source: Any) -> Any:
    from scipy import stats

    return getattr(stats, source) if isinstance(source, str) else source


def _support(source: Any, parameters: tuple[Any, ...]) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        start, end = _resolved(source).support(*parameters)
    if np.ndim(start) or np.ndim(end):
        hint = "pass numbers as its parameters, and make one set for each law"
        raise refusal("law", _name(source, parameters), f"is an array of laws; {hint}")
    if not start <= end:
        hint = "see that they are finite and allowed, and that a scale is above 0"
        raise refusal("law", _name(source, parameters), f"has parameters that give NaN; {hint}")
    return float(start), float(end)


def _functions(source: Any, parameters: tuple[Any, ...], support: tuple[float, float]) -> Law:
    law = _resolved(source)
    origin = (parameters or (0.0,))[-1] if _is_discrete(law) else None
    if not parameters:  # one of SciPy's newer objects
        is_normal = type(law).__name__ in ("Normal", "StandardNormal")
        moments = partial(_moments, law)
        return Law(law.cdf, law.ccdf, law.icdf, moments, support, origin, is_normal)
    if origin is not None:
        parameters = parameters[:-1]
        support = float(np.rint(support[0] - origin)), float(np.rint(support[1] - origin))

    def frozen(function: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda x: function(x, *parameters)

    is_log_concave = source in _LOG_CONCAVE and min(parameters[:-2], default=1) >= 1
    moments = partial(law.stats, *parameters)
    cdf, sf, ppf = map(frozen, (law.cdf, law.sf, law.ppf))
    return Law(cdf, sf, ppf, moments, support, origin, is_log_concave)


def _moments(law: Any) -> tuple[Any, Any]:
    return law.mean(), law.variance()
