"""One blood sample after an oral dose of theophylline, as a simulator with no likelihood.

The results beside this file are the first three of subject 1 in R. Upton's study (Boeckmann,
Sheiner and Beal 1994). The prior and the assay's error are illustrative choices.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdesign as jd

DOSE = 4.02  # mg/kg
CENTRE, SPREAD = np.log([0.08, 1.5, 0.45]), np.array([0.5, 0.7, 0.3])


def simulate(key, theta, hours):
    elimination, absorption, volume = jnp.exp(theta)
    # This form stays accurate when the two rates are close.
    gap = jnp.abs(absorption - elimination) + 1e-6
    decay = jnp.exp(-jnp.minimum(absorption, elimination) * hours)
    mean = DOSE / volume * absorption * decay * -jnp.expm1(-gap * hours) / gap
    return mean + jnp.hypot(0.3, 0.1 * mean) * jax.random.normal(key)


prior = jd.Prior(
    lambda key: CENTRE + SPREAD * jax.random.normal(key, (3,)),
    lambda theta: jax.scipy.stats.norm.logpdf(theta, CENTRE, SPREAD),
)
names = {"design": "hours", "data": "concentration", "theta": ["log ke", "log ka", "log volume"]}
problem = jd.Problem(jd.Model(prior, simulate), jd.spaces.Box(1.5, 24), names=names)
