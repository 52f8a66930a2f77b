"""Pytree classes. Arrays are leaves, so new data of the same shape reuse compiled programs."""

import copy
import functools
from typing import Any, ClassVar, Self

import jax

PyTree = Any
Array = Any  # NumPy on the host, JAX in kernels: much of the code serves both


@functools.cache
def _child_names(fields: tuple[str, ...], *others: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(set(fields).difference(*others)))


class Struct:
    """Attributes are pytree children, except `_static` ones and `_host` ones, which jit drops."""

    _static: ClassVar[tuple[str, ...]] = ()
    _host: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _children(self) -> dict[str, Any]:
        fields = vars(self)
        return {
            name: fields[name] for name in _child_names(tuple(fields), self._static, self._host)
        }

    def _flatten(self) -> tuple[list[Any], Any]:
        # Every call of a compiled program passes through here, for every node.
        fields = self.__dict__
        names, get = _child_names(tuple(fields), self._static, self._host), fields.__getitem__
        return list(map(get, names)), (names, tuple(map(get, self._static)))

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


class ByIdentity:
    """Lets an unhashable object be part of a compilation cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value
