"""A learned likelihood for readings that are independent given theta.

One small network gives the chance of each bin for any reading, from theta and that reading's row
of the design. Bins suit counts, heavy tails, censoring and codes for missing values alike, and a
table of likelihoods is then one matrix product. Every reading teaches the same network, so a long
design costs no more training than a short one. Its gradient in the design serves for discrete data.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.core.warps import atoms_of, fit_views, fit_warp
from jaxdesign.estimators.fitted import training
from jaxdesign.estimators.likelihoods.base import LearnedLikelihood
from jaxdesign.estimators.structure import design_rows
from jaxdesign.estimators.terms import Trial
from jaxdesign.models.model import Model

_WIDTH = 48
_NUM_BINS = 48  # for the values that are not atoms
_READINGS_PER_STEP = 1024


def _bins(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The edges between bins; each bin's place and log width; whether it lies in the bulk."""
    atoms = atoms_of(values)
    bulk = values[~np.isin(values, atoms)]
    bulk = bulk if len(bulk) else values
    warp = fit_warp(bulk[None, :4096, None])
    places = warp.forward(bulk).astype(float)
    # Half by rank, which follows the mass, and half by distance, which resolves the tails.
    levels = (np.arange(_NUM_BINS) + 0.5) / _NUM_BINS
    ends = np.quantile(places, [0.0005, 0.9995])
    centres = warp.inverse((np.quantile(places, levels) + ends[0] + np.ptp(ends) * levels) / 2)
    if (values % 1 == 0).all():
        centres = centres.round()
    if len(np.unique(values)) == len(atoms):
        centres = atoms
    centres = np.unique(np.concatenate([centres, atoms]).astype(trees.real_dtype()))
    is_atom, gaps = np.isin(centres, atoms.astype(centres.dtype)), np.diff(centres)
    # An atom's bin holds little else.
    shares = np.select(
        [is_atom[:-1] & ~is_atom[1:], ~is_atom[:-1] & is_atom[1:]], [0.02, 0.98], 0.5
    )
    places = np.clip(warp.forward(centres), ends[0] - 1, ends[1] + 1)
    widths = np.gradient(places) if len(places) > 1 else np.ones(1)
    return centres[:-1] + shares * gaps, places, np.log(widths + 1e-6), ~is_atom


class Binned(LearnedLikelihood):
    _static = ("num_rows", "per_theta", "per_pair", "draws_per_step")
    is_smooth_in_data = False

    def __init__(
        self, readings: np.ndarray, thetas: np.ndarray, rows: np.ndarray, num_rows: int
    ) -> None:
        """The arguments are pilot samples: of readings, of flat thetas, of rows of designs."""
        self.num_rows, count = num_rows, readings.shape[1]
        real = trees.real_dtype()
        self.edges, self.places, self.log_widths, self.is_bulk = (
            part.astype(real) for part in _bins(readings.ravel())
        )
        self.theta_warp, self.row_views = fit_warp(thetas[None]), fit_views(rows)
        generator, bins = keys.generator(keys.PILOT), len(self.places)

        def layer(inputs: int) -> np.ndarray:
            return generator.normal(size=(inputs, _WIDTH)) / (inputs + 1) ** 0.5

        network = {
            "theta": layer(thetas.shape[1]),
            "row": layer(self.row_views.width),
            "bias": 0.5 * generator.normal(size=_WIDTH),
            "position": np.zeros((count, _WIDTH)),
            "theta_factor": layer(thetas.shape[1] + 1),
            "row_factor": layer(self.row_views.width + 1),
            "second": layer(_WIDTH),
            "second_bias": np.zeros(_WIDTH),
            "out": np.zeros((_WIDTH, bins + 3)),
            "out_bias": np.zeros(bins + 3),
        }
        self.train_state = training.TrainState.of(network)
        self.per_theta = Cost(0, count * (300 + 6 * bins))
        self.per_pair = Cost(0, 1 + 0.03 * count * bins)
        self.draws_per_step = max(_READINGS_PER_STEP // count, training.DESIGNS_PER_STEP)

    @classmethod
    def build(cls, traits: Any) -> Self:
        pilot, num_rows = traits.pilot, traits.structure.num_rows
        designs = trees.rows_of(traits.problem.space.decode(traits.units))
        rows = trees.concatenate([design_rows(design, num_rows) for design in designs])
        return cls(pilot.worked(pilot.summaries), pilot.worked(pilot.flat_thetas), rows, num_rows)

    def setting(self, key: keys.Key, model: Model, design: PyTree) -> Array:
        rows = self.row_views.forward(design_rows(design, self.num_rows))
        return jnp.repeat(rows, len(self.train_state.network["position"]) // self.num_rows, axis=0)

    def read(self, model: Model, data: PyTree) -> Array:
        bins = (model.summarise(data)[:, None] > self.edges[None]).sum(axis=1)
        return jax.nn.one_hot(bins, len(self.places)).ravel()

    def _log_chances(self, network: Any, rows: Array, theta: PyTree) -> Array:
        """With axes (reading, bin)."""
        point = self.theta_warp.forward(trees.flatten(theta))
        first = point @ network["theta"] + network["bias"] + rows @ network["row"]
        # Products of theta and the design make a linear predictor exact.
        products = (point @ network["theta_factor"][1:] + network["theta_factor"][0]) * (
            rows @ network["row_factor"][1:] + network["row_factor"][0]
        )
        hidden = jax.nn.silu(first + network["position"] / 4) + products / 2
        hidden = hidden + jax.nn.silu(hidden @ network["second"] + network["second_bias"])
        out = hidden @ network["out"] / 2 + network["out_bias"]
        centre, log_precision, level, free = out[:, :1], out[:, 1:2], out[:, 2:3], out[:, 3:]
        # A normal curve carries the bulk, so that a sharp peak need not be learned bin by bin.
        white = (self.places - centre / 2) * jnp.exp(5 * jnp.tanh(log_precision / 5))
        curve = jnp.where(self.is_bulk > 0, self.log_widths - 15 * jnp.log1p(white**2 / 30), -1e4)
        logits = jnp.where(self.is_bulk > 0, jax.nn.log_softmax(curve) + level + free / 4, free)
        return jax.nn.log_softmax(logits)

    def log_prob(self, model: Model, setting: Array, seen: Array, theta: PyTree) -> Array:
        return seen @ self._log_chances(self.train_state.network, setting, theta).ravel()

    def loss(self, network: Any, trial: Trial) -> Array:
        rows = self.setting(keys.PILOT, trial.model, trial.design)

        def one(data: PyTree, theta: PyTree) -> Array:
            return self.read(trial.model, data) @ self._log_chances(network, rows, theta).ravel()

        logs = jax.vmap(one)(trial.data, trial.thetas)
        return -jnp.where(trees.finite_rows(trial.data), logs, 0).mean() / len(rows)
