"""The divergence of the belief from the prior, which `relative_to="prior"` adds to a gain."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import gaussians, keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import fit_warp
from jaxdesign.estimators.terms import targets_of
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief
from jaxdesign.utilities.information import Information

_DRAWS = 2**16


@program()
def _targets(criterion: Information, model: Model, belief: Belief, key: keys.Key) -> Array:
    subkeys = keys.derive(key, jnp.arange(_DRAWS))
    return targets_of(criterion, model, subkeys, over_rows(belief.draw_theta, subkeys), None)


@program()
def _fitted_log_density(sample: Array, points: Array) -> Array:
    """Under one normal, unless a mixture clearly predicts the held-out half better."""
    train, held_out = sample[::2], sample[1::2]
    fits = [gaussians.fit(train, jnp.ones(len(train)), count, 40) for count in (1, 8)]
    single, rich = (jax.vmap(fit.log_prob)(jnp.concatenate([held_out, points])) for fit in fits)
    lead = (rich - single)[: len(held_out)].mean()
    return jnp.where(lead > 0.01, rich, single)[len(held_out) :]


def divergence(criterion: Information, model: Model, belief: Belief) -> tuple[float, float]:
    """Its value, from normal mixtures fitted to draws of each, and its standard error."""
    pairs = zip((belief, model.prior), keys.split(keys.PILOT, 2))
    samples = [_targets(criterion, model, source, key).astype(float) for source, key in pairs]
    whole = (samples[1] % 1 == 0).all(axis=0)
    generator = keys.generator(keys.PILOT)
    samples = [sample + whole * generator.random(sample.shape) for sample in samples]
    logs = []
    for sample in samples:
        warp = fit_warp(sample[None, :4096])
        own, points = (
            warp.forward(x).astype(trees.real_dtype()) for x in (sample, samples[0][1::2])
        )
        logs.append(_fitted_log_density(own, points) - warp.log_stretch(points))
    ratios = logs[0] - logs[1]
    return float(ratios.mean()), float(np.std(ratios) / len(ratios) ** 0.5)
