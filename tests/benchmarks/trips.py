"""What passes between the host and the device. It is counted on the CPU."""

import collections
import contextlib
import time
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxdesign as jd
from jaxdesign.core import compilation, hardware


@contextlib.contextmanager
def counted():
    """A trip is a wait for the device's results."""
    counts, get, run = collections.Counter(), jax.device_get, compilation._run

    def size(tree, kind):
        return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))

    def fetch(tree):
        returned = size(tree, jax.Array)
        counts.update(trips=returned > 0, returned=returned)
        return get(tree)

    def call(function, static, arguments, effort):
        counts.update(calls=1, sent=size(arguments, np.ndarray))
        return run(function, static, arguments, effort)

    with mock.patch.object(jax, "device_get", fetch), mock.patch.object(compilation, "_run", call):
        yield counts


def described(counts):
    return (
        f"{counts['trips']:,} round trips and {counts['calls']:,} calls; "
        f"{counts['returned'] / 1e6:.1f} MB to the host and {counts['sent'] / 1e6:.1f} MB from it"
    )


def _reading(log_rate, time):
    return dist.Normal(jax.numpy.exp(-jax.numpy.exp(log_rate) * time), 0.1)


def trips():
    problem = jd.Problem(jd.from_distribution(dist.Normal(0, 1), _reading), jd.spaces.Box(0, 5))
    with hardware.stepping(hardware.WIDE), counted() as counts:
        result = jd.optimize(jax.random.key(0), problem)
    print(f"the README's example, with an accelerator's sizes: {described(counts)}")
    print(f"  {result.utility:.3f} nats at {result.design:.2f}")


def _seconds_in_programs(work):
    """Each compiled program is waited for, and timed alone."""
    spent = []

    def timed(program):
        def call(*leaves):
            started = time.process_time()
            found = jax.block_until_ready(program(*leaves))
            spent.append(time.process_time() - started)
            return found

        return call

    entries = compilation._PROGRAMS.entries
    with mock.patch.dict(entries, {name: timed(program) for name, program in entries.items()}):
        started = time.process_time()
        work()
        return sum(spent), time.process_time() - started


def warm_evaluation():
    problem, times = jd.examples.pharmacokinetics(), np.linspace(0.5, 23.5, 15)

    def work():
        return jd.evaluate(jax.random.key(0), problem, times, num_samples=8192)

    work()
    with counted() as counts:
        work()
    inside, whole = np.median([_seconds_in_programs(work) for _ in range(5)], axis=0)
    print(f"8,192 outcomes of the drug curve: {described(counts)}")
    print(f"  {whole:.2f} s, of which {inside / whole:.0%} is inside compiled programs")
