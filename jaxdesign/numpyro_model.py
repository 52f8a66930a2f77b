"""A NumPyro model function as a prior, a simulator and a likelihood."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import frames, precision, tracing, trees
from jaxdesign.core.errors import announce
from jaxdesign.core.protocols import Summary
from jaxdesign.core.struct import PyTree
from jaxdesign.model import Model
from jaxdesign.prior import Prior, log_prob_in_support

Sites = dict[str, Any]
Values = dict[str, Array]
_NAME = "The NumPyro model"
_STANDARDISE = "Draw such a site standardised and transform it afterwards, or list it as observed."


def _layers(distribution: Any) -> list[Any]:
    """A distribution, and those that it wraps."""
    base = getattr(distribution, "base_dist", None)
    return [distribution] if base is None else [distribution, *_layers(base)]


def _masks(site: Any) -> list[tuple[Any, int]]:
    from numpyro.distributions import MaskedDistribution

    layers = [x for x in _layers(site["fn"]) if isinstance(x, MaskedDistribution)]
    return [(layer._mask, layer.event_dim) for layer in layers]


def _is_read(site: Any) -> Array:
    """For each entry of a site's value, whether it counts in the density."""
    is_read = jnp.ones(jnp.shape(site["value"]), bool)
    for mask, event_rank in _masks(site):
        is_read = is_read & jnp.reshape(mask, jnp.shape(mask) + (1,) * event_rank)
    return is_read


def _reading(site: Any) -> Array:
    """NumPyro draws a masked entry all the same, and that draw would carry information."""
    value = site["value"]
    return jnp.where(_is_read(site), value, jnp.zeros_like(value)) if _masks(site) else value


def _unmasked(distribution: Any) -> Any:
    from numpyro.distributions import MaskedDistribution

    is_masked = lambda node: isinstance(node, MaskedDistribution)  # noqa: E731
    bare = lambda node: _unmasked(node.base_dist) if is_masked(node) else node  # noqa: E731
    return jax.tree.map(bare, distribution, is_leaf=is_masked)


def _log_likelihood(site: Any) -> Array:
    value = site["value"]
    if _masks(site):
        value = jnp.where(_is_read(site), value, site["fn"].support.feasible_like(value))
    return log_prob_in_support(site["fn"], value)


def _log_prior(site: Any) -> Array:
    """The density that the site is drawn from, which a mask does not change."""
    return log_prob_in_support(_unmasked(site["fn"]) if _masks(site) else site["fn"], site["value"])


def _refuse_unsampleable(site: Any) -> None:
    from numpyro.distributions import ImproperUniform

    if site["type"] != "sample":
        return
    name = site["name"]
    if name.endswith("_unobserved") and _masks(site):
        raise tracing.refusal(
            f"The site {name.removesuffix('_unobserved')!r} has an obs_mask, which cannot be "
            "simulated. Remove it: put NaN for missing entries in jd.Observed, or use "
            "numpyro.handlers.mask for readings that the design leaves out."
        )
    if any(isinstance(layer, ImproperUniform) for layer in _layers(site["fn"])):
        raise _improper(name)


def _improper(name: str) -> ValueError:
    return tracing.refusal(
        f"The site {name!r} has an improper prior, or one that is masked out. A design is judged "
        "on draws of the prior, so give it a proper one."
    )


class _Program:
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


def _program(fn: Callable[..., Any], design: PyTree) -> tuple[_Program, Values]:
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
        programs += [_Program(fn, example, by_keyword) for by_keyword in forms]
    errors = []
    for program in programs:
        try:
            return program, tracing.output_of(_NAME, program.draw, program.example)
        except (ValueError, TypeError) as error:
            errors.append(error)
    raise next((error for error in errors if "trial call" not in str(error)), errors[0])


class _Translation:
    def __init__(self, program: _Program, observed: str | Sequence[str], shapes: Values) -> None:
        self.program, self.is_single = program, isinstance(observed, str)
        self.observed = [observed] if isinstance(observed, str) else list(observed)
        self.latent = [name for name in shapes if name not in self.observed]
        if not self.observed or not set(self.observed) <= set(shapes) or not self.latent:
            raise ValueError(
                f"observed must name some, not all, of the sample sites {list(shapes)}."
            )

    def _at(self, values: Values, design: PyTree) -> Sites:
        return self.program.sites(jax.random.key(0), values, design)

    def _given(self, theta: PyTree, data: PyTree = None) -> Values:
        # Only latent sites: a stored deterministic site belongs to the design it was stored at.
        values = {name: theta[name] for name in self.latent}
        if data is None:
            return values
        return values | ({self.observed[0]: data} if self.is_single else dict(data))

    def _data(self, sites: Sites) -> PyTree:
        data = {name: _reading(sites[name]) for name in self.observed}
        return data[self.observed[0]] if self.is_single else data

    def _prior_terms(self, sites: Sites) -> Array:
        return sum(_log_prior(sites[name]) for name in self.latent)  # type: ignore[return-value]

    def _data_terms(self, sites: Sites) -> Array:
        return sum(_log_likelihood(sites[name]) for name in self.observed)  # type: ignore[return-value]

    def sample(self, key: Array) -> PyTree:
        sites = self.program.sites(key, {}, self.program.example)
        return {name: sites[name]["value"] for name in self.latent}

    def log_prob(self, theta: PyTree) -> Array:
        return self._prior_terms(self._at(self._given(theta), self.program.example))

    def simulate(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        if trees.describe(design) != trees.describe(self.program.example):
            self._check_other_shape(design)
        return self._data(self.program.sites(key, self._given(theta), design))

    def log_likelihood(self, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        return self._data_terms(self._at(self._given(theta, data), design))

    def blank_unread(self, data: PyTree, design: PyTree) -> PyTree:
        theta = self.sample(jax.random.key(0))
        return self._data(self._at(self._given(theta, data), design))

    def _check_other_shape(self, design: PyTree) -> None:
        example = self.program.example
        resized = jax.tree.map(lambda old, new: np.resize(old, new.shape), example, design)
        with jax.core.eval_context():
            here, there = (self._at({}, x) for x in (example, resized))
            shapes = [
                {n: jnp.shape(site["value"]) for n, site in sites.items() if n not in self.observed}
                for sites in (here, there)
            ]
            if shapes[0] == shapes[1]:
                theta = {name: here[name]["value"] for name in self.latent}
                moved = self._prior_terms(self._at(theta, resized))
                if np.isclose(moved, self._prior_terms(here), rtol=1e-5, equal_nan=True):
                    return
        raise tracing.refusal(
            f"The latent sites follow the design's shape: at the example they are {shapes[0]}, and "
            f"at a design with {trees.describe(design)} they are {shapes[1]} or have another "
            "prior. Give from_numpyro an example design of the shape that you will use."
        )

    def check(self, values: Values) -> None:
        """Refuse whatever would make the prior, the simulator and the likelihood disagree."""
        key, example = jax.random.key(0), self.program.example
        theta = {name: values[name] for name in self.latent}
        data = {name: values[name] for name in self.observed}

        def prior(key: Array, data: Values, design: PyTree, theta: Values) -> Array:
            return self._prior_terms(self.program.sites(key, theta | data, design))

        causes = ("random numbers drawn outside any site", "an observed site", "the design")
        needs = tracing.arguments_needed(prior, key, data, example, theta)
        for cause, is_needed in zip(causes, needs):
            if is_needed:
                raise ValueError(
                    f"The prior of some latent site depends on {cause}. {_STANDARDISE}"
                )

        def masks(theta: Values, data: Values, design: PyTree) -> list[Array]:
            sites = self._at(theta | data, design)
            return [_is_read(sites[name]) for name in self.observed]

        if tracing.depends_on_argument(masks, theta, data, example):
            raise ValueError(
                "The mask of an observed site depends on a latent site, so which readings exist "
                "would itself be data. Make that an observed site, and mask by its value."
            )

    def check_masked_entries(self) -> None:
        """A masked entry has no density, so nothing that has one may depend on it."""
        example = self.program.example
        with jax.core.eval_context():
            sites = self._at({}, example)
            others = self.program.sites(jax.random.key(1), {}, example)
            values = {name: site["value"] for name, site in sites.items()}
            for name, site in sites.items():
                if not _masks(site):
                    continue
                swapped = jnp.where(_is_read(site), site["value"], others[name]["value"])
                moved = self._data_terms(self._at(values | {name: swapped}, example))
                if np.isclose(moved, self._data_terms(sites), rtol=1e-5, equal_nan=True):
                    continue
                if name in self.latent:
                    raise _improper(name)
                raise ValueError(
                    f"Masked entries of {name!r} feed readings that are not masked. Draw them as a "
                    "latent site, standardised, or keep them out with jnp.where."
                )

    def has_likelihood(self, values: Values) -> bool:
        def likelihood(key: Array, values: Values, design: PyTree) -> Array:
            return self._data_terms(self.program.sites(key, values, design))

        key = jax.random.key(0)
        return not tracing.depends_on_argument(likelihood, key, values, self.program.example)

    def outline(self) -> tuple[bool, tuple[str, ...]]:
        """Whether any site is masked, and the names of the deterministic sites."""
        found: Sites = {}

        def record(design: PyTree) -> None:
            found.update(self.program.trace(jax.random.key(0), {}, design))

        jax.eval_shape(record, self.program.example)
        is_masked = any(_masks(found[name]) for name in (*self.latent, *self.observed))
        return is_masked, tuple(n for n, site in found.items() if site["type"] == "deterministic")


def from_numpyro(
    fn: Callable[..., Any],
    observed: str | Sequence[str],
    design: PyTree,
    *,
    summary: Summary | None = None,
) -> Model:
    """Make a `Model` of a NumPyro function by naming its observed sites.

    Theta is the dict of the other sample sites, whose prior must depend on neither the design nor
    the data. Masked readings carry no information, and are zero in simulated data.

    Args:
        fn: `fn(design)`, or a function whose arguments are the names in a dict design. Bind any
            further arguments with `functools.partial`.
        observed: A site's name, for data that are an array, or a list of names, for a dict.
        design: An example, with which the prior is traced. If the size of a latent site follows
            the design's, it must have the shape that you will use.
        summary: As for `Model`.
    """
    program, shapes = _program(fn, design)
    parts = _Translation(program, observed, shapes)
    is_masked, derived = parts.outline()
    parts.check(shapes)
    if is_masked:
        parts.check_masked_entries()
    has_likelihood = parts.has_likelihood(shapes)
    if not has_likelihood:
        announce(
            [
                "The NumPyro model draws random numbers outside any site, so it has no likelihood "
                "and is used as a simulator. Draw them with numpyro.sample to give it one."
            ]
        )
    prior = Prior(parts.sample, parts.log_prob)
    model = Model(prior, parts.simulate, parts.log_likelihood if has_likelihood else None, summary)
    return model.with_sites(derived, parts.blank_unread if is_masked else None)
