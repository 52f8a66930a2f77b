"""The one account of a run: what it has spent, what it may spend, and what it has finished.

A driver is a deterministic function of what its compiled calls return. The ledger's journal keeps
those returns, so a resumed driver walks the same path, reading results until the journal ends.
"""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.errors import announce
from jaxdesign.core.struct import PyTree


class Cost(NamedTuple):
    """The time is guessed from traces, never read from a clock, so that runs repeat exactly."""

    simulations: float = 0
    nanoseconds: float = 0

    def times(self, factor: float) -> "Cost":
        return Cost(self.simulations * factor, self.nanoseconds * factor)

    def plus(self, other: "Cost") -> "Cost":
        return Cost(self.simulations + other.simulations, self.nanoseconds + other.nanoseconds)


UNLIMITED = Cost(math.inf, math.inf)


class Outcomes(NamedTuple):
    """Of the draws that were scored."""

    num_scored: int = 0
    num_failed: int = 0
    worst: float = math.inf  # the utility that a failed draw is given
    example: str = ""  # of a failure


class Ledger:
    def __init__(self, checkpoint: Checkpoint | None = None, limit: Cost = UNLIMITED) -> None:
        self.checkpoint, self.limit = checkpoint, limit
        self.journal = checkpoint.read() if checkpoint else []
        self.cursor = 0
        self.bar: Any = None
        self.spent, self.waived, self.outcomes = Cost(), Cost(), Outcomes()
        self.history: list[dict[str, Any]] = []
        self.stage_name = ""
        self.interrupted = False
        self.noticed: Callable[[], list[str]] = list  # warnings about the simulator's conduct

    @property
    def num_simulations(self) -> int:
        return int(self.spent.simulations)

    def spend(self, num_simulations: Any, nanoseconds: float = 0) -> None:
        self.spent = self.spent.plus(Cost(int(num_simulations), float(nanoseconds)))
        if self.bar is not None:
            self.bar.update(int(num_simulations))

    def waive(self, cost: Cost) -> None:
        """Leave out of the limit what the user's own sizes have spent."""
        self.waived = self.waived.plus(cost)

    @property
    def _charged(self) -> Cost:
        return self.spent.plus(self.waived.times(-1))

    def affords(self, cost: Cost) -> int:
        """How many times this can still be paid."""
        ratios = [
            (most - spent) / each
            for most, spent, each in zip(self.limit, self._charged, cost)
            if each
        ]
        return int(max(min([*ratios, sys.maxsize]), 0))

    @contextlib.contextmanager
    def within(self, share: float, is_timed: bool = True) -> Iterator[None]:
        """Lower the limit, for a block, to this share of what is left."""
        whole = self.limit
        part = Cost(*(spent + share * (most - spent) for most, spent in zip(whole, self._charged)))
        self.limit = part if is_timed else part._replace(nanoseconds=math.inf)
        try:
            yield
        finally:
            self.limit = whole

    def steps_changed_in(self, replay_version: int) -> None:
        """Start afresh if the journal is older. Call it before anything has been replayed."""
        if self.checkpoint and self.journal and self.checkpoint.retire_before(replay_version):
            self.journal = []

    def stage(self, name: str, total: int | None = None) -> None:
        self.stage_name = name
        if self.bar is not None:
            self.bar.set_description_str(name, refresh=False)
            self.bar.total = total or self.bar.total

    def log(self, **figures: Any) -> None:
        self.history.append(
            {"stage": self.stage_name, "simulations": self.num_simulations, **figures}
        )

    def announce(self, warnings: list[str]) -> list[str]:
        """Issue a result's warnings, and return them with those of the run itself."""
        issued = self.checkpoint.warnings if self.checkpoint else []
        return issued + announce([*self.noticed(), *warnings])

    def _record(self, slot: int, entry: Any) -> None:
        if self.checkpoint:
            self.journal[slot:] = [entry]
            self.checkpoint.write(self.journal)

    def once(self, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which must be arrays in plain containers."""
        slot, self.cursor = self.cursor, self.cursor + 1
        if slot < len(self.journal):
            return self.journal[slot]
        result = compute()
        self._record(slot, result)
        return result

    def piecewise(self, start: Any, work: Callable[[Any], Iterator[Any]]) -> Any:
        """Like `once`, for work that yields all that it has so far, and can go on from that."""
        slot, self.cursor = self.cursor, self.cursor + 1
        state = self.journal[slot] if slot < len(self.journal) else start
        for state in work(state):  # noqa: B020
            self._record(slot, state)
        return state

    def section(self, compute: Callable[[], Any]) -> Any:
        """Like `once`, for work that itself uses the ledger. Its result replaces its entries."""
        slot = self.cursor
        entry = self.journal[slot] if slot < len(self.journal) else None
        if isinstance(entry, dict) and "section" in entry:
            self.spend(entry["spent"][0] - self.spent.simulations)
            self.spent, self.outcomes = Cost(*entry["spent"]), Outcomes(*entry["outcomes"])
            self.waived, self.history = Cost(*entry["waived"]), list(entry["history"])
        else:
            result = compute()
            account = {name: tuple(getattr(self, name)) for name in ("spent", "waived", "outcomes")}
            entry = {"section": result, "history": list(self.history), **account}
            self._record(slot, entry)
        self.cursor = slot + 1
        return entry["section"]

    def loop(
        self,
        state: PyTree,
        advance: Callable[[PyTree, int], tuple[PyTree, Any, Any]],
        finished: Callable[[PyTree, list[Any]], Any],
        interruptible: bool = False,
    ) -> tuple[PyTree, list[Any]]:
        """Repeat `advance(state, index) -> (state, output, simulations used)`; keep the outputs.

        If `interruptible`, Ctrl-C ends the loop as it stands and sets `interrupted`.
        """
        slot, self.cursor = self.cursor, self.cursor + 1
        outputs: list[Any] = []
        spent = 0
        if slot < len(self.journal):
            leaves, outputs, spent = self.journal[slot]
            state = jax.tree.unflatten(jax.tree.structure(state), leaves)
            self.spend(spent)
        try:
            while not self.interrupted and not finished(state, outputs):
                moved, output, used = advance(state, len(outputs))
                state, outputs, spent = moved, [*outputs, output], spent + int(used)
                self._record(slot, (jax.tree.leaves(state), outputs, spent))
                self.spend(used)
        except KeyboardInterrupt:
            if not (interruptible and outputs):
                raise
            self.interrupted = True
        if slot >= len(self.journal) and not self.interrupted:
            self._record(slot, (jax.tree.leaves(state), outputs, spent))
        return state, outputs


@contextlib.contextmanager
def running(checkpoint: Checkpoint | None, progress: bool | None, limit: Cost) -> Iterator[Ledger]:
    ledger = Ledger(checkpoint, limit)
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if progress or (progress is None and watched):
        from tqdm import tqdm

        total = limit.simulations if limit.simulations < math.inf else None
        delay = 0 if progress else 1
        ledger.bar = tqdm(
            total=total, unit=" simulations", unit_scale=True, leave=False, delay=delay
        )
    try:
        yield ledger
    finally:
        if ledger.bar is not None:
            ledger.bar.close()
        if checkpoint and ledger.journal:
            checkpoint.write(ledger.journal, force=True)
