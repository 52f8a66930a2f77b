"""What a model returns and how it runs, read from its traces."""

import functools
from typing import Any, NamedTuple

import jax

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.models.defaults import Defaults
from jaxdesign.models.external import ExternalCall, external_calls
from jaxdesign.models.model import Model


class Profile(NamedTuple):
    data_size: int
    summary_size: int
    external: bool
    uses_key: bool
    has_loops: bool  # whose length depends on the draw, as an adaptive solver's does
    is_discrete: bool  # some of the data are integers
    factors_covariance: bool  # by Cholesky's method, which gives NaN for a singular one
    external_calls: tuple[ExternalCall, ...]
    defaults: Defaults


@functools.lru_cache(maxsize=64)
def _profile(layout: Any, shapes: tuple[Any, ...]) -> Profile:
    model, theta, design = jax.tree.unflatten(layout, shapes)
    arguments = (model, keys.PILOT, theta, design)
    simulation, data = jax.make_jaxpr(Model.draw_data, return_shape=True)(*arguments)
    traces = [simulation]
    if model.log_likelihood is not None:
        traces.append(jax.make_jaxpr(Model.log_prob)(model, data, theta, design))
    external = any("callback" in x and "debug" not in x for x in tracing.primitives(simulation))
    return Profile(
        data_size=trees.size(data),
        summary_size=trees.size(jax.eval_shape(Model.summarise, model, data)),
        external=external,
        uses_key=tracing.arguments_needed(Model.draw_data, *arguments)[1],
        has_loops=any("while" in tracing.primitives(traced) for traced in traces),
        is_discrete=any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(data)),
        factors_covariance=any("cholesky" in tracing.primitives(traced) for traced in traces),
        external_calls=tuple(external_calls(simulation)),
        defaults=Defaults(traces, external),
    )


def profile_of(model: Model, design: PyTree) -> Profile:
    leaves, layout = jax.tree.flatten((model, model.prior.template(), design))
    return _profile(layout, tuple(map(tracing.shape_of, leaves)))
