"""What a user's function does, read from its trace without compiling or running it."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.interpreters import partial_eval

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ASSUMED_LOOP_LENGTH = 8
_INVALID_MATRIX = re.compile(r"got invalid (covariance_matrix|precision_matrix|scale_tril)")
SINGULAR_REMEDY = (
    "Add a small variance to its diagonal, or leave out the entries that the others determine."
)


class _Explained(Exception):
    """Marks an error that already speaks in the user's terms."""


class _ExplainedValueError(_Explained, ValueError):
    pass


class _ExplainedTypeError(_Explained, TypeError):
    pass


def refusal(message: str) -> ValueError:
    """An error to raise during a trace, which `explained` lets through as it is."""
    return _ExplainedValueError(message)


@contextlib.contextmanager
def explained(name: str, remedy: str = "") -> Iterator[None]:
    """Turn what goes wrong in tracing the function `name` into an error in the user's terms."""
    try:
        yield
    except _Explained:
        raise
    except _NEEDS_VALUES as error:
        raise _ExplainedTypeError(
            f"{name} cannot be traced by JAX: it uses NumPy or SciPy, or a Python `if` or loop, on "
            f"its arguments. Write it with jax.numpy, jax.scipy and jnp.where. {remedy}".strip()
        ) from error
    except Exception as error:
        first_line = (str(error).splitlines() or [""])[0]
        if _INVALID_MATRIX.search(first_line):
            raise refusal(
                f"{first_line} That matrix is singular, or is not symmetric and positive definite. "
                + SINGULAR_REMEDY
            ) from error
        is_type = isinstance(error, TypeError | AttributeError)
        raise (_ExplainedTypeError if is_type else _ExplainedValueError)(
            f"{name} failed on a trial call with {type(error).__name__}: {first_line} Check its "
            f"arguments' order and shapes. {remedy}".strip()
        ) from error


def output_of(
    name: str, function: Callable[..., Any], *arguments: Any, remedy: str = "", cache: bool = False
) -> Any:
    """The shapes that `function` returns, or an error in the user's terms."""
    with explained(name, remedy):
        # JAX reuses the trace of a function that it has seen, even if its closure has changed.
        return jax.eval_shape(function if cache else lambda *inputs: function(*inputs), *arguments)


def require_scalar(name: str, output: Any) -> None:
    if getattr(output, "shape", None) != ():
        found = f"shape {output.shape}" if hasattr(output, "shape") else type(output).__name__
        raise ValueError(f"{name} must return one scalar, not {found}. Sum over its entries.")


def _is_assertion(equation: Any) -> bool:
    """Equinox, and so Diffrax, calls the host only to raise an error."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return str(getattr(function, "__module__", "")).startswith("equinox.")


def nested_in(equation: Any) -> list[Any]:
    return [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]


def equations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[Any, float]]:
    """Each equation at any depth, with about how many times it runs."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        length = _ASSUMED_LOOP_LENGTH if equation.primitive.name == "while" else 1
        for inner in nested_in(equation):
            yield from equations(inner, repeats * (equation.params.get("length") or length))
        yield equation, repeats


def callbacks(jaxpr: Any) -> list[Any]:
    """The Python functions that a trace calls as it runs."""
    return [
        equation.params["callback"]
        for equation, _ in equations(jaxpr)
        if "callback" in equation.params and not _is_assertion(equation)
    ]


def primitives(traced: Any) -> set[str]:
    """The names of those in a trace, at any depth."""
    return {eqn.primitive.name for eqn, _ in equations(traced) if not _is_assertion(eqn)}


def largest_array(traced: Any) -> int:
    """The number of its elements, which sizes a block of a function's rows."""
    outputs = (out.aval for equation, _ in equations(traced) for out in equation.outvars)
    return max((math.prod(getattr(aval, "shape", ())) for aval in outputs), default=1)


def uses(traced: Any, prefixes: tuple[str, ...]) -> bool:
    """Whether the name of any primitive in a trace starts with one of these."""
    return any(name.startswith(prefixes) for name in primitives(traced))


def evaluated(jaxpr: Any, equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one equation of a trace, given a value for each of its inputs."""
    given = {v: x for v, x in zip(equation.invars, inputs) if not isinstance(v, Literal)}
    alone = jaxpr.replace(
        constvars=[],
        invars=list(given),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    # A gradient rule may index its arguments, which NumPy's arrays refuse under a trace.
    return jax.core.eval_jaxpr(alone, [], *map(jnp.asarray, given.values()))


def interpreted(
    traced: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, Any, list[Any]], Sequence[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a trace, with `apply(jaxpr, equation, inputs)` giving each equation's outputs."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, traced.consts), *inputs]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [constant(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(jaxpr, equation, read(equation.invars))))
    return read(jaxpr.outvars)


def is_random(name: str) -> bool:
    return name.startswith("random_") and name not in ("random_wrap", "random_unwrap")


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else type(leaf)
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(getattr(leaf, "shape", ()), dtype)


def _needed(traced: Any, outputs: list[bool]) -> tuple[Any, list[bool]]:
    """The part of a trace that these outputs need, and which of its inputs."""
    jaxpr, used = partial_eval.dce_jaxpr(traced.jaxpr, outputs)
    return jaxpr, list(used)


def arguments_needed(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each argument, whether any chain of operations leads from it to the output."""
    traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    used = _needed(traced, [True] * len(traced.out_avals))[1]
    flags = jax.tree.unflatten(jax.tree.structure(arguments), used)
    return [any(jax.tree.leaves(part)) for part in flags]


def depends_on_argument(function: Callable[..., Any], first: Any, *others: Any) -> bool:
    return arguments_needed(function, first, *others)[0]


def closes_over_tracer(function: Callable[..., Any], *arguments: Any) -> bool:
    constants = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments).consts
    return any(isinstance(constant, jax.core.Tracer) for constant in constants)


def draws_without(function: Callable[..., Any], key: Any) -> bool:
    """Whether some output of `function(key)` is random, but not through that key."""
    traced = jax.make_jaxpr(lambda key: function(key))(key)
    count = len(traced.out_avals)
    parts = (
        _needed(traced, [index == output for index in range(count)]) for output in range(count)
    )
    return any(not any(used) and "random_bits" in primitives(jaxpr) for jaxpr, used in parts)
