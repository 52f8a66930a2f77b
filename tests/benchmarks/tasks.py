"""The adaptive tasks of the literature. Each states theta in free coordinates, for its scorer."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jspecial
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxdesign as jd
from tests import exact


def chance_correct(slope, threshold, stimulus):
    return 0.5 + 0.46 * special.expit(slope * (stimulus - threshold))


class Grid:
    """The psychometric task on 20,000 thetas."""

    def __init__(self):
        slopes, thresholds = ((np.arange(n) + 0.5) / n for n in (50, 400))
        self.slopes, self.thresholds = map(np.ravel, np.meshgrid(10 * slopes, 66 * thresholds - 20))
        self.stimuli = np.linspace(-26, 52, 120)
        self.chances = chance_correct(self.slopes, self.thresholds, self.stimuli[:, None])
        self.entropies = special.entr(self.chances) + special.entr(1 - self.chances)
        self.prior = np.full(len(self.slopes), 1 / len(self.slopes))

    def gains(self, shares):
        chances = self.chances @ shares
        return special.entr(chances) + special.entr(1 - chances) - self.entropies @ shares

    def updated(self, shares, column, is_correct):
        shares = shares * (self.chances[column] if is_correct else 1 - self.chances[column])
        return shares / shares.sum()


class Sources:
    """Foster et al. (2021)."""

    name, num_rounds, record = "source location", 30, 18.56

    def problem(self):
        return jd.examples.source_location(1)

    def free(self, thetas):
        return thetas.reshape(-1, 4)

    def draw(self, generator, count):
        return generator.normal(size=(count, 4))

    def log_prior(self, points):
        return stats.norm.logpdf(points).sum(axis=1)

    def measure(self, generator, truth, design):
        return generator.normal(exact.log_intensity(truth.reshape(1, 2, 2), design)[0], 0.5)

    def log_likelihood(self, datum, points, design):
        means = exact.log_intensity(points.reshape(-1, 2, 2), design)[:, 0]
        return stats.norm.logpdf(datum[0], means, 0.5)


class Baskets:
    """Constant elasticity of substitution (Foster et al. 2020). The datum is kept as its logit."""

    name, num_rounds, record = "CES", 10, 15.77
    limit = special.logit(1 - 2.0**-22)

    @staticmethod
    def _law(xp, rho, alpha, log_u, design):
        logs = xp.log(xp.maximum(design, 1e-30))
        # This form of the power mean stays accurate as rho nears zero.
        powers = xp.expm1(rho[..., None, None] * logs)
        total = xp.maximum((alpha[..., None, :] * powers).sum(axis=-1), 1e-7 - 1)
        worth = xp.exp(xp.log1p(total) / rho[..., None])
        distance = xp.sqrt(((design[0] - design[1]) ** 2).sum())
        u = xp.exp(log_u)
        return u * (worth[..., 0] - worth[..., 1]), 0.005 * u * (1 + distance)

    def _censored(self, xp, norm, datum, mean, sd):
        tail = norm.logcdf((xp.sign(datum) * mean - self.limit) / sd)
        return xp.where(xp.abs(datum) > self.limit - 1e-4, tail, norm.logpdf(datum, mean, sd))

    def problem(self):
        def law(theta, design):
            return self._law(jnp, theta["rho"], theta["alpha"], theta["log_u"], design)

        def simulate(key, theta, design):
            mean, sd = law(theta, design)
            return jnp.clip(mean + sd * jax.random.normal(key), -self.limit, self.limit)

        def log_likelihood(datum, theta, design):
            return self._censored(jnp, jstats.norm, datum, *law(theta, design))

        prior = {
            "rho": stats.uniform(),
            "alpha": stats.dirichlet([1, 1, 1]),
            "log_u": stats.norm(1, 3),
        }
        return jd.Problem(jd.Model(prior, simulate, log_likelihood), jd.spaces.Box(0, 100, (2, 3)))

    def free(self, thetas):
        alpha, rho = (np.clip(thetas[name], 1e-9, 1 - 1e-9) for name in ("alpha", "rho"))
        return np.column_stack(
            [special.logit(rho), np.log(alpha[:, :2] / alpha[:, 2:]), thetas["log_u"]]
        )

    def _natural(self, points):
        alpha = special.softmax(np.column_stack([points[:, 1:3], np.zeros(len(points))]), axis=1)
        return special.expit(points[:, 0]), alpha, points[:, 3]

    def draw(self, generator, count):
        rho, alpha = generator.random(count), generator.dirichlet([1, 1, 1], count)
        return self.free({"rho": rho, "alpha": alpha, "log_u": generator.normal(1, 3, count)})

    def log_prior(self, points):
        _, alpha, log_u = self._natural(points)
        simplex = np.log(2 * alpha.prod(axis=1) + 1e-300)
        return stats.logistic.logpdf(points[:, 0]) + simplex + stats.norm.logpdf(log_u, 1, 3)

    def measure(self, generator, truth, design):
        mean, sd = self._law(np, *self._natural(truth[None]), design.astype(float))
        return np.clip(generator.normal(mean, sd)[0], -self.limit, self.limit)

    def log_likelihood(self, datum, points, design):
        with np.errstate(all="ignore"):
            law = self._law(np, *self._natural(points), design.astype(float))
            return self._censored(np, stats.norm, datum, *law)


class Discounting:
    """A sum now, or 100 after a delay (Vincent 2016). The delay may be up to a million days."""

    name, num_rounds, record = "discounting", 20, 4.81

    @staticmethod
    def _chance(xp, ndtr, log_k, alpha, design):
        return 0.01 + 0.98 * ndtr((100 / (1 + xp.exp(log_k) * design[1]) - design[0]) / alpha)

    def problem(self):
        def chance(theta, design):
            return self._chance(jnp, jspecial.ndtr, theta["log_k"], theta["alpha"], design)

        model = jd.Model(
            {"log_k": stats.norm(-4.25, 1.5), "alpha": stats.halfnorm(scale=2)},
            lambda key, theta, design: jax.random.bernoulli(key, chance(theta, design)),
            lambda waits, theta, design: jstats.bernoulli.logpmf(waits, chance(theta, design)),
        )
        return jd.Problem(model, jd.spaces.Box(0, [100, 1e6]))

    def free(self, thetas):
        return np.column_stack([thetas["log_k"], np.log(thetas["alpha"] + 1e-12)])

    def draw(self, generator, count):
        alpha = np.abs(generator.normal(0, 2, count))
        return self.free({"log_k": generator.normal(-4.25, 1.5, count), "alpha": alpha})

    def log_prior(self, points):
        alpha = stats.halfnorm.logpdf(np.exp(np.minimum(points[:, 1], 50)), scale=2) + points[:, 1]
        return stats.norm.logpdf(points[:, 0], -4.25, 1.5) + alpha

    def _chances(self, points, design):
        with np.errstate(all="ignore"):
            return self._chance(np, special.ndtr, points[:, 0], np.exp(points[:, 1]), design)

    def measure(self, generator, truth, design):
        return generator.random() < self._chances(truth[None], design)[0]

    def log_likelihood(self, waits, points, design):
        return stats.bernoulli.logpmf(waits, self._chances(points, design))
