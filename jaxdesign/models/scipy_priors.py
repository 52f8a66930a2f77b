"""SciPy's distributions as JAX functions.

The common families are written out. Any other with one variable, and any that SciPy has
transformed, is read from a table of its quantiles, which reaches 1e-8 into each tail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy import stats
from jax.tree_util import Partial

from jaxdesign.core import precision

_SCORES = np.linspace(-5.6, 5.6, 2049)
_MOST_VALUES = 10**6  # in the table of a discrete distribution


class _Family(NamedTuple):
    """At location 0 and scale 1. The family's own parameters come last."""

    draw: Callable[..., Array]  # (key, shape, ...)
    log_prob: Callable[..., Array]  # (x, ...)


def _positive(log_prob: Callable[..., Array]) -> Callable[..., Array]:
    return lambda x, *rest: jnp.where(x > 0, log_prob(jnp.where(x > 0, x, 1), *rest), -jnp.inf)


def _plain(draw: Callable[..., Array], log_prob: Callable[..., Array]) -> _Family:
    return _Family(lambda key, shape, *rest: draw(key, *rest, shape=shape), log_prob)


def _folded(family: _Family) -> _Family:
    return _Family(
        lambda key, shape: jnp.abs(family.draw(key, shape)),
        _positive(lambda x: family.log_prob(x) + np.log(2)),
    )


_NORMAL = _plain(random.normal, stats.norm.logpdf)
_CAUCHY = _plain(random.cauchy, stats.cauchy.logpdf)
_LOG_UNIFORM = _Family(
    lambda key, shape, a, b: a * (b / a) ** random.uniform(key, shape),
    lambda x, a, b: jnp.where((x >= a) & (x <= b), -jnp.log(x * jnp.log(b / a)), -jnp.inf),
)
_FAMILIES = {
    "norm": _NORMAL,
    "cauchy": _CAUCHY,
    "halfnorm": _folded(_NORMAL),
    "halfcauchy": _folded(_CAUCHY),
    "loguniform": _LOG_UNIFORM,
    "reciprocal": _LOG_UNIFORM,
    "uniform": _plain(random.uniform, stats.uniform.logpdf),
    "expon": _plain(random.exponential, stats.expon.logpdf),
    "laplace": _plain(random.laplace, stats.laplace.logpdf),
    "logistic": _plain(random.logistic, stats.logistic.logpdf),
    "t": _plain(random.t, stats.t.logpdf),
    "gamma": _plain(random.gamma, stats.gamma.logpdf),
    "chi2": _plain(random.chisquare, stats.chi2.logpdf),
    "beta": _plain(random.beta, stats.beta.logpdf),
    "pareto": _plain(random.pareto, stats.pareto.logpdf),
    "lognorm": _plain(
        random.lognormal, _positive(lambda x, s: stats.norm.logpdf(jnp.log(x), 0, s) - jnp.log(x))
    ),
    "invgamma": _Family(
        lambda key, shape, a: 1 / random.gamma(key, a, shape),
        _positive(lambda x, a: stats.gamma.logpdf(1 / x, a) - 2 * jnp.log(x)),
    ),
    "weibull_min": _Family(
        lambda key, shape, c: random.exponential(key, shape) ** (1 / c),
        _positive(lambda x, c: jnp.log(c) + (c - 1) * jnp.log(x) - x**c),
    ),
}
# The new-style classes that are one of those families, and their location and scale.
_NEW_STYLE: dict[str, tuple[str, Callable[[Any], tuple[Any, Any]]]] = {
    "Normal": ("norm", lambda given: (given.mu, given.sigma)),
    "StandardNormal": ("norm", lambda given: (0.0, 1.0)),
    "Uniform": ("uniform", lambda given: (given.a, given.b - given.a)),
    "Logistic": ("logistic", lambda given: (0.0, 1.0)),
}

Functions = tuple[Partial, Partial]  # sample and log_prob


def is_scipy(value: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def _draw_family(name: str, loc: Array, scale: Array, own: list[Array], key: Array) -> Array:
    return loc + scale * _FAMILIES[name].draw(key, loc.shape, *own)


def _family_log_prob(name: str, loc: Array, scale: Array, own: list[Array], x: Array) -> Array:
    return _FAMILIES[name].log_prob((x - loc) / scale, *own) - jnp.log(scale)


def _family(name: str, *parameters: Any) -> Functions:
    loc, scale, *own = (np.array(x, float) for x in np.broadcast_arrays(*parameters))
    return Partial(_draw_family, name, loc, scale, own), Partial(
        _family_log_prob, name, loc, scale, own
    )


def _draw_quantiles(quantiles: Array, key: Array) -> Array:
    scores = random.normal(key, quantiles.shape[:-1])
    return jnp.vectorize(lambda z, row: jnp.interp(z, _SCORES, row), signature="(),(n)->()")(
        scores, quantiles
    )


def _quantiles_log_prob(quantiles: Array, logs: Array, x: Array) -> Array:
    def one(x: Array, places: Array, log_densities: Array) -> Array:
        return jnp.interp(x, places, log_densities, left=-jnp.inf, right=-jnp.inf)

    return jnp.vectorize(one, signature="(),(n),(n)->()")(x, quantiles, logs)


def _draw_counts(first: Array, logs: Array, key: Array) -> Array:
    totals = jnp.cumsum(jnp.exp(logs), axis=-1)
    levels = random.uniform(key, (*logs.shape[:-1], 1)) * totals[..., -1:]
    return first + (totals <= levels).sum(axis=-1, dtype=first.dtype)


def _counts_log_prob(first: Array, logs: Array, x: Array) -> Array:
    places = jnp.asarray(x - first)[..., None] == jnp.arange(logs.shape[-1])
    return jnp.where(places, logs, -jnp.inf).max(axis=-1)


def _tabulated(quantile: Any, log_prob: Any, is_discrete: bool) -> Functions:
    from scipy.special import ndtr

    along_first = (-1,) + (1,) * np.ndim(quantile(0.5))
    quantiles = quantile(ndtr(_SCORES).reshape(along_first))
    if not is_discrete:
        logs = np.clip(log_prob(quantiles), -80, 80)  # a density may be infinite at an end
        quantiles, logs = (np.moveaxis(x, 0, -1) for x in (quantiles, logs))
        return Partial(_draw_quantiles, quantiles), Partial(_quantiles_log_prob, quantiles, logs)
    first, last = int(quantiles.min()), int(quantiles.max())
    if last - first > _MOST_VALUES:
        raise ValueError("This discrete prior has too many values. Write it with jd.Prior.")
    logs = np.moveaxis(log_prob(np.arange(first, last + 1).reshape(along_first)), 0, -1)
    start = np.array(first)
    return Partial(_draw_counts, start, logs), Partial(_counts_log_prob, start, logs)


def _draw_normals(mean: Array, root: Array, key: Array) -> Array:
    return mean + root @ random.normal(key, mean.shape)


def _normals_log_prob(mean: Array, root: Array, x: Array) -> Array:
    white = jax.scipy.linalg.solve_triangular(root, x - mean, lower=True)
    return stats.norm.logpdf(white) - jnp.log(jnp.diagonal(root))


def _draw_shares(alpha: Array, key: Array) -> Array:
    return random.dirichlet(key, alpha)


def _shares_log_prob(alpha: Array, x: Array) -> Array:
    return stats.dirichlet.logpdf(x[:-1], alpha)


def _frozen(given: Any) -> Functions:
    family = given.dist
    own = (family.shapes or "").replace(",", " ").split()
    values = {"loc": 0, "scale": 1, **dict(zip([*own, "loc", "scale"], given.args)), **given.kwds}
    if family.name in _FAMILIES:
        return _family(family.name, *(values[name] for name in ["loc", "scale", *own]))
    is_discrete = hasattr(family, "logpmf")
    return _tabulated(given.ppf, given.logpmf if is_discrete else given.logpdf, is_discrete)


def _new_style(given: Any) -> Functions:
    if type(given).__name__ in _NEW_STYLE:
        name, placement = _NEW_STYLE[type(given).__name__]
        return _family(name, *placement(given))
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    return _tabulated(given.icdf, given.logpmf if is_discrete else given.logpdf, is_discrete)


def translate(given: Any, name: str) -> Functions:
    """`sample` and `log_prob` for `Prior`. `name` is for messages."""
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        parameters = np.asarray(given.mean, float), np.linalg.cholesky(given.cov)
        return Partial(_draw_normals, *parameters), Partial(_normals_log_prob, *parameters)
    if kind == "dirichlet_frozen":
        alpha = np.asarray(given.alpha, float)
        return Partial(_draw_shares, alpha), Partial(_shares_log_prob, alpha)
    if hasattr(given, "icdf"):
        quantile, convert = given.icdf, _new_style
    elif hasattr(given, "dist") and hasattr(given, "ppf"):
        quantile, convert = given.ppf, _frozen
    else:
        raise TypeError(
            f"The {name} is SciPy's {kind}. Give it its parameters, as in stats.norm(0, 1). Of "
            "the multivariate families only multivariate_normal and dirichlet are known; write "
            "another with jd.Prior."
        )
    ends = quantile(0.01), quantile(0.99)
    if not np.isfinite(ends).all():
        raise ValueError(f"The {name} has parameters that SciPy rejects: its quantiles are NaN.")
    precision.check_range(f"The {name}", *ends)
    return convert(given)
