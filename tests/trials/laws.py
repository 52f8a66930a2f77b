"""Priors as maps of a standard normal, and the noise of one reading given its predictor."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from tests.trials.case import namespace

MISSING = -999.0


@dataclass(frozen=True)
class Marginals:
    """Independent parameters, each "normal", "lognormal" or "uniform"."""

    kinds: tuple[str, ...]
    centres: np.ndarray
    spreads: np.ndarray  # an sd, the sd of the logarithm, or a half-width

    def theta(self, latent):
        maps = {
            "normal": lambda z, centre, spread: centre + spread * z,
            "lognormal": lambda z, centre, spread: centre * jnp.exp(spread * z),
            "uniform": lambda z, centre, spread: centre + spread * special.erf(z / 2**0.5),
        }
        parts = zip(self.kinds, latent, self.centres, self.spreads)
        return jnp.stack([maps[kind](*rest) for kind, *rest in parts])

    def sample(self, key):
        return self.theta(jax.random.normal(key, (len(self.kinds),)))

    def log_prob(self, theta):
        def lognormal(x, centre, spread):
            logs = jnp.log(jnp.where(x > 0, x, 1))
            return jnp.where(x > 0, stats.norm.logpdf(logs, np.log(centre), spread) - logs, -np.inf)

        densities = {
            "normal": stats.norm.logpdf,
            "lognormal": lognormal,
            "uniform": lambda x, centre, half: stats.uniform.logpdf(x, centre - half, 2 * half),
        }
        parts = zip(self.kinds, theta, self.centres, self.spreads)
        return sum(densities[kind](*rest) for kind, *rest in parts)


def positive_prior(generator, centres, least, most):
    """Log-normal, or one time in four uniform, with relative spreads from `least` to `most`."""
    centres = np.asarray(centres, float)
    spreads = generator.uniform(least, most, len(centres))
    if generator.random() < 0.25:
        return Marginals(("uniform",) * len(centres), centres, centres * np.tanh(1.5 * spreads))
    return Marginals(("lognormal",) * len(centres), centres, spreads)


# Each law has `draw(key, predictor, design)`, `log_prob(reading, predictor, design)` for each
# reading, `in_numpy(generator, predictor, design)`, and `information(predictor, design)`, the
# Fisher information about the predictor.


@dataclass(frozen=True)
class Normal:
    sd: float
    is_smooth = True

    def draw(self, key, predictor, design):
        return predictor + self.sd * jax.random.normal(key, predictor.shape)

    def in_numpy(self, generator, predictor, design):
        return generator.normal(predictor, self.sd)

    def log_prob(self, reading, predictor, design):
        return stats.norm.logpdf(reading, predictor, self.sd)

    def information(self, predictor, design):
        return jnp.full(predictor.shape, self.sd**-2)


@dataclass(frozen=True)
class Student:
    sd: float
    degrees: int
    is_smooth = True

    def draw(self, key, predictor, design):
        noise = jax.random.normal(key, (1 + self.degrees, *predictor.shape))
        return predictor + self.sd * noise[0] / jnp.sqrt((noise[1:] ** 2).mean(axis=0))

    def in_numpy(self, generator, predictor, design):
        return predictor + self.sd * generator.standard_t(self.degrees, predictor.shape)

    def log_prob(self, reading, predictor, design):
        return stats.t.logpdf(reading, self.degrees, predictor, self.sd)

    def information(self, predictor, design):
        return jnp.full(predictor.shape, (self.degrees + 1) / (self.degrees + 3) / self.sd**2)


@dataclass(frozen=True)
class Bernoulli:
    is_smooth = False

    def draw(self, key, predictor, design):
        return jax.random.bernoulli(key, jax.nn.sigmoid(predictor)).astype(jnp.int32)

    def in_numpy(self, generator, predictor, design):
        return (generator.logistic(size=predictor.shape) < predictor).astype(np.int32)

    def log_prob(self, reading, predictor, design):
        return reading * predictor - jax.nn.softplus(predictor)

    def information(self, predictor, design):
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)


@dataclass(frozen=True)
class Poisson:
    is_smooth = False

    def draw(self, key, predictor, design):
        return jax.random.poisson(key, jnp.exp(predictor))

    def in_numpy(self, generator, predictor, design):
        return generator.poisson(np.exp(predictor))

    def log_prob(self, reading, predictor, design):
        return reading * predictor - jnp.exp(predictor) - special.gammaln(reading + 1.0)

    def information(self, predictor, design):
        return jnp.exp(predictor)


@dataclass(frozen=True)
class Censored:
    """Readings below `limit` are reported as `limit`."""

    sd: float
    limit: float
    is_smooth = False

    def draw(self, key, predictor, design):
        return jnp.maximum(Normal(self.sd).draw(key, predictor, design), self.limit)

    def in_numpy(self, generator, predictor, design):
        return np.maximum(generator.normal(predictor, self.sd), self.limit)

    def log_prob(self, reading, predictor, design):
        below = stats.norm.logcdf(self.limit, predictor, self.sd)
        return jnp.where(
            reading > self.limit, stats.norm.logpdf(reading, predictor, self.sd), below
        )

    def information(self, predictor, design):
        edge = jnp.clip((self.limit - predictor) / self.sd, -8, 8)
        height, below = stats.norm.pdf(edge), stats.norm.cdf(edge)
        return (1 - below + edge * height + height**2 / below) / self.sd**2


@dataclass(frozen=True)
class Dropout:
    """A reading is lost, and coded as MISSING, more often the later it is taken."""

    sd: float
    hazard: float
    is_smooth = False

    def _kept(self, design):
        return 0.95 * namespace(design).exp(-self.hazard * design)

    def draw(self, key, predictor, design):
        noise_key, loss_key = jax.random.split(key)
        is_kept = jax.random.bernoulli(loss_key, self._kept(design))
        return jnp.where(is_kept, Normal(self.sd).draw(noise_key, predictor, design), MISSING)

    def in_numpy(self, generator, predictor, design):
        return np.where(
            generator.random(predictor.shape) < self._kept(design),
            generator.normal(predictor, self.sd),
            MISSING,
        )

    def log_prob(self, reading, predictor, design):
        seen = jnp.log(self._kept(design)) + stats.norm.logpdf(reading, predictor, self.sd)
        return jnp.where(reading == MISSING, jnp.log1p(-self._kept(design)), seen)

    def information(self, predictor, design):
        return self._kept(design) / self.sd**2
