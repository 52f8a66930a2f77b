"""A posterior network that is trained in rounds, each nearer to the observed data.

Its posterior means and sds are ABC's summaries (Jiang et al. 2017). The means alone will not do: an
outbreak that dies out teaches nothing, so its mean is the prior's, which may lie just where that of
the data does. Each round draws from the prior, cut to where the last posterior lies (Deistler,
Gonçalves and Macke 2022). That leaves the posterior as it is, so nothing needs a weight.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.observations import Observations, observed_summaries
from jaxdesign.core import gaussians, keys, precision, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.estimators.fitted import network_fit
from jaxdesign.estimators.fitted.encoding import Examples, Inputs
from jaxdesign.estimators.fitted.network import PosteriorNetwork
from jaxdesign.likelihoods.arrangement import design_rows, likely_places
from jaxdesign.models.programs import in_blocks
from jaxdesign.samplers.abc import draws
from jaxdesign.samplers.abc.source import Source

_LEFT_OUT, _REGION_DRAWS = 2e-4, 2**15  # of a posterior's mass, by the next round's region
_CANDIDATES = 8  # thetas, for each that is simulated
_MOST_TRAINED = 2**15  # simulations, which are the nearest
_LEAST_WORKED = 16
_ROUGH = network_fit.AFRESH._replace(length=0.25)  # for a round that only aims the next


class Summaries(Struct):
    """Of a repeat of the observed experiments: how its posterior differs from theirs."""

    def __init__(self, observations: Observations) -> None:
        size = jax.eval_shape(observations.summaries).shape[0]
        self.places, self.settings = np.arange(size)[:, None], np.zeros((size, 1))
        if len(observations.groups) == 1 and not observations.missing:
            design, designs = observations.first_design, observations.groups[0][1]
            own = likely_places(observations.model.readings_template(design), design)
            self.places = np.vstack([own + start for start in range(0, size, own.size)])
            self.settings = np.vstack(design_rows(designs, len(own), is_batch=True))
        self.network: PosteriorNetwork
        self.centre: Array  # of the observed data's posterior
        self.root: Array
        self.whitener: Array

    def inputs(self, raw: Array) -> Inputs:
        xp, shape = trees.namespace(raw, self.settings), (len(raw), *self.settings.shape)
        return Inputs.of(raw, raw[:, self.places], xp.broadcast_to(self.settings, shape))

    def of_rows(self, raw: Array) -> Array:
        """Each posterior's mean and log sds, in units in which the data's is a standard normal."""
        mixtures, roots = self.network.posteriors(self.network.heads(self.inputs(raw)))
        shares = jnp.exp(mixtures.log_weights)[..., None]
        means = (mixtures.means - self.centre) @ self.whitener.T
        mean = (shares * means).sum(axis=1)
        variances = ((self.whitener @ roots) ** 2).sum(axis=3) + (means - mean[:, None]) ** 2
        # In this scale, half the squared length is about the divergence between the two.
        return jnp.concatenate([mean, jnp.log((shares * variances).sum(axis=1)) / 2**0.5], axis=1)

    def of(self, raw: Array) -> Array:
        return self.of_rows(raw[None])[0]

    def centred(self, network: PosteriorNetwork, observed: np.ndarray) -> tuple[Self, Gaussians]:
        """With this network. Also the posterior that it gives the observed data."""
        mixture, roots = trees.take(_posteriors(network, self.inputs(observed[None])), 0)
        shares, means = np.exp(mixture.log_weights.astype(float)), mixture.means.astype(float)
        roots, centre = roots.astype(float), shares @ means
        offsets = means - centre
        moments = roots @ np.swapaxes(roots, 1, 2) + offsets[:, None] * offsets[:, :, None]
        root = np.linalg.cholesky(np.tensordot(shares, moments, 1) + 1e-14 * np.eye(len(centre)))
        parts = {"centre": centre, "root": root, "whitener": gaussians.invert_lower(root)}
        parts = {name: part.astype(trees.real_dtype()) for name, part in parts.items()}
        found = Gaussians(np.log(shares + 1e-300), means, gaussians.invert_lower(roots))
        return self._replace(network=network, **parts), found

    def on_host(self, raw: np.ndarray) -> np.ndarray:
        block = 4 * network_fit.rows_per_block(self.inputs(raw[:1]))
        call = functools.partial(_of_rows, self)
        return in_blocks(call, block, raw.astype(trees.real_dtype())).astype(float)


_of_rows = program(effort="light")(Summaries.of_rows)


@program(effort="none")
def _posteriors(network: PosteriorNetwork, inputs: Inputs) -> tuple[Gaussians, Array]:
    return network.posteriors(network.heads(inputs))


class Region(NamedTuple):
    """Where a mixture has all but a sliver of its mass."""

    mixture: Gaussians
    least: float  # of its log density

    @classmethod
    def of(cls, generator: np.random.Generator, mixture: Gaussians) -> Self:
        logs = draws.log_mixture(mixture, draws.mixture_draws(generator, mixture, _REGION_DRAWS))
        return cls(mixture, np.quantile(logs, _LEFT_OUT))

    def holds(self, latents: np.ndarray) -> np.ndarray:
        return draws.log_mixture(self.mixture, latents) >= self.least


def _within(key: keys.Key, source: Source, region: Region, count: int) -> PyTree | None:
    """Draws of the prior that is cut to the region, unless hardly any can be found."""
    generator, many = keys.generator(key), _CANDIDATES * count
    thetas, latents = draws.prior_draws(source, key, many)
    inside = np.flatnonzero(region.holds(latents))
    if len(inside) >= count or not source.has_density:
        return trees.take(thetas, np.resize(inside, count)) if len(inside) > count / 8 else None
    proposal = draws.widened(region.mixture)
    latents = draws.mixture_draws(generator, proposal, many)
    latents = latents[region.holds(latents)]
    logs = draws.log_priors(source, latents) - draws.log_mixture(proposal, latents)
    if np.isfinite(logs).sum() <= count / 8:
        return None
    return draws.thetas_at(source, latents[draws.resampled(generator, logs, count)])


class Round(NamedTuple):
    summaries: Summaries
    latents: np.ndarray  # of all the simulations in its region
    raw: np.ndarray
    num_failed: int


def _trained(
    summaries: Summaries, latents: np.ndarray, raw: np.ndarray, observed: np.ndarray, is_last: bool
) -> tuple[Summaries, Gaussians]:
    most = min(_MOST_TRAINED, network_fit.MOST_ELEMENTS // (raw.shape[1] + summaries.settings.size))
    rows = np.arange(min(len(raw), most))
    if len(raw) > most and hasattr(summaries, "network"):
        rows = np.sort(np.argsort((summaries.on_host(raw) ** 2).sum(axis=1))[:most])
    examples = Examples(summaries.inputs(raw[rows]), latents[rows].astype(trees.real_dtype()))
    is_held_out = network_fit.held_out_rows(len(rows))
    seen = trees.take(examples, ~is_held_out)
    network = PosteriorNetwork.untrained(seen, network_fit.NUM_COMPONENTS, has_one_design=True)
    schedule = network_fit.AFRESH if is_last else _ROUGH
    fit = network_fit.fit_network(network, examples, is_held_out, schedule, may_shrink=is_last)
    return summaries.centred(fit.network, observed)


def rounds(
    key: keys.Key, observations: Observations, source: Source, ledger: Ledger, counts: Sequence[int]
) -> Iterator[Round]:
    """With these numbers of repeats. A table has its own rows instead, and one round."""
    observed, table = observed_summaries(observations), observations.model.table
    summaries, region, last = Summaries(observations), None, None
    for index, count in enumerate(counts):
        theta_key, cell_key, data_key = keys.split(keys.derive(key, index), 3)
        thetas = region and _within(theta_key, source, region, count)
        if table is not None:
            thetas = table.thetas
        elif thetas is None:
            thetas, region = draws.prior_draws(source, theta_key, count)[0], None
        latents = draws.latents_of(source, cell_key, thetas)
        raw = draws.repeats(data_key, observations, thetas, ledger)
        worked = np.isfinite(raw).all(axis=1)
        if last is None and worked.sum() < _LEAST_WORKED:
            raise all_failed(describe_draw(trees.take(thetas, 0), observations.first_design))
        if worked.sum() < _LEAST_WORKED:
            return
        precision.check_draws("The simulated data", raw[worked])
        latents, raw, num_failed = latents[worked], raw[worked], int((~worked).sum())
        if last is not None:
            kept = slice(None) if region is None else region.holds(last.latents)
            latents, raw = trees.concatenate([(last.latents[kept], last.raw[kept]), (latents, raw)])
            num_failed += last.num_failed
        summaries, mixture = _trained(summaries, latents, raw, observed, index == len(counts) - 1)
        region = Region.of(keys.generator(theta_key), mixture)
        yield (last := Round(summaries, latents, raw, num_failed))
