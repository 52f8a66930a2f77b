"""Running a NumPyro function, and reading its sample sites."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import frames, precision, tracing, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.models import masks
from jaxdesign.models.prior import log_prob_in_support

Sites = dict[str, Any]
Values = dict[str, Array]
_NAME = "The NumPyro model"


def masks_of(site: Any) -> list[tuple[Any, int]]:
    return masks.masks_of(site["fn"])


def read_entries(site: Any) -> Array:
    return masks.read_entries(site["fn"], site["value"])


def reading(site: Any) -> Array:
    return masks.blanked(site["fn"], site["value"])


def _unmasked(distribution: Any) -> Any:
    from numpyro.distributions import MaskedDistribution

    is_masked = lambda node: isinstance(node, MaskedDistribution)  # noqa: E731
    bare = lambda node: _unmasked(node.base_dist) if is_masked(node) else node  # noqa: E731
    return jax.tree.map(bare, distribution, is_leaf=is_masked)


def site_log_likelihood(site: Any) -> Array:
    return log_prob_in_support(site["fn"], masks.made_feasible(site["fn"], site["value"]))


def site_log_prior(site: Any) -> Array:
    """The density that the site is drawn from, which a mask does not change."""
    return log_prob_in_support(
        _unmasked(site["fn"]) if masks_of(site) else site["fn"], site["value"]
    )


def _refuse_unsampleable(site: Any) -> None:
    from numpyro.distributions import ImproperUniform

    if site["type"] != "sample":
        return
    name = site["name"]
    if name.endswith("_unobserved") and masks_of(site):
        raise tracing.refusal(
            f"The site {name.removesuffix('_unobserved')!r} has an obs_mask, which cannot be "
            "simulated. Remove it: put NaN for missing entries in jd.Observed, or use "
            "numpyro.handlers.mask for readings that the design leaves out."
        )
    if any(isinstance(layer, ImproperUniform) for layer in masks.layers(site["fn"])):
        raise improper(name)


def improper(name: str) -> ValueError:
    return tracing.refusal(
        f"The site {name!r} has an improper prior, or one that is masked out. A design is judged "
        "on draws of the prior, so give it a proper one."
    )


class Program:
    """A NumPyro function, run with the values of some of its sample sites given."""

    def __init__(self, fn: Callable[..., Any], example: PyTree, by_keyword: bool) -> None:
        self.fn, self.example, self.by_keyword = fn, example, by_keyword

    def trace(self, key: Array, values: Values, design: PyTree) -> Sites:
        from numpyro import handlers

        checked = handlers.substitute(self.fn, substitute_fn=_refuse_unsampleable)
        tracer = handlers.trace(handlers.seed(handlers.substitute(checked, data=values), key))
        return tracer.get_trace(**design) if self.by_keyword else tracer.get_trace(design)

    def sites(self, key: Array, values: Values, design: PyTree) -> Sites:
        trace = self.trace(key, values, jax.tree.map(jnp.asarray, design))
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        for name, site in sites.items():
            if site["scale"] is not None:
                raise tracing.refusal(
                    f"The site {name!r} is scaled or subsampled, so it has no sampler. Remove that."
                )
            if site["is_observed"]:
                raise tracing.refusal(
                    f"The site {name!r} has fixed data or is a factor, so it cannot be simulated. "
                    "Let obs default to None, and pass earlier data to jd.posterior."
                )
        return sites

    def draw(self, design: PyTree) -> Values:
        sites = self.sites(jax.random.key(0), {}, design)
        return {name: site["value"] for name, site in sites.items()}


def program_of(fn: Callable[..., Any], design: PyTree) -> tuple[Program, Values]:
    """The first way of passing the design that the function accepts, and its sites' shapes."""
    examples = [frames.columns(design)] if frames.is_frame(design) else [design]
    if frames.is_frame(design):
        with contextlib.suppress(ValueError, TypeError):
            examples.insert(0, trees.as_array("design", design))
    programs = []
    for example in (trees.as_arrays("design", example) for example in examples):
        precision.check("The design", example)
        forms = [False]
        if isinstance(example, Mapping) and set(example) <= set(inspect.signature(fn).parameters):
            forms = [True, False] if len(example) > 1 else [False, True]
        programs += [Program(fn, example, by_keyword) for by_keyword in forms]
    errors = []
    for program in programs:
        try:
            return program, tracing.output_of(_NAME, program.draw, program.example)
        except (ValueError, TypeError) as error:
            errors.append(error)
    raise next((error for error in errors if "trial call" not in str(error)), errors[0])
