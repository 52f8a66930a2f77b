"""Users' functions as pytrees, and snapshots that keep compiled programs true to them.

JAX caches by a function's identity, so it misses an edit to a global, a helper, a closure or an
object. A driver therefore calls `current` on its arguments. That traces each function once, and
keeps its snapshot only if it provably computes the same. Under a new snapshot, programs are lowered
again, and `core.compilation` compiles those that have changed. Calls replay the snapshot's trace,
so whatever keeps a snapshot, as campaigns and kernels do, keeps that version of the function.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import casts, fingerprint, hardware, precision, tracing
from jaxdesign.core.struct import ByIdentity, Struct, hashable

T = TypeVar("T")

_MOST_FUNCTIONS = 128  # remembered; a forgotten one is only lowered again
_MOST_SIGNATURES = 64  # checked for one function, which bounds the cost of `current`
# A new value of this context hides JAX's own traces of jitted helpers and loop bodies.
_EPOCH = getattr(jax, "make_user_context", lambda: contextlib.nullcontext)()
_EPOCHS = itertools.count()
_STALE = (
    "A NumPy array that it uses was changed in place, and JAX still has the old numbers. Assign a "
    "changed copy in its place."
)


class _Epochs(NamedTuple):
    """All the functions of a problem share them, as each new one compiles any eager work again."""

    first: int
    checking: int  # for a second trace, which shows randomness that is not from the key


@dataclasses.dataclass(frozen=True, eq=False)
class _Trace:
    jaxpr: Any
    constants: list[Any]
    layout: Any  # of the output
    numbers: bytes | None  # None if it closes over a tracer, and so cannot be kept

    def run(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, list(map(jnp.asarray, self.constants)), *inputs)

    @functools.cached_property
    def structure(self) -> list[Any]:
        return fingerprint.of_structure(self.jaxpr)

    def is_same(self, other: "_Trace") -> bool:
        is_alike = (self.numbers, self.layout) == (other.numbers, other.layout)
        return is_alike and self.structure == other.structure


def _trace(signature: Any, epoch: int) -> _Trace:
    layout, shapes = signature

    def traced_unless_stale() -> tuple[Any, Any] | None:
        def call(*leaves: Any) -> Any:
            held, arguments = layout.unflatten(leaves)
            return held.value(*arguments)

        with hardware.full_precision(), _EPOCH(epoch):
            traced, output = jax.make_jaxpr(call, return_shape=True)(*shapes)
        is_stale = casts.is_stale(traced, layout.unflatten(shapes)[0].others)
        return None if is_stale else (traced, jax.tree.structure(output))

    if (found := traced_unless_stale()) is None:
        casts.forget()
        if (found := traced_unless_stale()) is None:
            raise ValueError(_STALE)
    traced, output = found
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        return _Trace(traced.jaxpr, traced.consts, output, None)
    casts.detach(traced)
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
    return _Trace(traced.jaxpr, constants, output, fingerprint.of_numbers(traced))


def _numpy_stream() -> Any:
    state = np.random.get_state(legacy=False)["state"]
    return {name: np.asarray(part).tobytes() for name, part in state.items()}


class _Snapshot:
    """One version of a function: its trace for each shape of arguments that it has met."""

    def __init__(self, epochs: _Epochs, is_trial: bool = False) -> None:
        self.epochs = epochs
        self.traces: dict[Any, _Trace] = {}
        self.is_trial = is_trial  # if so, no program rests on it, and it is not worth keeping

    def trace(self, signature: Any, name: str, remedy: str) -> _Trace:
        if signature in self.traces:
            return self.traces[signature]
        with tracing.explained(name, remedy):
            first, stream = _trace(signature, self.epochs.first), _numpy_stream()
            if first.numbers is None:
                return first
            second = _trace(signature, self.epochs.checking)
        if second.numbers != first.numbers or stream != _numpy_stream():
            raise tracing.refusal(
                f"{name} gives other numbers at each call with the same key and arguments. JAX "
                "calls it once and reuses the result, so a draw from NumPy or SciPy would be "
                "frozen. Draw every random number from the key, with jax.random; pass a SciPy "
                "distribution itself as the prior; wrap a NumPy simulator in jd.external."
            )
        self.traces[signature] = first
        return first

    def refreshed(self, epochs: _Epochs) -> "_Snapshot":
        """Itself if the function provably computes what it did; otherwise a new snapshot."""
        old, new = dict(self.traces), _Snapshot(epochs)
        if len(old) > _MOST_SIGNATURES:
            return new
        for signature, trace in old.items():
            # An edited function may refuse these shapes.
            with contextlib.suppress(Exception):
                again = _trace(signature, epochs.first)
                if again.numbers == trace.numbers:
                    new.traces[signature] = again
        is_same = (
            not self.is_trial
            and len(new.traces) == len(old)
            and all(trace.is_same(new.traces[signature]) for signature, trace in old.items())
        )
        return self if is_same else new


_SNAPSHOTS: collections.OrderedDict[Any, _Snapshot] = collections.OrderedDict()
_LOCK = threading.Lock()


class UserCode(Struct):
    """A user's object (function, Equinox module, distribution) with its arrays as leaves."""

    _static = ("layout", "others", "name", "remedy", "snapshot")
    _host = ("original",)
    original: Any = None

    def __init__(self, value: Any, name: str = "The function", remedy: str = "") -> None:
        leaves, self.layout = jax.tree.flatten(value)
        dynamic = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
        self.arrays = [leaf for leaf, moves in zip(leaves, dynamic) if moves]
        self.others = tuple(None if moves else hashable(x) for x, moves in zip(leaves, dynamic))
        self.original, self.name, self.remedy = value, name, remedy
        self.snapshot: _Snapshot | None = None
        for array in self.arrays:
            precision.check_whole(f"An array held by {name}", array)

    @property
    def value(self) -> Any:
        arrays = iter(self.arrays)
        return jax.tree.unflatten(
            self.layout,
            (
                next(arrays) if x is None else x.value if isinstance(x, ByIdentity) else x
                for x in self.others
            ),
        )

    def _read_again(self) -> "UserCode":
        """With the arrays that the user's object has now, and so for any objects held inside it."""
        source = self.value if self.original is None else self.original
        # What has a snapshot keeps that version.
        latest = _mapped(lambda x: x if x.snapshot else x._read_again(), source)
        return UserCode(latest, self.name, self.remedy)._replace(original=source)

    def current(self, epochs: _Epochs, is_trial: bool, seen: dict[Any, _Snapshot]) -> "UserCode":
        held = self._read_again()
        held.arrays = [x.copy() if isinstance(x, np.ndarray) else x for x in held.arrays]
        # The same shapes trace differently in the two precisions.
        identity = (held.layout, held.others, jax.config.read("jax_enable_x64"))
        if identity not in seen:
            known = _SNAPSHOTS.get(identity)
            seen[identity] = (
                _Snapshot(epochs, is_trial) if known is None else known.refreshed(epochs)
            )
        held.snapshot = seen[identity]
        with _LOCK:
            _SNAPSHOTS[identity] = held.snapshot
            _SNAPSHOTS.move_to_end(identity)
            if len(_SNAPSHOTS) > _MOST_FUNCTIONS:
                _SNAPSHOTS.popitem(last=False)
        return held

    def __call__(self, *arguments: Any) -> Any:
        if self.snapshot is None:
            return (self if self.original is None else self._read_again()).value(*arguments)
        leaves, layout = jax.tree.flatten((self._replace(snapshot=None), arguments))
        signature = (layout, tuple(map(tracing.shape_of, leaves)))
        trace = self.snapshot.trace(signature, self.name, self.remedy)
        inputs = [jnp.asarray(leaf, shape.dtype) for leaf, shape in zip(leaves, signature[1])]
        return trace.layout.unflatten(map(jnp.asarray, trace.run(*inputs)))


def _mapped(change: Callable[[UserCode], UserCode], tree: T) -> T:
    """`tree` with each of its outermost functions changed. Shared parts stay shared."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = rebuild(node)
        return done[id(node)]

    def rebuild(node: Any) -> Any:
        if isinstance(node, UserCode):
            return change(node)
        if isinstance(node, Struct):
            return node._replace(**{name: visit(part) for name, part in node._children().items()})
        is_part = lambda part: isinstance(part, Struct)  # noqa: E731
        return jax.tree.map(lambda x: visit(x) if is_part(x) else x, node, is_leaf=is_part)

    return visit(tree)


def current(tree: T, is_trial: bool = False) -> T:
    """`tree` with each of its functions as it is now."""
    epochs, seen = _Epochs(next(_EPOCHS), next(_EPOCHS)), dict[Any, _Snapshot]()
    return _mapped(lambda held: held.current(epochs, is_trial, seen), tree)


def hold_function(name: str, function: Callable[..., Any], form: str, remedy: str = "") -> UserCode:
    """`form` is the call's arguments and result, as in "(design) -> bool"."""
    if isinstance(function, UserCode):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}.")
    return UserCode(function, name + form.partition(" ->")[0], remedy)


def hold_optional(
    name: str, function: Callable[..., Any] | None, form: str, remedy: str = ""
) -> UserCode | None:
    return None if function is None else hold_function(name, function, form, remedy)
