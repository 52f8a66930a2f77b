"""`sweep`: the best design for each of several problems."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from jaxdesign.core.errors import announce, check_type
from jaxdesign.drivers.optimization import optimize
from jaxdesign.problem import Problem
from jaxdesign.results.answers import Sweep


def sweep(
    key: Any, make_problem: Callable[[Any], Problem], values: Iterable[Any], **options: Any
) -> Sweep:
    """The best design and its utility for each value, such as a number of runs or subjects.

    Args:
        key: A JAX random key, which every search shares.
        make_problem: `make_problem(value)` returns a `Problem`.
        values: Those to try.
        **options: As for `optimize`, apart from `checkpoint`.

    Returns:
        An object that prints as a table, with `.to_frame()`. It has the `values`, a `Result` for
        each in `results`, their `utility` and `stderr` as arrays, and their `warnings`.
        `.smallest(target)` is the least value whose utility reaches `target`, or None. It warns
        if Monte Carlo error, or a value that was not tried, could change that answer. Ctrl-C
        returns the values that are done.
    """
    values = [value.item() if getattr(value, "shape", None) == () else value for value in values]
    if not values:
        raise ValueError("values is empty. List those to try, such as range(2, 9).")
    if "checkpoint" in options:
        raise TypeError("One checkpoint cannot serve a sweep. Call jd.optimize for each value.")
    for value in values:  # so that a mistake shows before the first search
        check_type(f"make_problem({value!r})", make_problem(value), Problem)
    results = []
    try:
        for value in values:
            result = optimize(key, make_problem(value), **options)
            if math.isnan(result.stderr):
                raise KeyboardInterrupt
            results.append(result)
    except KeyboardInterrupt:
        if not results:
            raise
        announce([f"The sweep was interrupted after {len(results)} of {len(values)} values."])
    return Sweep(values[: len(results)], results)
