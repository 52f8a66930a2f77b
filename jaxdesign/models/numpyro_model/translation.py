"""Sites as theta and data, and the checks that the two mean what NumPyro means."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import tracing, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.models.numpyro_model.sites import (
    Program,
    Sites,
    Values,
    improper,
    masks_of,
    read_entries,
    reading,
    site_log_likelihood,
    site_log_prior,
)

_STANDARDISE = "Draw such a site standardised and transform it afterwards, or list it as observed."


class Translation:
    def __init__(self, program: Program, observed: str | Sequence[str], shapes: Values) -> None:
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
        data = {name: reading(sites[name]) for name in self.observed}
        return data[self.observed[0]] if self.is_single else data

    def _prior_terms(self, sites: Sites) -> Array:
        return sum(site_log_prior(sites[name]) for name in self.latent)  # type: ignore[return-value]

    def _data_terms(self, sites: Sites) -> Array:
        return sum(site_log_likelihood(sites[name]) for name in self.observed)  # type: ignore[return-value]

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

    def blank_unread(self, data: PyTree, theta: PyTree, design: PyTree) -> PyTree:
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
            return [read_entries(sites[name]) for name in self.observed]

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
                if not masks_of(site):
                    continue
                swapped = jnp.where(read_entries(site), site["value"], others[name]["value"])
                moved = self._data_terms(self._at(values | {name: swapped}, example))
                if np.isclose(moved, self._data_terms(sites), rtol=1e-5, equal_nan=True):
                    continue
                if name in self.latent:
                    raise improper(name)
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
        is_masked = any(masks_of(found[name]) for name in (*self.latent, *self.observed))
        return is_masked, tuple(n for n, site in found.items() if site["type"] == "deterministic")
