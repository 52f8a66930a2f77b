"""Live experiments through `Campaign` at its defaults, scored by code that does not use it."""

import copy
import os
import tempfile
import time
import warnings

import jax
import numpy as np
from scipy import special, stats

import jaxdesign as jd
from tests.benchmarks import tasks

NUM_TRUTHS = int(os.environ.get("TRUTHS", 100))
FIRST_SEED = int(os.environ.get("FIRST_SEED", 1000))
RECORD_CAP = 1e9  # the inner draws of the published bounds
NUM_PROPOSED, PRIOR_SHARE = 20_000, 0.05


def _mean(values):
    return f"{np.mean(values):.3f} ± {stats.sem(values):.3f}"


def _campaigns(problem, count):
    """Each with its seed. They share one preparation."""
    warnings.simplefilter("ignore", jd.DesignWarning)
    started = time.perf_counter()
    campaign = jd.Campaign(problem).prepare()
    print(f"  prepared in {time.perf_counter() - started:.1f} s", flush=True)
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        yield copy.copy(campaign), seed


def _run(campaign, seed, measure, num_rounds):
    """Each round's design, datum and seconds; and the number of warnings."""
    subkeys = np.asarray(jax.random.split(jax.random.PRNGKey(seed), (num_rounds, 2)))
    rows, num_warnings = [], 0
    for propose_key, observe_key in subkeys:
        started = time.perf_counter()
        result = campaign.propose(propose_key)
        datum = measure(result.design)
        belief = campaign.observe(observe_key, datum, result.design)
        rows.append((result.design, datum, time.perf_counter() - started))
        num_warnings += bool(result.warnings or belief.warnings)
    return *map(np.array, zip(*rows)), num_warnings


def _rank(campaign, truth):
    """The posterior probability below the truth, for each parameter."""
    values = np.column_stack(
        [x.reshape(len(x), -1) for x in jax.tree.leaves(campaign.belief.values)]
    )
    return np.exp(campaign.belief.log_weights) @ (values < truth)


def _coverage(ranks):
    return ", ".join(
        f"{share:.1%}" for share in (np.abs(np.array(ranks) - 0.5) < 0.45).mean(axis=0)
    )


def _threshold_campaigns(likelihood, count, num_rounds):
    """Against an exact grid that sees the same data."""
    grid, rows, ranks = tasks.Grid(), [], []
    for campaign, seed in _campaigns(jd.examples.psychometric(likelihood=likelihood), count):
        generator = np.random.default_rng(seed)
        truth = generator.uniform([0, -20], [10, 46])
        chance = lambda x, truth=truth: tasks.chance_correct(*truth, x)  # noqa: E731
        stimuli, answers, seconds, num_warnings = _run(
            campaign, seed, lambda x, g=generator, p=chance: g.random() < p(x), num_rounds
        )
        started, chosen, best = time.perf_counter(), *np.zeros((2, num_rounds))
        shares = grid.prior
        for index, (stimulus, answer) in enumerate(zip(stimuli, answers)):
            gains, column = grid.gains(shares), np.abs(grid.stimuli - stimulus).argmin()
            chosen[index], best[index] = gains[column], gains.max()
            shares = grid.updated(shares, column, answer)
        grid_seconds = (time.perf_counter() - started) / num_rounds
        rows.append(
            (seconds.mean(), grid_seconds, (chosen / best).mean(), chosen.sum(), num_warnings)
        )
        ranks.append(_rank(campaign, truth))
    ours, grids, shares, totals, num_warnings = np.array(rows).T
    print(
        f"  {1e3 * ours.mean():.1f} ms a round, {ours.mean() / grids.mean():.1f} times the grid's; "
        f"{shares.mean():.2%} of the best gain; {_mean(totals)} nats; 90% intervals cover "
        f"{_coverage(ranks)}; {num_warnings.sum():.0f} rounds warned",
        flush=True,
    )
    return totals


def psychometric():
    print("psychometric, 20 rounds, with the likelihood and without")
    exact, learned = (_threshold_campaigns(has, 2 * NUM_TRUTHS, 20) for has in (True, False))
    error = stats.sem(learned - exact) / exact.mean()
    print(f"  without it: {learned.mean() / exact.mean():.1%} ± {error:.1%} of the gain")


def long_campaign():
    campaign, seed = next(_campaigns(jd.examples.psychometric(), 1))
    generator = np.random.default_rng(seed)
    measure = lambda x: generator.random() < tasks.chance_correct(1.5, 10, x)  # noqa: E731
    with tempfile.TemporaryDirectory() as folder:
        for index, count in enumerate((20, 80, 400, 1500)):
            seconds = _run(campaign, seed + index, measure, count)[2]
            campaign.save(f"{folder}/campaign.nc")
            started = time.perf_counter()
            campaign.save(f"{folder}/campaign.nc")
            print(
                f"to round {len(campaign.observations)}: {1e3 * seconds.mean():.1f} ms a round, "
                f"{1e3 * seconds.max():.0f} at most; "
                f"{1e3 * (time.perf_counter() - started):.0f} to save"
            )


def questplus():
    import questplus as qp

    grid = tasks.Grid()
    peer = qp.QuestPlus(
        stim_domain={"intensity": grid.stimuli},
        param_domain={
            "mean": np.unique(grid.thresholds),
            "sd": 1.7 / np.unique(grid.slopes),
            "lower_asymptote": 0.5,
            "lapse_rate": 0.04,
        },
        outcome_domain={"response": ["Yes", "No"]},
        func="norm_cdf",
        stim_scale="linear",
    )
    started = time.perf_counter()
    for _ in range(20):
        peer.update(stim=peer.next_stim, outcome={"response": "Yes"})
    print(f"questplus, on the same grid: {50 * (time.perf_counter() - started):.0f} ms a round")
    _threshold_campaigns(True, 5, 20)


def _proposal(generator, task, campaign):
    """Heavy-tailed kernels of three sizes on the particles, which have not seen the truth."""
    belief = campaign.belief
    picks = generator.choice(len(belief.log_weights), 4000, p=np.exp(belief.log_weights))
    points, kernels = task.free(jax.tree.map(lambda x: x[picks].astype(float), belief.values)), []
    for index, centre in enumerate(points[:48]):
        count = (100, 400, 1600)[index % 3]
        near = points[
            np.argsort((((points - centre) / points.std(axis=0)) ** 2).sum(axis=1))[:count]
        ]
        shape = np.cov(near.T) + 1e-14 * np.eye(len(centre))
        kernels.append(stats.multivariate_t(near.mean(axis=0), shape, df=4, allow_singular=True))
    return kernels


def _lower_bound(generator, task, campaign, truth, designs, data):
    """Adaptive contrastive estimation (Foster et al. 2020), which is valid for any proposal."""
    kernels = _proposal(generator, task, campaign)
    shares = np.append(np.full(len(kernels), (1 - PRIOR_SHARE) / len(kernels)), PRIOR_SHARE)
    *counts, num_prior = generator.multinomial(NUM_PROPOSED, shares)
    draws = [k.rvs(n, random_state=generator).reshape(n, -1) for k, n in zip(kernels, counts)]
    points = np.concatenate([truth[None], *draws, task.draw(generator, num_prior)])
    log_prior = task.log_prior(points)
    densities = np.stack([*(kernel.logpdf(points) for kernel in kernels), log_prior])
    logs = sum(task.log_likelihood(y, points, design) for design, y in zip(designs, data))
    terms = logs + log_prior - special.logsumexp(densities, axis=0, b=shares[:, None])
    return logs[0] - special.logsumexp(np.nan_to_num(terms, nan=-np.inf)) + np.log(len(points))


def _against_record(task):
    print(f"{task.name}, {task.num_rounds} rounds; the record is {task.record}")
    rows = []
    for campaign, seed in _campaigns(task.problem(), NUM_TRUTHS):
        generator = np.random.default_rng(seed)
        truth = task.draw(generator, 1)[0]
        designs, data, seconds, num_warnings = _run(
            campaign, seed, lambda x, g=generator, t=truth: task.measure(g, t, x), task.num_rounds
        )
        gain = _lower_bound(generator, task, campaign, truth, designs, data)
        rows.append((gain, seconds.mean(), num_warnings))
    gains, seconds, num_warnings = np.array(rows).T
    print(
        f"  lower bound {_mean(gains)}; under the record's cap "
        f"{_mean(-np.logaddexp(-gains, -np.log(RECORD_CAP)))}; {1e3 * seconds.mean():.0f} ms a "
        f"round; {num_warnings.sum():.0f} rounds warned"
    )


def locating():
    _against_record(tasks.Sources())


def ces():
    _against_record(tasks.Baskets())


def discounting():
    _against_record(tasks.Discounting())
