"""A user's function that another process can unpickle, even a lambda or one from a notebook."""

import contextlib
import functools
import pickle
from collections.abc import Callable
from typing import Any


def _unpickled(by_name: bytes | None, by_value: bytes | None) -> Callable[..., Any]:
    """By name if the worker knows it, so that it sees the worker's own globals."""
    if by_name is not None and by_value is not None:
        with contextlib.suppress(AttributeError, ImportError):
            return pickle.loads(by_name)
    return pickle.loads(by_value or by_name or b"")


class Portable:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @functools.cached_property
    def _pickles(self) -> tuple[bytes | None, ...]:
        import cloudpickle

        found: list[bytes | None] = []
        for dumps in (pickle.dumps, cloudpickle.dumps):
            try:
                found.append(dumps(self.function))
            except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
                found.append(None)
                cause = error
        if not any(found):
            raise TypeError(
                f"The simulator cannot be sent to another process: {cause}. Make that object "
                "inside the simulator, or use a ThreadPoolExecutor."
            )
        return tuple(found)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, self._pickles
