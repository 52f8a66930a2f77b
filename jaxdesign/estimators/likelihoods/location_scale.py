"""The likelihood of a simulator whose noise only shifts and scales: a synthetic one (Wood 2010).

With its key fixed, such a simulator gives mean(theta) + scale(theta) * noise. The noise's law at a
design is read from repeats at one theta. The mean and scale at any other theta then take one
simulation, or a few if the scale changes, and have no Monte Carlo error of their own.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import gaussians, keys
from jaxdesign.core.batching import over_rows
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.likelihoods.base import Likelihood
from jaxdesign.estimators.structure import NoiseLaw, student_location_scale
from jaxdesign.models.model import Model

_SCALING_KEYS = 4  # two would do, were they never close
_LEAST_REPEATS, _MOST_REPEATS = 512, 4096
_REPEATS_PER_READING = 64  # for a full covariance


class _Noise(NamedTuple):
    design: PyTree
    subkeys: keys.Key
    draws: Array  # the standardised noise under each of those keys
    scale: Array  # zero for a reading that has no noise
    whitener: Array | None


class LocationScale(Likelihood):
    _static = ("law", "num_repeats", "per_design", "per_theta", "per_pair")
    calls_simulator = True
    suffix = " on a likelihood recovered from the simulator"

    def __init__(self, law: NoiseLaw, theta: PyTree, num_readings: int) -> None:
        self.law, self.theta = law, theta
        self.num_repeats, whitening = _LEAST_REPEATS, 0.0
        if law.is_correlated:
            self.num_repeats = min(
                _LEAST_REPEATS + _REPEATS_PER_READING * num_readings, _MOST_REPEATS
            )
            whitening = 0.1 * num_readings**2
        self.per_design = Cost(self.num_repeats, 0)
        self.per_theta = Cost(1 if law.is_additive else _SCALING_KEYS, 0)
        self.per_pair = Cost(0, 1 + num_readings * (0.3 if law.degrees is None else 2) + whitening)

    @classmethod
    def build(cls, traits: Any) -> Self:
        return cls(
            traits.structure.noise, traits.structure.typical_theta, traits.profile.summary_size
        )

    def read(self, model: Model, data: PyTree) -> Array:
        summary = model.summarise(data)
        return jnp.log(summary) if self.law.is_logarithmic else summary

    def setting(self, key: keys.Key, model: Model, design: PyTree) -> _Noise:
        subkeys = keys.derive(key, jnp.arange(self.num_repeats))
        rows = over_rows(
            lambda k: self.read(model, model.draw_data(k, self.theta, design)), subkeys
        )
        centre, scale = student_location_scale(rows, self.law.degrees)
        draws = (rows - centre) / jnp.where(scale > 0, scale, 1)
        whitener = None
        if self.law.is_correlated:
            ridge = jnp.diag(jnp.where(scale > 0, 1e-5, 1))
            correlation = draws.T @ draws / len(draws) + ridge
            whitener = gaussians.invert_lower(jnp.linalg.cholesky(correlation))
        count = int(self.per_theta.simulations)
        return _Noise(design, subkeys[:count], draws[:count], scale, whitener)

    def log_prob(self, model: Model, setting: _Noise, seen: Array, theta: PyTree) -> Array:
        def simulate(key: keys.Key) -> Array:
            return self.read(model, model.draw_data(key, theta, setting.design))

        if self.law.is_additive:
            scale = setting.scale
            mean = simulate(setting.subkeys[0]) - scale * setting.draws[0]
        else:
            rows, offsets = (
                jax.vmap(simulate)(setting.subkeys),
                setting.draws - setting.draws.mean(0),
            )
            scale = ((rows - rows.mean(0)) * offsets).sum(0) / ((offsets**2).sum(0) + 1e-20)
            mean = rows.mean(0) - scale * setting.draws.mean(0)
        is_noisy = scale != 0
        precision = jnp.where(is_noisy, 1 / jnp.where(is_noisy, scale, 1), 0)
        if setting.whitener is None:
            white = (seen - mean) * precision
        elif self.law.is_additive:  # two products, so that neither is made for each pair
            white = setting.whitener @ (seen * precision) - setting.whitener @ (mean * precision)
        else:
            white = setting.whitener @ ((seen - mean) * precision)
        log_scale = jnp.log(jnp.where(is_noisy, jnp.abs(scale), 1)).sum()
        if self.law.degrees is None:
            return -(white**2).sum() / 2 - log_scale
        return (
            -(self.law.degrees + 1) / 2 * jnp.log1p(white**2 / self.law.degrees).sum() - log_scale
        )
