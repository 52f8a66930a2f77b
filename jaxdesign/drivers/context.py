"""What every driver does around its work: devices, progress, and the checkpoint."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxdesign.core import keys, trees
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.compilation import on_devices
from jaxdesign.core.errors import check_option
from jaxdesign.core.ledger import UNLIMITED, Cost, Ledger, running
from jaxdesign.core.struct import PyTree
from jaxdesign.models.external import generator_check
from jaxdesign.models.model import Model
from jaxdesign.models.profile import profile_of


def host_key(key: Any, driver: str, *arguments: Any) -> keys.Key:
    if trees.is_traced((key, arguments)):
        raise TypeError(
            f"jd.{driver} runs a loop on the host, so it cannot go under jit or vmap. Use a "
            "kernel such as jd.mueller there."
        )
    return keys.from_user(key)


@contextlib.contextmanager
def session(
    model: Model,
    design: PyTree,
    devices: Any,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    limit: Cost = UNLIMITED,
) -> Iterator[Ledger]:
    check_option("progress", progress, (None, True, False))
    profile = profile_of(model, design)
    if devices is not None and profile.external:
        raise ValueError(
            "An external simulator cannot be sharded over devices; give it an executor."
        )
    with on_devices(devices), running(checkpoint, progress, limit) as ledger:
        ledger.noticed = generator_check(profile.externals)
        yield ledger
