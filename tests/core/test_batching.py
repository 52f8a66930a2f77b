"""Batching along the last axis gives what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program

pytestmark = pytest.mark.brief

WORDS = np.random.default_rng(0).integers(2**32, size=(32, 2), dtype=np.uint32)
RATES = np.linspace(0.5, 3, 96, dtype=np.float32).reshape(32, 3)


@jax.custom_jvp
def halved_slope(value):
    return value


halved_slope.defjvps(lambda slope, *_: slope / 2)


def streams(key, rates):
    grid, widest = random.split(key, (2, 3)), jax.dtypes.canonicalize_dtype(np.uint64)
    folded = jax.vmap(random.fold_in, (0, None))(grid[0], (10 * rates[0]).astype(int))
    return (
        [random.bits(key, (2, 5), kind) for kind in (np.uint8, np.uint16, widest)],
        [random.key_data(part) for part in (grid, folded)],
        jax.vmap(lambda part: random.bits(part, (4,)))(folded),
        random.bits(random.fold_in(random.key(1), (99 * rates[1]).astype(int))),
        random.bits(random.key(random.bits(key, dtype=np.uint32), impl="unsafe_rbg")).shape,
        random.bits(key, (0,)),
        random.permutation(key, 5),
    )


@jax.jit
def jitted_draw(key, rates):
    key, subkey = random.split(key)
    return key, rates**2 * random.normal(subkey, (3,)), (rates > 1).sum()


def simulator(key, rates):
    key, scaled, large = jitted_draw(key, rates)
    first, second = random.split(key)
    path = jax.lax.scan(lambda x, noise: (x * 0.5 + noise, x), rates[0], random.normal(first, (4,)))
    return {
        "path": path[1][::-1] ** 2 * 2,
        "mixed": np.ones((2, 3)) @ jnp.where(rates > 1, halved_slope(rates), 0.5),
        "count": random.bernoulli(second, rates / 3).sum(),
        "branch": jax.lax.cond(rates[1] > 2, jnp.exp, jnp.sort, -rates),
        "table": rates[:, None] ** rates[None] + random.exponential(second),
        "jitted": scaled * large,
        "rejection": random.poisson(second, rates) + random.gamma(first, rates),
        "constant": 3.0,
    }


@program("function")
def both_ways(words, rates, *, function):
    subkeys = random.wrap_key_data(words)
    return over_rows(function, subkeys, rates), jax.vmap(function)(subkeys, rates)


@pytest.mark.parametrize("x64", [False, True])
def test_random_streams_are_the_same_bit_for_bit(x64):
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(x64):
        np.testing.assert_equal(*both_ways(WORDS, RATES, function=streams))


def test_the_older_threefry_stream_is_respected():
    with jax.threefry_partitionable(False):
        np.testing.assert_equal(
            *both_ways(WORDS, RATES, function=lambda k, _: random.bits(k, (3,)))
        )


def test_values_and_gradients_are_the_same():
    @program()
    def compare(words, rates):
        def total(rates, mapped):
            outputs = mapped(simulator, random.wrap_key_data(words), rates)
            return sum(leaf.sum() * 1.0 for leaf in outputs.values()), outputs

        plain = lambda function, *rows: jax.vmap(function)(*rows)  # noqa: E731
        return [jax.grad(total, has_aux=True)(rates, mapped) for mapped in (over_rows, plain)]

    for ours, theirs in zip(*map(jax.tree.leaves, compare(WORDS, RATES)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, strict=True)
