"""Key derivation by index, so that no result depends on how its work was chunked.

`jax.random.fold_in` lowers to a loop on the CPU, which costs about 0.1 s of compilation at each
call site and cannot be fused. So subkeys, and the library's own uniforms, come from an invertible
integer mix that runs in NumPy on the host and fuses in kernels. Users' functions still draw with
Threefry. Inside the library a key is its two raw words.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core.struct import Array
from jaxdesign.core.trees import namespace, real_dtype

Key = Array
# Pilots that choose an estimator use this, so that the choice does not vary with the user's key.
PILOT = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_STRIDES = np.array([0x9E3779B9, 0x7FEB352D], np.uint32)


def from_user(key: Any) -> Key:
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise TypeError("The key must be one JAX random key, such as jax.random.key(0).")
    words = key if isinstance(key, jax.core.Tracer) else np.asarray(key)
    high, low = words[0], words[-1]
    with np.errstate(over="ignore"):
        if len(words) > 2:
            high, low = _scramble(high) + words[1], _scramble(low) + words[2]
        return namespace(words).stack(_mixed(high, low))


def as_seeds(subkeys: Key) -> Key:
    """For rows of keys on the host, what `from_user` makes of each when a simulator is given it."""
    with np.errstate(over="ignore"):
        return np.stack(_mixed(subkeys[..., 0], subkeys[..., 1]), axis=-1)


def _mixed(high: Array, low: Array) -> list[Array]:
    # Seeds differ in one word, and `derive` needs both to differ.
    low = low ^ _scramble(high + _STRIDES[0])
    high = high ^ _scramble(low + _STRIDES[1])
    return [high, low ^ _scramble(high)]


def typed(key: Key) -> Array:
    """The form that `jax.random` and users' functions take."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def _scramble(word: Array) -> Array:
    # The finaliser of MurmurHash3 (Appleby 2011).
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return word ^ (word >> np.uint32(16))


def derive(key: Key, position: Any) -> Key:
    """The subkey at this position. Keys and positions broadcast."""
    xp = namespace(key, position)
    steps = xp.asarray(position).astype(np.uint32)[..., None]
    rank = max(key.ndim, steps.ndim)
    key, steps, strides = (
        x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (key, steps, _STRIDES)
    )
    # The words never meet: if they did, XLA's fusions would double in size with each derivation.
    return _scramble(key + (steps + np.uint32(0x2545F491)) * strides)


def split(key: Key, count: int) -> list[Key]:
    return [derive(key, position) for position in range(count)]


def bits(key: Key, shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Two random words for each entry, unrelated to the key's subkeys."""
    counters = jnp.arange(math.prod(shape)).reshape(shape)
    words = derive(derive(key, np.uint32(0x7FFFFFFE)), counters)
    return words[..., 0] + words[..., 1], _scramble(words[..., 0]) ^ words[..., 1]


def uniform(key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Strictly between 0 and 1."""
    words, dtype = bits(key, shape), real_dtype()
    if dtype == np.float32:
        return ((words[0] >> np.uint32(9)).astype(dtype) + 0.5) / 2**23
    fine = ((words[1] >> np.uint32(12)).astype(dtype) + 0.5) / 2**20
    return (words[0].astype(dtype) + fine) / 2.0**32


def normal_quantile(levels: Array) -> Array:
    """`ndtri` takes far longer to compile."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * levels - 1)


def normal(key: Key, shape: tuple[int, ...] = ()) -> Array:
    return normal_quantile(uniform(key, shape))


def index(key: Key, count: Any, shape: tuple[int, ...] = ()) -> Array:
    """Whole numbers below `count`."""
    return (bits(key, shape)[0] % jnp.asarray(count).astype(jnp.uint32)).astype(jnp.int32)


def generator(key: Key) -> np.random.Generator:
    """Random numbers for decisions made on the host."""
    return np.random.default_rng([int(word) for word in key])
