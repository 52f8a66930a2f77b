"""A user's model file: its problem, its functions in other processes, and its errors."""

import contextlib
import functools
import linecache
import pickle
import re
import sys
import traceback
import types
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any

import cloudpickle

import jaxdesign as jd

# No worker can import this name. One that did would start a pool of its own, and so on.
_MODULE = "<run_path>"


def _is_definition(value: Any) -> bool:
    """Whether it is a function or a class at the top of the model file."""
    return (
        isinstance(value, types.FunctionType | type)
        and value.__module__ == _MODULE
        and getattr(sys.modules.get(_MODULE), value.__qualname__, None) is value
    )


@functools.lru_cache(maxsize=1)
def _bundle(definitions: tuple[Any, ...]) -> tuple[bytes, set[str]]:
    """In one pickle they share their globals, as a pool's initializer expects."""
    portable = {}
    for definition in definitions:
        # One that refers to the pool itself cannot travel, and need not.
        with contextlib.suppress(Exception):
            cloudpickle.dumps(definition)
            portable[definition.__qualname__] = definition
    return cloudpickle.dumps(portable), set(portable)


def _in_worker(name: str, bundle: bytes) -> Any:
    known = vars(sys.modules.setdefault(_MODULE, types.ModuleType(_MODULE)))
    if name not in known:
        known.update(pickle.loads(bundle) | known)
    return known[name]


def _reduced(pickler: ForkingPickler, value: Any) -> Any:
    if not _is_definition(value):
        return NotImplemented
    bundle, names = _bundle(tuple(filter(_is_definition, vars(sys.modules[_MODULE]).values())))
    if value.__qualname__ not in names:
        return NotImplemented
    return _in_worker, (value.__qualname__, bundle)


def _executed(path: Path) -> types.ModuleType:
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))  # as when Python runs the file
    # Its functions go to other processes by value, through `jd.external` or a pool's own methods.
    cloudpickle.register_pickle_by_value(module)
    ForkingPickler.reducer_override = _reduced  # type: ignore[method-assign, assignment]
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def problem_of(source: str) -> jd.Problem:
    """That of an example, or the `problem` that a file defines."""
    if (name := source.replace("-", "_")) in jd.examples.__all__:
        return getattr(jd.examples, name)()
    path = Path(source).expanduser()
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor one of {', '.join(jd.examples.__all__)}.")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        raise ValueError(f"{source} is a sheet. The model file, which defines `problem`, is first.")
    problem = getattr(_executed(path.resolve()), "problem", None)
    if not isinstance(problem, jd.Problem):
        raise ValueError(f"{source} must define `problem`, a jd.Problem.")
    return problem


def lines_behind(error: BaseException, source: str) -> list[str]:
    """The lines of a model file that led to an error, outermost first."""
    path = str(Path(source).expanduser().resolve())
    # Only the text of a traceback comes back from a worker.
    text = "".join(traceback.format_exception(error))
    numbers = re.findall(rf'File "{re.escape(path)}", line (\d+)', text)
    return [
        f"  {source}, line {number}: {linecache.getline(path, int(number)).strip()[:200]}"
        for number in dict.fromkeys(numbers)
    ]
