"""`python -m tests.trials.ablation`: the trials with each part of the search taken out in turn.

All the variants of a problem run in one process, after a first run has compiled its programs. Their
times therefore leave out most compilation.
"""

import argparse
import contextlib
import dataclasses
import itertools
import json
import time
import warnings
from unittest import mock

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.likelihoods.emulator import simulations
from jaxdesign.search import plan, table_effort
from tests.trials.__main__ import OPTIMA, cached, call
from tests.trials.case import MODES
from tests.trials.families import FAMILIES, generate
from tests.trials.worker import as_array


def _planned(change):
    choose = plan.choose
    return lambda: mock.patch.object(plan, "choose", lambda *given: change(choose(*given)))


def _without(name, places=slice(None)):
    """Without the stages of this name at these places among them."""

    def change(stages):
        dropped = [index for index, stage in enumerate(stages) if stage.name == name][places]
        return [stage for index, stage in enumerate(stages) if index not in dropped]

    return _planned(change)


def _with(name, **fields):
    return _planned(
        lambda stages: [dataclasses.replace(x, **fields) if x.name == name else x for x in stages]
    )


VARIANTS = {
    "whole": contextlib.nullcontext,
    "table": _without("table"),
    "restarts": _with("table", most_restarts=0),
    "first-check": _without("check", slice(1)),
    "last-check": _without("check", slice(1, None)),
    "explore": _without("explore"),
    "first-sharpening": _without("estimator", slice(1)),
    "first-ascent": _without("ascend", slice(-2, -1)),
    "exchange": _without("exchange"),
    "last-ascent": _without("ascend", slice(-1, None)),
    "race": _without("race"),
    "settling": _without("ascend", slice(-2)),
    "early-stop": _with("ascend", patience=100),
    "discrete-effort": _with("table", discrete_effort=1),
    "edge-neighbours": lambda: mock.patch.object(table_effort, "_ALONG_EDGES", 4),
    "tails": lambda: mock.patch.object(simulations, "_RARITY", 1),
}


def _outcomes(family, seed, mode, names):
    """The share of the best gain, and the seconds, for each variant."""
    problem, designs, seconds = generate(family, seed).statement.problem(mode), [], []
    budget = 2000 if mode == "blackbox" else None
    for name in ["whole", *names]:
        started = time.process_time()
        with VARIANTS[name]():
            result = jd.optimize(jax.random.key(seed), problem, budget=budget)
        designs.append(as_array(result.design).tolist())
        seconds.append(time.process_time() - started)
    best = cached(OPTIMA / f"{family}-{seed}.json", lambda: call("optimum", family, seed, False))
    distinct = [json.loads(x) for x in dict.fromkeys(map(json.dumps, designs))]
    gains = call("score", family, seed, False, distinct)
    shares = [gains[distinct.index(design)] / best["gain"] for design in designs]
    return np.array([shares, seconds]).T[1:]


def main():
    parser = argparse.ArgumentParser("python -m tests.trials.ablation", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--families", choices=FAMILIES, nargs="+", default=list(FAMILIES))
    parser.add_argument("--mode", choices=MODES, default="likelihood")
    parser.add_argument("--variants", choices=VARIANTS, nargs="+", default=list(VARIANTS))
    options, found = parser.parse_args(), []
    warnings.simplefilter("ignore", jd.DesignWarning)
    for seed, family in itertools.product(options.seeds, options.families):
        found.append(_outcomes(family, seed, options.mode, options.variants))
        cells = (f"{x} {share:.1%} {t:.1f}" for x, (share, t) in zip(options.variants, found[-1]))
        print(f"{family} {seed}: {', '.join(cells)}", flush=True)
    print("\n| without | mean share | worst share | mean seconds |\n| --- | --- | --- | --- |")
    for name, (shares, seconds) in zip(options.variants, np.transpose(found, (1, 2, 0))):
        print(f"| {name} | {shares.mean():.1%} | {shares.min():.1%} | {seconds.mean():.1f} |")


if __name__ == "__main__":
    main()
