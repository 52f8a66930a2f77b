"""Simulators that are not written in JAX."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys, precision, trees
from jaxdesign.core.compilation import HOST_DOUBTS, HOST_ERRORS
from jaxdesign.core.protocols import HostSimulator
from jaxdesign.core.struct import Array, PyTree

_TASKS_PER_BATCH = 32
_LEAST_TO_COMPARE = 4  # simulations; fewer may agree by chance
_ROUNDING = 1e-4  # a column that varies by less may be a constant with a solver's error
_IGNORED = (
    "The external simulator ignores its generator. If it seeds one of its own, every draw has the "
    "same noise and the answer is wrong; if not, runs cannot be repeated and designs are compared "
    "more noisily. Draw from the generator, or seed yours with generator.integers(2**32)."
)


def _checked(output: Any, like: PyTree) -> PyTree:
    data = trees.conform("The simulator's output", output, like)
    for got, wanted in zip(jax.tree.leaves(data), jax.tree.leaves(like)):
        if got.shape != wanted.shape:
            raise ValueError(
                f"The simulator returned shape {got.shape}, but `like` has {wanted.shape}."
            )
        if wanted.dtype.kind != "f" and not (np.isfinite(got) & (got == got // 1)).all():
            raise ValueError("The simulator returned fractions or NaN: give `like` floats.")
    return data


def _simulate_rows(fn: HostSimulator, like: PyTree, inputs: PyTree) -> tuple[PyTree, np.ndarray]:
    """The data, and whether each simulation drew from its generator."""
    outputs = []
    for row in range(trees.length(inputs)):
        seed, theta, design = jax.tree.map(lambda leaf, row=row: leaf[row], inputs)
        generator = keys.generator(seed)
        stream: Any = generator.bit_generator
        before = stream.state
        try:
            data = _checked(fn(generator, theta, design), like)
        except Exception as error:
            error.add_note(f"Simulating theta = {trees.show(theta)}, design = {trees.show(design)}")
            raise
        outputs.append((data, stream.state != before or stream.seed_seq.n_children_spawned > 0))
    return trees.stack(outputs)


def _narrowed(rows: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One output of a batch of simulations, in JAX's precision."""
    name = "The external simulator's output"
    if like.dtype.kind != "f":
        precision.check_whole(name, rows.astype(np.int64))
    elif len(rows) >= _LEAST_TO_COMPARE:
        columns = np.nan_to_num(rows.reshape(len(rows), -1).astype(float), posinf=0, neginf=0)
        is_lost = precision.erased(columns)
        is_meant = np.ptp(columns, axis=0) > _ROUNDING
        precision.check_real(name, columns[:, is_meant | is_lost.all()])
    return rows.astype(like.dtype)


class _External:
    def __init__(self, fn: HostSimulator, like: PyTree, executor: Executor | None) -> None:
        self.fn, self.like, self.executor = fn, like, executor

    def _run(self, inputs: PyTree) -> PyTree:
        task = functools.partial(_simulate_rows, self.fn, self.like)
        if self.executor is None:
            return task(inputs)
        count = trees.length(inputs)
        edges = np.linspace(0, count, min(count, _TASKS_PER_BATCH) + 1).astype(int)
        pieces = [trees.take(inputs, slice(*ends)) for ends in itertools.pairwise(edges)]
        futures = [self.executor.submit(task, piece) for piece in pieces]
        try:
            return trees.concatenate([future.result() for future in futures])
        finally:
            for future in futures:
                future.cancel()

    def _callback(self, *inputs: PyTree) -> PyTree:
        batch = inputs[0].shape[:-1]
        rows = jax.tree.map(lambda x: np.array(x).reshape(-1, *x.shape[len(batch) :]), inputs)
        if not HOST_ERRORS:
            try:
                data, has_drawn = self._run(rows)
                HOST_DOUBTS[_IGNORED] = HOST_DOUBTS.get(_IGNORED, True) and not has_drawn.any()
                return jax.tree.map(
                    lambda leaf, like: _narrowed(leaf, like).reshape(batch + like.shape),
                    data,
                    self.like,
                )
            except BaseException as error:  # Ctrl-C too; the driver raises it after the call
                HOST_ERRORS.append(error)
        return jax.tree.map(
            lambda x: np.full(batch + x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype),
            self.like,
        )

    def __call__(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self.like)
        inputs = (keys.from_user(key), theta, design)
        return jax.pure_callback(self._callback, shapes, *inputs, vmap_method="broadcast_all")


def external(
    fn: HostSimulator, like: PyTree, executor: Executor | None = None
) -> Callable[..., Any]:
    """Make a `simulate` of ordinary Python `fn(numpy_generator, theta, design)`.

    The drivers raise the simulator's own exception; return NaN to mark a draw as failed instead.

    Args:
        fn: The simulator. Each simulation gets a generator of its own.
        like: An example of its output.
        executor: Any `concurrent.futures` executor. Results do not depend on it.

    >>> simulate = jd.external(lambda rng, theta, design: rng.poisson(theta * design), like=0)
    >>> simulate(jax.random.key(0), 2.0, 3.0).shape
    ()
    """
    if not callable(fn):
        raise TypeError("fn must be a function (numpy_generator, theta, design) -> data.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor, or None.")
    canonical = jax.dtypes.canonicalize_dtype
    like = jax.tree.map(lambda x: x.astype(canonical(x.dtype)), trees.as_arrays("like", like))
    return _External(fn, like, executor)
