"""Pytree classes. Arrays are leaves, so new data of the same shape reuse compiled programs."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

PyTree = Any
Array = Any  # NumPy on the host, JAX in kernels: much of the code serves both


class Struct:
    """Attributes are pytree children, except `_static` ones and `_host` ones, which jit drops."""

    _static: ClassVar[tuple[str, ...]] = ()
    _host: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = tuple(sorted(fields.keys() - {*self._static, *self._host}))
        return [fields[name] for name in names], (names, tuple(fields[n] for n in self._static))

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        names, static = layout
        instance = object.__new__(cls)
        vars(instance).update(zip(names, children))
        vars(instance).update(zip(cls._static, static))
        return instance

    def _replace(self, **changes: Any) -> Self:
        instance = copy.copy(self)
        vars(instance).update(changes)
        return instance


class _ByIdentity:
    """Lets an unhashable object be part of a compilation cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


class Held(Struct):
    """A user's object (function, Equinox module, distribution) with its arrays as leaves."""

    _static = ("layout", "others")

    def __init__(self, value: Any) -> None:
        leaves, self.layout = jax.tree.flatten(value)
        dynamic = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
        self.arrays = [leaf for leaf, moves in zip(leaves, dynamic) if moves]
        self.others = tuple(None if moves else _hashable(x) for x, moves in zip(leaves, dynamic))

    @property
    def value(self) -> Any:
        arrays = iter(self.arrays)
        return jax.tree.unflatten(
            self.layout,
            (
                next(arrays) if x is None else x.value if isinstance(x, _ByIdentity) else x
                for x in self.others
            ),
        )

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


def hold_function(name: str, function: Callable[..., Any], form: str) -> Held:
    if isinstance(function, Held):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}.")
    return Held(function)


def hold_optional(name: str, function: Callable[..., Any] | None, form: str) -> Held | None:
    return None if function is None else hold_function(name, function, form)
