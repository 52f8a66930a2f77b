"""What a user's function does, read from its trace without compiling or running it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ASSUMED_LOOP_LENGTH = 8
_RANDOM_COST = 20


def output_of(
    name: str, function: Callable[..., Any], *arguments: Any, remedy: str = "", cache: bool = False
) -> Any:
    """The shapes that `function` returns, or an error in the user's terms."""
    try:
        # JAX reuses the trace of a function that it has seen, even if its closure has changed.
        return jax.eval_shape(function if cache else lambda *inputs: function(*inputs), *arguments)
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, or a Python `if` or loop, on its "
            f"arguments. Write it with jax.numpy and jnp.where. {remedy}".strip()
        ) from error
    except Exception as error:
        first_line = (str(error).splitlines() or [""])[0]
        kind = TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        raise kind(
            f"{name} failed on a trial call with {type(error).__name__}: {first_line} Check its "
            f"arguments' order and shapes. {remedy}".strip()
        ) from error


def require_scalar(name: str, output: Any) -> None:
    if getattr(output, "shape", None) != ():
        found = f"shape {output.shape}" if hasattr(output, "shape") else type(output).__name__
        raise ValueError(f"{name} must return one scalar, not {found}. Sum over its entries.")


def _operations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[str, float]]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name = equation.primitive.name
        nested = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        length = _ASSUMED_LOOP_LENGTH if name == "while" else 1
        for inner in nested:
            yield from _operations(inner, repeats * (equation.params.get("length") or length))
        elements = sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        yield name, 0 if nested else repeats * elements


def operations(function: Callable[..., Any], *arguments: Any) -> list[tuple[str, float]]:
    """Each primitive of the trace, with the number of elements it makes."""
    return list(_operations(jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)))


def is_random(name: str) -> bool:
    return name.startswith("random_") and name not in ("random_wrap", "random_unwrap")


def cost(traced: list[tuple[str, float]]) -> float:
    """A rough count of operations. Unlike a timing, it is the same in every run."""
    return sum(count * (_RANDOM_COST if is_random(name) else 1) for name, count in traced)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else type(leaf)
    return jax.ShapeDtypeStruct(getattr(leaf, "shape", ()), jax.dtypes.canonicalize_dtype(dtype))


def depends_on_argument(function: Callable[..., Any], first: Any, *others: Any) -> bool:
    """Whether any chain of operations leads from the first argument to the output."""
    jaxpr = jax.make_jaxpr(lambda *inputs: function(*inputs))(first, *others).jaxpr
    reached = {id(variable) for variable in jaxpr.invars[: len(jax.tree.leaves(first))]}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(id(variable) for variable in equation.outvars)
    return any(id(variable) in reached for variable in jaxpr.outvars)
