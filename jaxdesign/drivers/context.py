"""What every driver does around its work: devices, progress, and the checkpoint."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from jaxdesign.core import keys, trees
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.compilation import on_devices
from jaxdesign.core.errors import DesignError, check_option
from jaxdesign.core.ledger import Ledger, shown
from jaxdesign.core.struct import PyTree
from jaxdesign.models import checks
from jaxdesign.models.external import generator_check
from jaxdesign.models.model import Model
from jaxdesign.models.paid import kept_in
from jaxdesign.models.profile import profile_of


def host_key(key: Any, driver: str, *arguments: Any) -> keys.Key:
    if trees.is_traced((key, arguments)):
        raise TypeError(
            f"jd.{driver} runs a loop on the host, so it cannot go under jit or vmap. Use "
            "jd.expected_utility there, or a kernel such as jd.mueller."
        )
    return keys.from_user(key)


@contextlib.contextmanager
def session(
    model: Model,
    design: PyTree,
    devices: Any,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    budget: int | None = None,
) -> Iterator[Ledger]:
    check_option("progress", progress, (None, True, False))
    profile = profile_of(model, design)
    if devices is not None and profile.external:
        raise ValueError(
            "An external simulator cannot be sharded over devices; give it an executor."
        )
    ledger = Ledger(budget or math.inf, checkpoint)
    ledger.noticed = generator_check([call.external for call in profile.external_calls])
    with on_devices(devices), shown(ledger, progress), contextlib.ExitStack() as stack:
        if checkpoint is not None:
            stack.callback(checkpoint.close)
            stack.enter_context(kept_in(checkpoint, profile.external_calls))
        try:
            yield ledger
        except DesignError as error:
            if error.failed_draw and (cause := checks.cause_of_failures(model, profile)):
                error.args = (f"Every draw failed, for instance at {error.failed_draw}. {cause}",)
            raise
