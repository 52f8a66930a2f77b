"""A NumPyro model function as a prior, a simulator and a likelihood."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxdesign.core import tracing, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.model import Model
from jaxdesign.prior import Prior, log_prob_in_support


def _sites(fn: Callable[..., Any], key: Array, values: dict[str, Array], design: Any) -> Any:
    from numpyro import handlers

    seeded = handlers.seed(handlers.substitute(fn, data=values), key)
    trace = handlers.trace(seeded).get_trace(design)
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _log_density(sites: Any, names: Sequence[str]) -> Array:
    def one(site: Any) -> Array:
        if site["scale"] is not None:
            raise ValueError(
                f"site {site['name']!r} is scaled or subsampled, so it has no sampler."
            )
        return log_prob_in_support(site["fn"], site["value"])

    return sum(one(sites[name]) for name in names)


def from_numpyro(
    fn: Callable[..., Any],
    observed: str | Sequence[str],
    design: PyTree,
    *,
    summary: Callable[[PyTree], Array] | None = None,
) -> Model:
    """Make a `Model` of a NumPyro function `fn(design)` by naming its observed sites.

    `design` is any example, with which the prior is traced; the prior must not depend on it.
    Theta is the dict of the other sample sites. The data are an array if `observed` is one name,
    and a dict if it is a list. Bind any further arguments of `fn` with `functools.partial`.
    """
    names = [observed] if isinstance(observed, str) else list(observed)
    example = trees.as_arrays("design", design)
    trace = functools.partial(_sites, fn)
    conditioned: list[str] = []

    def inspect(design: PyTree) -> dict[str, Array]:
        sites = trace(jax.random.key(0), {}, design)
        conditioned.extend(name for name, site in sites.items() if site["is_observed"])
        return {name: site["value"] for name, site in sites.items()}

    found = list(tracing.output_of("The NumPyro model", inspect, example))
    latent = [name for name in found if name not in names]
    if not names or not set(names) <= set(found) or not latent:
        raise ValueError(f"observed must name some, not all, of the sample sites {found}.")
    if conditioned:
        raise ValueError(
            f"The sites {conditioned} have fixed data or are factors, so they cannot be "
            "simulated. Let obs default to None, and pass earlier data to jd.posterior."
        )

    def sample(key: Array) -> PyTree:
        sites = trace(key, {}, jax.tree.map(jax.numpy.asarray, example))
        return {name: sites[name]["value"] for name in latent}

    def log_prob(theta: PyTree) -> Array:
        sites = trace(jax.random.key(0), theta, jax.tree.map(jax.numpy.asarray, example))
        return _log_density(sites, latent)

    def simulate(key: Array, theta: PyTree, design: PyTree) -> PyTree:
        sites = trace(key, theta, design)
        data = {name: sites[name]["value"] for name in names}
        return data[observed] if isinstance(observed, str) else data

    def log_likelihood(data: PyTree, theta: PyTree, design: PyTree) -> Array:
        values = {observed: data} if isinstance(observed, str) else data
        return _log_density(trace(jax.random.key(0), {**theta, **values}, design), names)

    def prior_at(design: PyTree) -> Array:
        return _log_density(trace(jax.random.key(0), {}, design), latent)

    if tracing.depends_on_argument(prior_at, example):
        raise ValueError(
            "The prior of some latent site depends on the design. Draw such a site standardised "
            "and apply the design to it afterwards, or list it among the observed sites."
        )
    return Model(Prior(sample, log_prob), simulate, log_likelihood, summary)
