"""The scorer and the reference search for independent readings of a nonlinear predictor.

The gain is the mean divergence of the posterior from the prior. Each posterior is an importance
sample: quasi-random draws of the prior, and draws of a t distribution at the mode nearest the true
theta. The draws of the prior find the other modes. Knowing the truth is what makes this a scorer
and not a method.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special, stats

from tests.trials import curved_utilities
from tests.trials.case import Case, Pilot, Region, Statement, after_pilot, local_optima
from tests.trials.laws import Marginals

NUM_OUTCOMES = 8192
NUM_LOCAL = 64
NUM_RIVALS = 128
DEGREES = 5


def quasi_normal(count, dimension, seed):
    return special.ndtri(stats.qmc.Sobol(dimension, seed=seed).random(count))


@dataclass(frozen=True, eq=False)
class Readings:
    prior: Marginals
    predict: Callable[[Any, Any], Any]  # (theta, design) -> a predictor for each reading
    noise: Any
    region: Region
    num_nuisance: int = 0  # the last parameters
    num_prior_draws: int = 2048
    users_predict: Callable[[Any, Any], Any] | None = None  # if the library is given another form
    numpy_predict: Callable[[Any, Any], Any] | None = None  # if `predict` needs JAX
    pilot: Pilot | None = None
    log_evidence: float = 0.0  # of the pilot

    @property
    def dimension(self):
        return len(self.prior.kinds)

    @property
    def num_of_interest(self):
        return self.dimension - self.num_nuisance

    def case(self, description):
        predict = self.users_predict or self.predict

        def simulate(key, theta, design):
            return self.noise.draw(key, predict(theta, design), design)

        def log_likelihood(data, theta, design):
            return self.noise.log_prob(data, predict(theta, design), design).sum()

        about = list(range(self.num_of_interest)) if self.num_nuisance else None
        statement = Statement(
            self.prior.sample,
            self.prior.log_prob,
            simulate,
            log_likelihood,
            self._in_numpy,
            self.region.space,
            about,
        )
        piloted = functools.partial(self._piloted, description)
        case = Case(description, self.num_of_interest, statement, self.score, self.search, piloted)
        return replace(case, under=functools.partial(curved_utilities.under, self, case))

    def _in_numpy(self, generator, theta, design):
        predictor = (self.numpy_predict or self.predict)(theta.astype(float), design.astype(float))
        return self.noise.in_numpy(generator, predictor, design)

    def _piloted(self, description, generator):
        def propose(attempt):
            runs = max(int(generator.integers(1, self.dimension + 2)) - attempt // 2, 1)
            design = np.asarray(self.region.design(generator.random(self.region.shape)))
            design = design[np.sort(generator.permutation(len(design))[:runs])]
            theta = np.asarray(self.prior.theta(generator.normal(size=self.dimension)))
            return self._in_numpy(generator, theta, design), design

        def log_likelihoods(data, design, latents):
            return jax.lax.map(
                lambda x: self._log_likelihood(data, x, design), latents, batch_size=4096
            )

        data, design, latents, log_evidence = after_pilot(
            generator, propose, log_likelihoods, self.dimension
        )
        log_density = lambda x: self._log_likelihood(data, x, design) - x @ x / 2  # noqa: E731
        pilot = Pilot(data, design, log_density, latents, self.prior.theta)
        return replace(self, pilot=pilot, log_evidence=log_evidence).case(description), pilot

    def latents(self, count, seed):
        """Draws of the belief."""
        if self.pilot is None:
            return quasi_normal(count, self.dimension, seed)
        return np.resize(np.roll(self.pilot.latents, 8192 * seed, axis=0), (count, self.dimension))

    def _log_tilt(self, latent):
        """Of the belief's density against the prior's."""
        if self.pilot is None:
            return 0.0
        logs = self._log_likelihood(self.pilot.data, latent, self.pilot.design)
        return jnp.nan_to_num(logs, nan=-1e30) - self.log_evidence

    def predictor(self, latent, design):
        return self.predict(self.prior.theta(latent), design)

    def _log_likelihood(self, data, latent, design):
        return self.noise.log_prob(data, self.predictor(latent, design), design).sum()

    def information(self, latent, design):
        slopes = jax.jacfwd(self.predictor)(latent, design)
        weights = self.noise.information(self.predictor(latent, design), design)
        return slopes.T @ (weights[:, None] * slopes)

    def _precision(self, latent, design):
        known = 0 if self.pilot is None else self.information(latent, self.pilot.design)
        return jnp.eye(self.dimension) + known + self.information(latent, design)

    def posterior(self, key, data, truth, design, first=0):
        """Of the parameters from `first` on, given the rest.

        It gives latents, their weights, and the log of their likelihood over the evidence.
        """
        size = self.dimension - first

        def whole(free):
            return jnp.concatenate([truth[:first], free]) if first else free

        def log_likelihood(free):
            return jnp.nan_to_num(self._log_likelihood(data, whole(free), design), nan=-1e30)

        def log_posterior(free):
            return log_likelihood(free) + self._log_tilt(whole(free)) - free @ free / 2

        def precision(free):
            return self._precision(whole(free), design)[first:, first:]

        def climb(_, mode):
            step = jnp.linalg.solve(precision(mode), jax.jacfwd(log_posterior)(mode))
            tried = mode + jnp.array([0, 0.3, 1])[:, None] * step
            return tried[jnp.nanargmax(jax.vmap(log_posterior)(tried))]

        mode = jax.lax.fori_loop(0, 4, climb, truth[first:])
        root = jnp.linalg.cholesky(precision(mode))
        noise = jax.random.normal(key, (NUM_LOCAL, size + DEGREES))
        steps = noise[:, :size] / jnp.sqrt((noise[:, size:] ** 2).mean(axis=1, keepdims=True))
        local = mode + steps @ jnp.linalg.inv(root)
        broad = quasi_normal(256, size, seed=1) if first else self.latents(self.num_prior_draws, 1)
        # Apart, so that the prior's predictors are computed once for all the outcomes.
        logs = jnp.concatenate([jax.vmap(log_likelihood)(part) for part in (local, broad)])
        points = jnp.concatenate([local, broad])
        radii = (((points - mode) @ root) ** 2).sum(axis=1)
        log_local = (
            stats.multivariate_t(np.zeros(size), df=DEGREES).logpdf(np.zeros(size))
            + jnp.log(jnp.diag(root)).sum()
            - (DEGREES + size) / 2 * jnp.log1p(radii / DEGREES)
        )
        log_prior = jax.scipy.stats.norm.logpdf(points).sum(axis=1)
        tilt = jax.vmap(lambda free: jnp.asarray(self._log_tilt(whole(free))))
        tilts = jnp.concatenate([tilt(part) for part in (local, broad)])
        of_broad = np.log(len(broad)) + (0 if first else tilts)
        balance = tilts - jnp.logaddexp(np.log(NUM_LOCAL) + log_local - log_prior, of_broad)
        # Normalising the prior's weights too makes the divergence exactly zero for useless data.
        balance = jax.nn.log_softmax(balance)
        evidence = jax.nn.logsumexp(logs + balance)
        return points, jax.nn.softmax(logs + balance), logs - evidence

    def _divergence(self, *given):
        _, weights, log_ratios = self.posterior(*given)
        return weights @ log_ratios

    @functools.partial(jax.jit, static_argnums=(0, 2))
    def _gain(self, design, count):
        def one(row):
            key, truth = row
            data_key, local_key = jax.random.split(key)
            data = self.noise.draw(data_key, self.predictor(truth, design), design)
            gain = self._divergence(local_key, data, truth, design, 0)
            if self.num_nuisance:
                gain -= self._divergence(local_key, data, truth, design, self.num_of_interest)
            return gain

        rows = jax.random.split(jax.random.key(0), count), self.latents(count, 0)
        return jax.lax.map(one, rows, batch_size=128).mean()

    def score(self, design):
        return float(self._gain(jnp.asarray(design, float), NUM_OUTCOMES))

    def _laplace_gain(self, design):
        first = self.num_of_interest

        def one(latent):
            precision = self._precision(latent, design)
            known = jnp.linalg.slogdet(precision[first:, first:])[1] if self.num_nuisance else 0
            return (jnp.linalg.slogdet(precision)[1] - known) / 2

        return jax.vmap(one)(self.latents(128, 2)).mean()

    def _contrast(self, unit, key):
        """Its gradient is that of a contrastive bound whose draws are each other's rivals."""
        design, first = self.region.design(unit), self.num_of_interest
        latent_key, data_key = jax.random.split(key)
        latents = jax.random.normal(latent_key, (NUM_RIVALS, self.dimension))
        if self.pilot is not None:
            latents = jax.random.choice(latent_key, self.pilot.latents, (NUM_RIVALS,))
        predictors = jax.vmap(self.predictor, (0, None))(latents, design)
        data = jax.vmap(self.noise.draw, (0, 0, None))(
            jax.random.split(data_key, NUM_RIVALS), predictors, design
        )
        if not self.noise.is_smooth:
            data = jax.lax.stop_gradient(data)
        each = design[:, None, None] if design.shape == data.shape[1:] else None
        table = self.noise.log_prob(data.T[:, :, None], predictors.T[:, None], each).sum(axis=0)
        own = given = jnp.diagonal(table)
        if self.num_nuisance:

            def nuisances(seen, latent):
                others = latents[:32].at[:, :first].set(latent[:first])
                logs = jax.vmap(self._log_likelihood, (None, 0, None))(seen, others, design)
                return logs + jax.vmap(self._log_tilt)(others) - self._log_tilt(latent)

            given = jnp.logaddexp(own, jax.nn.logsumexp(jax.vmap(nuisances)(data, latents), axis=1))
        gains = given - jax.nn.logsumexp(table, axis=1)
        if self.noise.is_smooth:
            return gains.mean()
        return (gains + jax.lax.stop_gradient(gains - gains.mean()) * own).mean()

    @functools.partial(jax.jit, static_argnums=0)
    def _ascend(self, unit, rate):
        num_steps = 400
        adam = optax.adam(lambda step: rate * (1 - step / num_steps) ** 2)

        def step(carry, key):
            unit, moments = carry
            change, moments = adam.update(
                -jnp.nan_to_num(jax.grad(self._contrast)(unit, key)), moments
            )
            return (jnp.clip(unit + change, 0, 1), moments), None

        subkeys = jax.random.split(jax.random.key(1), num_steps)
        return jax.lax.scan(step, (unit, adam.init(unit)), subkeys)[0][0]

    def _regrouped(self, design):
        """An ascent strands a point whose reading is nearly always lost, so move it to others."""
        for place in reversed(range(len(design))):
            tried = [np.sort(np.append(np.delete(design, place), x)) for x in design]
            design = max(tried, key=lambda design: self._gain(design, 1024))
        return design

    def search(self):
        """The best scored of the Laplace approximation's optima and of stochastic ascents."""
        optima = local_optima(self._laplace_gain, self.region, 24)[:4]
        climbed = [self._ascend(unit, 0.02) for unit in optima[:3]]
        climbed += [self._ascend(unit, 0.06) for unit in self.region.starts(5)]
        designs = [self.region.design(unit) for unit in [*optima, *climbed]]
        designs.sort(key=lambda design: -self._gain(design, 1024))
        if not self.noise.is_smooth and len(self.region.shape) == 1:
            designs.insert(0, self._regrouped(np.asarray(designs[0])))
        return np.asarray(max(designs[:3], key=self.score))
