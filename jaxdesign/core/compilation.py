"""Compiled programs: one cache, options that suit the CPU, and sharding over devices."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.batching import batch_last
from jaxdesign.core.errors import DesignError, check_count
from jaxdesign.core.struct import Array

_MESH: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)
# Exceptions from Python simulators, which must not be raised inside a callback.
HOST_ERRORS: list[BaseException] = []
# Warnings about them, each with whether it has held in every batch of the running driver.
HOST_DOUBTS: dict[str, bool] = {}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a version of XLA that lacks them
        return False
    return True


@functools.cache
def _cpu_options() -> dict[str, Any] | None:
    options = {
        # Library fusions of exp-and-sum are over ten times slower than XLA's own loops.
        "xla_cpu_experimental_ynn_fusion_type": "",
        # This pass removes optimisation barriers before fusion, which is what they are for here.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    }
    # The older code generator takes half the time to compile, and its code is as fast.
    quicker = {**options, "xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return None
    return next(filter(_are_known, (quicker, options)), None)


@contextlib.contextmanager
def on_devices(devices: Any) -> Iterator[None]:
    """Shard the batches of every program called in this block."""
    mesh = None
    if devices is not None:
        available = jax.devices()
        if isinstance(devices, str) and devices == "all":
            devices = available
        elif not isinstance(devices, list | tuple):
            count = check_count("devices", devices)
            if count > len(available):
                raise ValueError(
                    f"devices={count}, but JAX sees {len(available)}. Lower it, or set "
                    "JAX_NUM_CPU_DEVICES before JAX starts."
                )
            devices = available[:count]
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError('devices must be "all", a number, or a list from jax.devices().')
        mesh = Mesh(np.array(devices), ("batch",))
    token = _MESH.set(mesh)
    try:
        yield
    finally:
        _MESH.reset(token)


def spread(batch: Array) -> Array:
    """Split the leading axis over the devices; XLA carries that to whatever follows from it."""
    mesh = _MESH.get()
    if mesh is None:
        return batch
    return jax.lax.with_sharding_constraint(batch, NamedSharding(mesh, PartitionSpec("batch")))


def batch_keys(key: keys.Key, count: int) -> keys.Key:
    return spread(keys.derive(key, jnp.arange(count)))


@contextlib.contextmanager
def _in_users_terms() -> Iterator[None]:
    """Each function has passed a trial call, so what fails now is batching it or running it."""
    try:
        yield
    except (
        NotImplementedError,
        jax.errors.JAXTypeError,
        jax.errors.UnexpectedTracerError,
    ) as error:
        raise TypeError(
            f"JAX could not batch or differentiate the model: {_gist(error)} Each function must "
            "work under jax.vmap. Wrap code that is not JAX in jd.external."
        ) from error
    except jax.errors.JaxRuntimeError as error:
        raise DesignError(
            f"The model stopped with an error while it ran: {_gist(error)} Return NaN for a draw "
            "that fails, in place of raising; in Diffrax, pass throw=False and check the result."
        ) from error


def _gist(error: Exception) -> str:
    """A callback's error comes inside a whole traceback."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    raised = [line for line in lines if re.match(r"[\w.]*Error: ", line)]
    return (raised or lines)[0]


def _run(compiled: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return jax.device_get(compiled(_MESH.get(), hardware.steps())(*args, **kwargs))


@functools.lru_cache(maxsize=64)
def kernel(function: Callable[..., Any], *static: str) -> Any:
    """`jax.jit` for a pure function that the user calls, perhaps inside a `jit` of their own."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        with hardware.full_precision():
            return function(*args, **kwargs)

    return jax.jit(traced, static_argnames=static)


def program(
    *static: str, is_brief: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit` for a driver's entry into compiled code. Results come back as NumPy.

    A brief program, such as a pilot, runs for less time than it would take to optimise.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled(mesh: Mesh | None, steps: hardware.Steps) -> Callable[..., Any]:
            # A function object for each of these, as JAX keys its traces by the function.
            @functools.wraps(function)
            def traced(*args: Any, **kwargs: Any) -> Any:
                with (
                    batch_last(_cpu_options() is not None and not steps.is_wide),
                    hardware.full_precision(),
                ):
                    return function(*args, **kwargs)

            tuning = _cpu_options()
            if tuning and is_brief:
                tuning = {**tuning, "xla_backend_optimization_level": 0}
            options: dict[str, Any] = {"compiler_options": tuning}
            if mesh is not None:
                options["out_shardings"] = NamedSharding(mesh, PartitionSpec())
            return jax.jit(traced, static_argnames=static, **options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            HOST_ERRORS.clear()
            # Pilots also run when a kernel is built under jit.
            with jax.core.eval_context(), _in_users_terms():
                output = _run(compiled, args, kwargs)
            if HOST_ERRORS:
                error = HOST_ERRORS[0]
                HOST_ERRORS.clear()
                raise error
            return output

        return call

    return decorate


def as_algorithm(
    init: Callable[..., Any], step: Callable[..., Any], settings: Any, convert: Callable[[Any], Any]
) -> Any:
    """Wrap `init(convert(position), key, settings)` and `step(key, state, settings)`."""
    from blackjax.base import SamplingAlgorithm  # importing BlackJAX starts the XLA backend

    jitted_init, jitted_step = kernel(init), kernel(step)
    # A snapshot holds only the functions that have been called, so call them all before an edit.
    if not trees.is_traced(settings):
        with _in_users_terms():
            state = jitted_init.eval_shape(None, keys.PILOT, settings)
            jitted_step.eval_shape(keys.PILOT, state, settings)

    def init_fn(position: Any, rng_key: Any = None) -> Any:
        start = None if position is None else convert(position)
        return jitted_init(start, keys.from_user(rng_key), settings)

    def step_fn(rng_key: Any, state: Any) -> Any:
        return jitted_step(keys.from_user(rng_key), state, settings)

    return SamplingAlgorithm(init_fn, step_fn)
