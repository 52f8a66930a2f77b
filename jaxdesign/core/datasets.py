"""Results as xarray trees, in the groups that ArviZ expects. Both 0.x and 1.x read these."""

import warnings
from typing import Any

import numpy as np

from jaxdesign.core import trees, weights
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.version import __version__

DRAWS = ("chain", "draw")


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def effective_size(draws: Array) -> np.ndarray:
    """Geyer's estimate for each coordinate of an array with axes (chain, draw, ...)."""
    columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    sizes = [float(_arviz().ess(column.astype(float), method="mean")) for column in columns]
    return np.reshape(sizes, draws.shape[2:])


def dataset(tree: PyTree, root: str, leading: tuple[str, ...]) -> Any:
    import xarray

    variables: dict[str, Any] = {}
    leaves = trees.named_leaves(tree, root)
    for name, leaf in leaves.items():
        if "/" in name or name in leading:
            taken = [*leading, *leaves, *variables]
            (name,) = trees.distinct_names([name.replace("/", "_")], taken)
        own = (f"{name}_dim_{axis}" for axis in range(np.ndim(leaf) - len(leading)))
        variables[name] = ((*leading, *own), np.asarray(leaf))
    found = xarray.Dataset(variables)
    return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()})


def weighted_groups(values: PyTree, log_weights: Array, root: str) -> dict[str, Any]:
    """ArviZ has no weights, so it gets a resample as two chains, beside the weighted sample."""
    shares = np.exp(log_weights - log_weights.max())
    count = max(len(shares) // 2, 4) * 2
    picks = weights.systematic(None, shares[None], count)[0]
    # Copies stay side by side, where ArviZ's ESS sees them as autocorrelation.
    shuffled = np.random.default_rng(0).permutation(len(shares))
    picks = picks[np.argsort(shuffled[picks], kind="stable")].reshape(2, -1)
    weighted = dataset(values, root, ("particle",))
    return {
        "posterior": dataset(trees.take(values, picks), root, DRAWS),
        "sample_stats": dataset({"particle": picks}, root, DRAWS),
        "weighted_sample": weighted.assign_coords(log_weight=("particle", log_weights)),
    }


def history_group(history: dict[str, Array] | None) -> dict[str, Any]:
    return {"history": dataset(history, "", ("step",))} if history else {}


def to_tree(groups: dict[str, Any]) -> Any:
    import xarray

    for group in groups.values():
        group.attrs.update(inference_library="jaxdesign", inference_library_version=__version__)
    return xarray.DataTree.from_dict(groups)


def to_arviz(groups: dict[str, Any]) -> Any:
    if not groups:
        raise ValueError(
            "The campaign has no observations yet, so there is no posterior to convert."
        )
    tree, arviz = to_tree(groups), _arviz()
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
