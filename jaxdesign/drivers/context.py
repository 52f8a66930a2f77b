"""What every driver does around its work: devices, progress, and the checkpoint's identity."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys, trees
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.compilation import on_devices, program
from jaxdesign.core.errors import check_option
from jaxdesign.core.files import PathLike
from jaxdesign.core.run import Run, running
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.model import Model


def host_key(key: Any, driver: str, *arguments: Any) -> keys.Key:
    if trees.is_traced((key, arguments)):
        raise TypeError(
            f"jd.{driver} runs a loop on the host, so it cannot go under jit or vmap. Use a "
            "kernel such as jd.mueller there."
        )
    return keys.from_user(key)


@program()
def _behaviour(model: Model, designs: PyTree) -> PyTree:
    subkeys = keys.derive(keys.PILOT, jnp.arange(trees.length(designs)))
    thetas = jax.vmap(model.prior.draw_theta)(keys.derive(subkeys, 0))
    return thetas, jax.vmap(model.draw_data)(keys.derive(subkeys, 1), thetas, designs)


def _digest(text: str) -> Array:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


def _trace_digest(function: Any, *arguments: Any) -> list[Any]:
    """What a function computes: its operations and the constants that it closes over."""
    traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    text = " ".join(word for word in str(traced).split() if "0x" not in word and ".py" not in word)
    constants = [c for c in traced.consts if not jnp.issubdtype(c.dtype, jax.dtypes.prng_key)]
    return [_digest(text), [np.asarray(constant) for constant in constants]]


def identity(model: Model, design: PyTree, subject: Any, trial: Any, settings: Any) -> list[Any]:
    """All that decides a run. `trial(subject)` must pass through each of the user's functions."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(subject)]
    found = [leaves, _digest(repr(settings)), _trace_digest(trial, subject)]
    if checks.profile(model, design).external:  # its trace says nothing, so look at its output
        found.append(_behaviour(model, jax.tree.map(lambda leaf: np.stack([leaf] * 2), design)))
    return found


@contextlib.contextmanager
def session(
    model: Model,
    design: PyTree,
    devices: Any,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    identify: Any = None,
) -> Iterator[Run]:
    check_option("progress", progress, (None, True, False))
    if devices is not None and checks.profile(model, design).external:
        raise ValueError(
            "An external simulator cannot be sharded over devices; give it an executor."
        )
    journal = None if checkpoint is None else Checkpoint(checkpoint, identify())
    with on_devices(devices), running(journal, progress) as run:
        yield run


def problem_identity(key: keys.Key, problem: Any, settings: Any, extra: Any = None) -> list[Any]:
    def trial(subject: Any) -> PyTree:
        _, problem, extra = subject
        model, unit = problem.model, problem.space.draw_unit(keys.PILOT)
        design, (theta, weight) = (
            problem.space.decode(unit),
            problem.belief.weighted_draw(keys.PILOT),
        )
        data = model.draw_data(keys.PILOT, theta, design)
        outputs = [weight, model.summarise(data), model.prior.draw_theta(keys.PILOT)]
        if model.log_likelihood is not None:
            outputs.append(model.log_prob(data, theta, design))
        outputs += [
            part.exercise(model, data, theta, design) for _, part in problem.utility.summands()
        ]
        return outputs, extra and extra.propose(keys.PILOT, problem.space, unit, None)

    kinds = [
        (type(part).__name__, [getattr(part, name) for name in part._static])
        for _, part in problem.utility.summands()
    ]
    design = problem.space.decode(problem.space.naive())
    return identity(problem.model, design, (key, problem, extra), trial, (settings, kinds))
