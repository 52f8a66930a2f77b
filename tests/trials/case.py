"""What a family generates from a seed: a problem, a scorer, and a search for its best design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

MODES = ("likelihood", "simulator", "blackbox")
BELIEFS = ("prior", "posterior", "draws")
UTILITIES = ("gain", "fisher", "variance", "prediction", "assurance", "discrimination")


def namespace(*arrays):
    """The families' formulas serve JAX, and NumPy for a black box."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@dataclass(frozen=True)
class Statement:
    """A problem in the user's terms."""

    sample: Callable
    log_prob: Callable
    simulate: Callable
    log_likelihood: Callable
    in_numpy: Callable  # (generator, theta, design) -> data
    space: Callable[[], Any]
    about: Any = None
    utility: Callable | None = None  # of `jd.utilities`, if it is not the gain
    rival: "Statement | None" = None

    def model(self, mode):
        import jaxdesign as jd

        prior, simulate = jd.Prior(self.sample, self.log_prob), self.simulate
        if mode == "blackbox":
            key = jax.random.key(0)
            shapes = jax.eval_shape(
                lambda: simulate(key, self.sample(key), self.space().sample(key))
            )
            simulate = jd.external(self.in_numpy, np.zeros(shapes.shape, shapes.dtype))
        return jd.Model(prior, simulate, self.log_likelihood if mode == "likelihood" else None)

    def problem(self, mode, belief=None):
        import jaxdesign as jd

        model, utility = self.model(mode), jd.utilities.information_gain(self.about)
        if self.rival:
            model = jd.rivals([model, self.rival.model(mode)])
        if self.utility:
            utility = self.utility(jd.utilities)
        return jd.Problem(model, self.space(), utility, belief)


@dataclass(frozen=True)
class Pilot:
    """Earlier data. A chain over their posterior runs on a standard normal under the prior."""

    data: np.ndarray
    design: np.ndarray
    log_density: Callable
    latents: np.ndarray  # independent draws of the posterior
    theta: Callable  # of one latent

    def study(self):
        thetas = np.asarray(jax.vmap(self.theta)(self.latents))
        return Study(self.data, self.design, thetas.mean(axis=0), thetas.std(axis=0))

    def draws(self, generator):
        """Four thinned Metropolis chains, with their repeats and their autocorrelation."""
        count, size = int(log_uniform(generator, 500, 4000)) // 4, self.latents.shape[1]
        root = np.linalg.cholesky(np.atleast_2d(np.cov(self.latents.T))) * 2 / size**0.5
        thin = size * int(generator.integers(2, 6))

        def step(carry, noise):
            (here, height), (move, level) = carry, noise
            there = here + move @ root.T
            new = jax.vmap(self.log_density)(there)
            accepted = new - height > jnp.log(level)
            here = jnp.where(accepted[:, None], there, here)
            return (here, jnp.where(accepted, new, height)), here

        noise = generator.normal(size=(count * thin, 4, size)), generator.random((count * thin, 4))
        start = self.latents[:4], jax.vmap(self.log_density)(self.latents[:4])
        chains = np.swapaxes(jax.lax.scan(step, start, noise)[1][::thin], 0, 1)
        return np.asarray(jax.vmap(self.theta)(chains.reshape(-1, size)))


def after_pilot(generator, propose, log_likelihoods, size):
    """Data, their design, and resampled latents: of the first pilot that draws can resolve."""
    latents = generator.normal(size=(2**19, size))
    for attempt in range(24):
        data, design = propose(attempt)
        logs = np.nan_to_num(np.asarray(log_likelihoods(data, design, latents)), nan=-np.inf)
        shares = special.softmax(logs)
        if 1 / (shares @ shares) > 4000:
            picks = generator.choice(len(shares), 2**14, p=shares)
            return data, design, latents[picks], special.logsumexp(logs) - np.log(len(logs))
    raise ValueError("Every pilot was too sharp to score.")


@dataclass(frozen=True)
class Study:
    """Data, and their exact posterior's moments."""

    data: np.ndarray
    design: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Case:
    """Only `statement` touches the library. The other functions run in float64."""

    description: str
    num_parameters: int  # those of interest
    statement: Statement
    score: Callable[[np.ndarray], float]  # the expected utility of a design
    search: Callable[[], np.ndarray]  # the best design
    piloted: Callable[[np.random.Generator], tuple["Case", Pilot]] | None = None
    under: Callable[[str], "Case | None"] = lambda name: None  # another utility, if it has a scorer
    without_data: Callable[[], float] = float  # the utility of no experiment
    study: Callable[[np.random.Generator], Study] | None = None


@dataclass(frozen=True)
class Region:
    """A box of designs. The library is not told of `is_wide`: it must find the scale itself."""

    low: Any
    high: Any
    shape: tuple[int, ...]
    is_wide: bool = False
    is_ordered: bool = False

    def design(self, unit):
        unit = unit.reshape(self.shape)
        if self.is_ordered:
            unit = jnp.sort(unit)
        if self.is_wide:
            return self.low * (self.high / self.low) ** unit
        return self.low + (self.high - self.low) * unit

    def space(self):
        import jaxdesign as jd

        if self.is_ordered:
            return jd.spaces.Times(self.shape[0], self.low, self.high)
        return jd.spaces.Box(self.low, self.high, self.shape)

    def starts(self, count):
        return np.random.default_rng(0).random((count, int(np.prod(self.shape))))


def log_uniform(generator, low, high, size=None):
    return np.exp(generator.uniform(np.log(low), np.log(high), size))


def local_optima(criterion, region, starts):
    """The points of the unit cube that L-BFGS reaches on `criterion(design)`, best first.

    `starts` are such points, or their number.
    """
    loss = jax.jit(jax.value_and_grad(lambda unit: -criterion(region.design(unit))))
    starts = region.starts(starts) if isinstance(starts, int) else starts
    # L-BFGS would return its starts without a word.
    assert any(np.isfinite(loss(start)[1]).all() for start in starts), "the gradient is NaN"
    ends = [
        optimize.minimize(
            lambda unit: jax.device_get(loss(unit)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxiter": 100},
        )
        for start in starts
    ]
    ends.sort(key=lambda end: np.nan_to_num(end.fun, nan=np.inf))
    _, distinct = np.unique([round(float(end.fun), 4) for end in ends], return_index=True)
    return np.array([ends[index].x for index in sorted(distinct)])
