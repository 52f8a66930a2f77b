"""Simulators that are not written in JAX."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import HOST_ERRORS
from jaxdesign.core.struct import Array, PyTree

Simulator = Callable[[np.random.Generator, PyTree, PyTree], PyTree]
_TASKS_PER_BATCH = 32


def _simulate_rows(fn: Simulator, like: PyTree, inputs: PyTree) -> PyTree:
    outputs = []
    for row in range(trees.length(inputs)):
        seed, theta, design = jax.tree.map(lambda leaf, row=row: leaf[row], inputs)
        try:
            data = trees.conform(
                "The simulator's output", fn(keys.generator(seed), theta, design), like
            )
            for got, wanted in zip(jax.tree.leaves(data), jax.tree.leaves(like)):
                if got.shape != wanted.shape:
                    raise ValueError(
                        f"The simulator returned shape {got.shape}, but `like` has {wanted.shape}."
                    )
                if wanted.dtype.kind != "f" and not (np.isfinite(got) & (got == got // 1)).all():
                    raise ValueError("The simulator returned fractions or NaN: give `like` floats.")
        except Exception as error:
            error.add_note(f"Simulating theta = {trees.show(theta)}, design = {trees.show(design)}")
            raise
        outputs.append(data)
    return trees.stack(outputs)


class _External:
    def __init__(self, fn: Simulator, like: PyTree, executor: Executor | None) -> None:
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
                return jax.tree.map(
                    lambda leaf, like: leaf.astype(like.dtype).reshape(batch + like.shape),
                    self._run(rows),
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


def external(fn: Simulator, like: PyTree, executor: Executor | None = None) -> Callable[..., Any]:
    """Make a `simulate` of ordinary Python `fn(numpy_generator, theta, design)`.

    `like` is an example of its output. Each simulation has a generator of its own, so results do
    not depend on the `executor`, which may be any `concurrent.futures` executor. The drivers
    raise the simulator's own exception; return NaN to mark a draw as failed instead.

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
