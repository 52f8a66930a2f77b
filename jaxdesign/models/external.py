"""Simulators that are not written in JAX."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

import jax
import numpy as np

from jaxdesign.core import host_errors, keys, precision, tracing, trees
from jaxdesign.core.protocols import HostSimulator
from jaxdesign.core.struct import Array, PyTree

_LEAST_TASKS, _MOST_PER_TASK = 32, 32  # in a batch; and the simulations in one of them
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
    outputs, (leaves, layout) = [], jax.tree.flatten(inputs)
    for row in range(len(leaves[0])):
        seed, theta, design = jax.tree.unflatten(layout, [leaf[row].copy() for leaf in leaves])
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


class External:
    def __init__(self, fn: HostSimulator, like: PyTree, executor: Executor | None) -> None:
        self.fn, self.like, self.executor = fn, like, executor
        self.num_run = self.num_random = 0  # simulations, and those that drew from the generator

    def _pieces(self, inputs: PyTree) -> Iterator[tuple[np.ndarray, Any]]:
        task, count = functools.partial(_simulate_rows, self.fn, self.like), trees.length(inputs)
        if self.executor is None:
            for row in range(count):
                yield np.array([row]), task(trees.take(inputs, slice(row, row + 1)))
            return
        num_tasks = min(count, max(_LEAST_TASKS, count // _MOST_PER_TASK))
        pieces = np.array_split(np.arange(count), num_tasks) if count else []
        waiting = {self.executor.submit(task, trees.take(inputs, rows)): rows for rows in pieces}
        try:
            for future in as_completed(list(waiting)):
                yield waiting.pop(future), future.result()
        except (Exception, KeyboardInterrupt):
            finished = [x for x in waiting if x.done() and not x.cancelled() and not x.exception()]
            yield from ((waiting[future], future.result()) for future in finished)
            raise
        finally:
            for future in waiting:
                future.cancel()

    def stream(self, *inputs: PyTree) -> Iterator[tuple[np.ndarray, PyTree]]:
        """Some rows and their data, as they finish. The inputs are seeds, thetas and designs."""
        for rows, (data, has_drawn) in self._pieces(inputs):
            self.num_run += len(rows)
            self.num_random += int(has_drawn.sum())
            yield rows, data

    def narrowed(self, data: PyTree) -> PyTree:
        return jax.tree.map(_narrowed, data, self.like)

    def simulate_rows(self, *inputs: PyTree) -> PyTree:
        rows, data = trees.concatenate(list(self.stream(*inputs)))
        return self.narrowed(trees.take(data, np.argsort(rows)))

    def _callback(self, *inputs: PyTree) -> PyTree:
        batch = inputs[0].shape[:-1]
        rows = jax.tree.map(lambda x: np.array(x).reshape(-1, *x.shape[len(batch) :]), inputs)
        try:
            data = self.simulate_rows(*rows)
        except BaseException as error:  # Ctrl-C too
            raise host_errors.ticketed(error) from None
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), data)

    def __call__(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self.like)
        inputs = (keys.from_user(key), theta, design)
        return jax.pure_callback(self._callback, shapes, *inputs, vmap_method="broadcast_all")


def externals_in(traced: Any) -> list[External]:
    functions = (getattr(call, "callback_func", None) for call in tracing.callbacks(traced))
    owners = (getattr(function, "__self__", None) for function in functions)
    return [owner for owner in owners if isinstance(owner, External)]


def generator_check(externals: Sequence[External]) -> Callable[[], list[str]]:
    """A function that warns of any that has run since now, and never drawn from its generator."""
    before = [(one, one.num_run, one.num_random) for one in externals]
    return lambda: [
        _IGNORED for one, run, random in before if one.num_run > run and one.num_random == random
    ]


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
    return External(fn, like, executor)
