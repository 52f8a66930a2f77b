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

from jaxdesign.core import precision, tracing

_SCORES = np.linspace(-5.6, 5.6, 2049)
_MOST_VALUES = 10**6  # in the table of a discrete distribution
_TABLE_ERROR = 0.05  # of the log density, midway between two places in a table
_MOST_HALVINGS = 20  # of a cell, which is then too narrow for float32
_IN_A_GAP = -1e4  # stands for a log density of -inf, which cannot be interpolated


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


def _draw_quantiles(scores: Array, quantiles: Array, key: Array) -> Array:
    drawn = random.normal(key, quantiles.shape[:-1])
    return jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")(drawn, scores, quantiles)


def _quantiles_log_prob(quantiles: Array, logs: Array, x: Array) -> Array:
    def one(x: Array, places: Array, log_densities: Array) -> Array:
        found = jnp.interp(x, places, log_densities, left=-jnp.inf, right=-jnp.inf)
        return jnp.where(found > _IN_A_GAP / 2, found, -jnp.inf)

    return jnp.vectorize(one, signature="(),(n),(n)->()")(x, quantiles, logs)


def _continuous(given: Any, quantile: Any) -> Functions:
    """Cells are halved where the density is not what their ends suggest, as at a gap or a step."""
    from scipy.special import ndtr, ndtri

    def log_density(x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = given.logpdf(x)
        # A density may be infinite at an end.
        return np.where(logs == -np.inf, _IN_A_GAP, np.clip(logs, -80, 80))

    scores = _SCORES.reshape((-1,) + (1,) * np.ndim(quantile(0.5)))
    places = quantile(ndtr(scores))
    table = np.stack(np.broadcast_arrays(scores, places, log_density(places)))
    for _ in range(_MOST_HALVINGS):
        _, middles, expected = (table[:, 1:] + table[:, :-1]) / 2
        logs = log_density(middles)
        errors = np.where(np.diff(table[1], axis=0) > 0, np.abs(logs - expected), 0)
        if not (count := (errors > _TABLE_ERROR).sum(axis=0).max()):
            break
        cells = np.argsort(-errors, axis=0)[:count]
        low, high, middles, logs = (
            np.take_along_axis(x, cells, axis=0)
            for x in (table[0, :-1], table[0, 1:], middles, logs)
        )
        added = np.stack([np.clip(ndtri(given.cdf(middles)), low, high), middles, logs])
        table = np.concatenate([table, added], axis=1)
        table = np.take_along_axis(table, np.lexsort(table[:2], axis=0)[None], axis=1)
    scores, places, logs = np.moveaxis(table, 1, -1)
    return Partial(_draw_quantiles, scores, places), Partial(_quantiles_log_prob, places, logs)


def _draw_listed(values: Array, logs: Array, key: Array) -> Array:
    totals = jnp.cumsum(jnp.exp(logs), axis=-1)
    levels = random.uniform(key, (*logs.shape[:-1], 1)) * totals[..., -1:]
    picks = (totals[..., :-1] <= levels).sum(axis=-1, keepdims=True)
    return jnp.take_along_axis(jnp.asarray(values), picks, axis=-1)[..., 0]


def _listed_log_prob(values: Array, logs: Array, x: Array) -> Array:
    return jnp.where(jnp.asarray(x)[..., None] == values, logs, -jnp.inf).max(axis=-1)


def _listed(values: np.ndarray, logs: np.ndarray, loc: Any = 0) -> Functions:
    """A discrete distribution, with its values along the last axis."""
    values, logs = map(np.array, np.broadcast_arrays(values + np.expand_dims(loc, -1), logs))
    if (fractions := values[values % 1 != 0]).size:
        # Samplers step between whole numbers, and take any other parameter for a continuous one.
        raise ValueError(
            f"A discrete prior must take whole numbers, but this one takes {fractions[0]:g}. Put "
            "the prior on the index of each value, as in stats.rv_discrete(values=([0, 1, 2], "
            "chances)), and look the value up in the model with jnp.array(values)[theta]."
        )
    values = values.astype(int)
    precision.check_whole("The prior", values)
    return Partial(_draw_listed, values, logs), Partial(_listed_log_prob, values, logs)


def _counts(given: Any, quantile: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values of a distribution on the whole numbers, and their log chances."""
    from scipy.special import ndtr

    along_first = (-1,) + (1,) * np.ndim(quantile(0.5))
    ends = quantile(ndtr(_SCORES[[0, -1]]).reshape(along_first))
    if np.ptp(ends) > _MOST_VALUES:
        raise ValueError("This discrete prior has too many values. Write it with jd.Prior.")
    values = np.arange(ends.min(), ends.max() + 1)
    return values, np.moveaxis(given.logpmf(values.reshape(along_first)), 0, -1)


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
    import scipy.stats

    family = given.dist
    own = (family.shapes or "").replace(",", " ").split()
    values = {"loc": 0, "scale": 1, **dict(zip([*own, "loc", "scale"], given.args)), **given.kwds}
    # A user's own distribution may have any name.
    if family.name in _FAMILIES and type(family) is type(getattr(scipy.stats, family.name)):
        return _family(family.name, *(values[name] for name in ["loc", "scale", *own]))
    if hasattr(family, "xk"):
        return _listed(family.xk[family.pk > 0], np.log(family.pk[family.pk > 0]), values["loc"])
    if hasattr(family, "logpmf"):
        unshifted = family(*(values[name] for name in own))
        return _listed(*_counts(unshifted, unshifted.ppf), values["loc"])
    return _continuous(given, given.ppf)


def _new_style(given: Any) -> Functions:
    if type(given).__name__ in _NEW_STYLE:
        name, placement = _NEW_STYLE[type(given).__name__]
        return _family(name, *placement(given))
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    return _listed(*_counts(given, given.icdf)) if is_discrete else _continuous(given, given.icdf)


def translate(given: Any, name: str) -> Functions:
    """`sample` and `log_prob` for `Prior`. `name` is for messages."""
    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        if given.cov_object.rank < given.dim:
            raise ValueError(f"The {name} has a singular covariance. {tracing.SINGULAR_REMEDY}")
        parameters = np.asarray(given.mean, float), np.linalg.cholesky(given.cov)
        return Partial(_draw_normals, *parameters), Partial(_normals_log_prob, *parameters)
    if kind == "dirichlet_frozen":
        alpha = np.asarray(given.alpha, float)
        return Partial(_draw_shares, alpha), Partial(_shares_log_prob, alpha)
    if kind in ("rv_sample", "rv_histogram"):  # which have no parameters to wait for
        given = given()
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
