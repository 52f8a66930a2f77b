"""What a model costs and what it returns, read from its traces."""

import functools
from typing import Any, NamedTuple

import jax

from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.models.external import External, externals_in
from jaxdesign.models.model import Model

_NANOSECONDS_PER_OPERATION = 0.25
_EXTERNAL_NANOSECONDS = 2e5


class Profile(NamedTuple):
    """Times are guesses from the traces. They size default budgets, the same way in every run."""

    simulation_nanoseconds: float
    pair_nanoseconds: float  # for one more pair in a table of data by theta
    data_size: int
    summary_size: int
    external: bool
    uses_key: bool
    theta_nanoseconds: float  # for one more theta in that table, apart from its pairs
    has_loops: bool  # whose length depends on the draw, as an adaptive solver's does
    is_discrete: bool  # some of the data are integers
    externals: tuple[External, ...]


@functools.lru_cache(maxsize=64)
def _profile(layout: Any, shapes: tuple[Any, ...]) -> Profile:
    model, theta, design = jax.tree.unflatten(layout, shapes)
    arguments = (model, keys.PILOT, theta, design)
    traced = tracing.operations(Model.draw_data, *arguments)
    data = jax.eval_shape(Model.draw_data, *arguments)
    external = any("callback" in name and "debug" not in name for name, _ in traced)
    pair, per_theta, likelihood = 0.0, 0.0, []
    if model.log_likelihood is not None:
        # Only work on both axes of the table has a size that both primes divide.
        table = jax.vmap(jax.vmap(Model.log_prob, (None, 0, None, None)), (None, None, 0, None))
        rows = [
            jax.tree.map(lambda x, n=n: jax.ShapeDtypeStruct((n, *x.shape), x.dtype), tree)
            for n, tree in ((37, data), (41, theta))
        ]
        both = [
            op for op in tracing.operations(table, model, *rows, design) if op[1] % (37 * 41) == 0
        ]
        pair = 0.7 + 0.05 * tracing.cost(both) / (37 * 41)
        likelihood = tracing.operations(Model.log_prob, model, data, theta, design)
        per_theta = _NANOSECONDS_PER_OPERATION * tracing.cost(likelihood) + 8 * trees.size(theta)
    own = _NANOSECONDS_PER_OPERATION * tracing.cost(traced) + 8 * trees.size(theta) + 20
    return Profile(
        simulation_nanoseconds=own + (_EXTERNAL_NANOSECONDS if external else 0),
        pair_nanoseconds=pair,
        data_size=trees.size(data),
        summary_size=trees.size(jax.eval_shape(Model.summarise, model, data)),
        external=external,
        uses_key=tracing.arguments_needed(Model.draw_data, *arguments)[1],
        theta_nanoseconds=per_theta,
        has_loops=any(name == "while" for name, _ in traced + likelihood),
        externals=tuple(externals_in(jax.make_jaxpr(Model.draw_data)(*arguments)))
        if external
        else (),
        is_discrete=any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(data)),
    )


def profile_of(model: Model, design: PyTree) -> Profile:
    leaves, layout = jax.tree.flatten((model, model.prior.template(), design))
    return _profile(layout, tuple(map(tracing.shape_of, leaves)))
