"""Every choice that depends on the device: the size of a step, and the precision of products.

A CPU is quickest on small blocks that fit its cache, in loops that stop when they are done. An
accelerator pays for each step, and returns to the host at each trip of a loop whose count is not
fixed. It gets few, wide steps.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax


class Steps(NamedTuple):
    is_wide: bool  # jobs run side by side, and loops have fixed counts
    inner_block: int  # thetas in one block of a contrastive sum
    call_elements: int  # of the arrays that the batches in one call make, which bounds its memory
    widening: int = 1  # of the blocks in which the model is called


NARROW = Steps(is_wide=False, inner_block=256, call_elements=2**23)
WIDE = Steps(is_wide=True, inner_block=4096, call_elements=2**26, widening=8)
_CHOSEN: contextvars.ContextVar[Steps | None] = contextvars.ContextVar("steps", default=None)


_BLAS_LOCK = threading.RLock()  # the limit is the whole process's, so it is set by one at a time


def device() -> Any:
    """Where programs run. Unlike `jax.default_backend`, this follows `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else _first_device(chosen)


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def steps() -> Steps:
    return _CHOSEN.get() or (NARROW if device().platform == "cpu" else WIDE)


@contextlib.contextmanager
def stepping(chosen: Steps) -> Iterator[None]:
    """Lets a CPU run an accelerator's programs."""
    token = _CHOSEN.set(chosen)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row: side by side on an accelerator, and in turn on a CPU."""
    return jax.vmap(function)(rows) if steps().is_wide else jax.lax.map(function, rows)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For a trace. By default an accelerator rounds products to three digits, which spoils fits."""
    if jax.config.jax_default_matmul_precision is not None:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it loads the library that JAX's factorisations call)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def small_matrices() -> Iterator[None]:
    """With one BLAS thread. On a busy machine more wait on each other for longer than they work."""
    with _BLAS_LOCK, _blas().limit(limits=1):
        yield
