"""Reading other libraries' posterior draws, by their shape and without importing them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdesign.core import dimensions, frames, naming, trees
from jaxdesign.core.struct import Array, PyTree


def _of_frame(frame: Any, wanted: list[str]) -> tuple[dict[str, Any], Array | None]:
    """Its variables, and any weights that `Particles.to_frame` wrote."""
    columns, log_weights = frames.columns(frame), None
    name = "particle weight" if "particle weight" in columns else "weight"
    if name in columns and name not in wanted:
        # A parameter may be called weight too, but would not sum to one.
        is_ours = getattr(getattr(frame, "index", None), "name", None) == "particle"
        if is_ours or name != "weight" or abs(columns[name].sum() - 1) < 1e-3:
            with np.errstate(divide="ignore"):
                log_weights = np.log(columns.pop(name).astype(float))
    # Stan's own columns end in two underscores.
    variables = {name: x for name, x in columns.items() if not name.endswith("__")}
    if wanted and set(wanted) <= columns.keys():
        return columns, log_weights
    return naming.with_arrays(variables), log_weights


def read_draws(draws: Any, names: Any, chains: bool) -> tuple[PyTree, Array | None]:
    log_weights = None
    if hasattr(draws, "get_samples"):
        values, chains = draws.get_samples(), False
    elif dimensions.is_array(draws):  # whose coordinates are attributes too
        values = draws
    elif hasattr(draws, "posterior") or dimensions.is_dataset(draws):
        values = dict(getattr(draws, "posterior", draws).data_vars)
        if not any(map(dimensions.has_draws, values.values())):
            raise ValueError("The ArviZ object needs a posterior group with chain and draw axes.")
    elif hasattr(draws, "particles") and hasattr(draws, "weights"):
        with np.errstate(divide="ignore"):
            values, log_weights = draws.particles, np.log(np.asarray(draws.weights)).ravel()
    elif hasattr(draws, "columns"):
        values, log_weights = _of_frame(
            draws, [] if names is None else np.atleast_1d(names).tolist()
        )
    else:
        values = getattr(draws, "position", draws)
    if names is not None:
        wanted = [names] if isinstance(names, str) else list(names)
        available = list(values) if isinstance(values, Mapping) else []
        if missing := [name for name in wanted if name not in available]:
            raise ValueError(f"The draws have no variable {missing}; they have {available}.")
        values = values[names] if isinstance(names, str) else {n: values[n] for n in wanted}
    if any(map(dimensions.has_draws, jax.tree.leaves(values))):
        return values, log_weights  # which `Particles` reads by their dimensions
    values = trees.as_arrays("draws", values)
    if chains:
        values = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), values)
    return values, log_weights
