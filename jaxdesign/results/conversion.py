"""Results as xarray trees, in the groups that ArviZ expects. Both 0.x and 1.x read these."""

import warnings
from typing import Any

import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.version import __version__
from jaxdesign.particles import Particles
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.results.optimum import Result
from jaxdesign.results.samples import Samples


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


def _dataset(tree: PyTree, root: str, leading: tuple[str, ...]) -> Any:
    import xarray

    variables = {}
    for name, leaf in trees.named_leaves(tree, root).items():
        name = f"{name}_" if name in leading else name
        own = (f"{name}_dim_{axis}" for axis in range(np.ndim(leaf) - len(leading)))
        variables[name] = ((*leading, *own), np.asarray(leaf))
    dataset = xarray.Dataset(variables)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _weighted_groups(values: PyTree, log_weights: Array, root: str) -> dict[str, Any]:
    """ArviZ has no weights, so it gets a resample as two chains, beside the weighted sample."""
    shares = np.exp(log_weights - log_weights.max())
    count = max(len(shares) // 2, 4) * 2
    picks = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count * shares.sum())
    # Copies stay side by side, where ArviZ's ESS sees them as autocorrelation.
    shuffled = np.random.default_rng(0).permutation(len(shares))
    picks = picks[np.argsort(shuffled[picks], kind="stable")].reshape(2, -1)
    weighted = _dataset(values, root, ("particle",))
    return {
        "posterior": _dataset(trees.take(values, picks), root, ("chain", "draw")),
        "sample_stats": _dataset({"particle": picks}, root, ("chain", "draw")),
        "weighted_sample": weighted.assign_coords(log_weight=("particle", log_weights)),
    }


def _groups(result: Any) -> dict[str, Any]:
    draws = ("chain", "draw")
    if isinstance(result, Samples):
        rates = np.broadcast_to(result.chain_acceptance_rates[:, None], result.log_utility.shape)
        stats = {"lp": result.log_utility, "acceptance_rate": rates.astype(np.float32)}
        return {
            "posterior": _dataset(result.designs, "design", draws),
            "sample_stats": _dataset(stats, "", draws),
        }
    if isinstance(result, Evaluation):
        means = np.moveaxis(result.batch_means, -1, 0)[None]
        return {
            "posterior": _dataset({"utility": means}, "", draws),
            "constant_data": _dataset(result.design, "design", ()),
        }
    if isinstance(result, Result):
        groups = _weighted_groups(result.population, result.log_weights, "design")
        groups["constant_data"] = _dataset(result.design, "design", ())
    elif isinstance(result, Particles):
        groups = _weighted_groups(result.values, np.asarray(result.log_weights), "theta")
    else:
        return _groups(result.belief) if isinstance(result.belief, Particles) else {}
    if result.history:
        groups["history"] = _dataset(result.history, "", ("step",))
    return groups


def to_tree(result: Any) -> Any:
    import xarray

    groups = _groups(result)
    for dataset in groups.values():
        dataset.attrs.update(inference_library="jaxdesign", inference_library_version=__version__)
    return xarray.DataTree.from_dict(groups)


def to_arviz(result: Any) -> Any:
    tree, arviz = to_tree(result), _arviz()
    if not tree.children:
        raise ValueError(
            "The campaign has no observations yet, so there is no posterior to convert."
        )
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
