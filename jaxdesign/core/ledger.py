"""The one account of a run: what it has spent, and what it may still spend."""

import contextlib
import copy
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax

from jaxdesign.core import trees
from jaxdesign.core.checkpoint_files import SAMPLERS
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.errors import announce
from jaxdesign.core.struct import PyTree


class OverBudget(ValueError):
    """Raised in place of running the simulations that would pass a budget."""


class Work(NamedTuple):
    simulations: float = 0
    batches: float = 0  # of replicates, each at one design


class Failures(NamedTuple):
    """Among the draws that were scored."""

    num_scored: int = 0
    num_failed: int = 0
    example: str = ""
    floor: float | None = None  # the utility of a failed draw, once one has needed it


class Ledger:
    """`budget` is the user's, and is never passed. `limit` is what the present step should use."""

    def __init__(self, budget: float = math.inf, checkpoint: Checkpoint | None = None) -> None:
        self.budget, self.checkpoint = budget, checkpoint
        self.limit, self.spent, self.failures = Work(budget, math.inf), Work(), Failures()
        self.waived = 0  # simulations that the user's own sizes ran beyond the budget
        self.reserved: float = 0  # simulations that the present step must leave
        self.is_free = False  # whether an emulator has taken the simulator's place for good
        self.bar: Any = None
        self.history: list[dict[str, Any]] = []
        self.stage_name = ""
        self.interrupted = False
        self.noticed: Callable[[], list[str]] = list  # warnings about the simulator's conduct

    @property
    def num_simulations(self) -> int:
        return int(self.spent.simulations)

    @property
    def _charged(self) -> Work:
        return self.spent._replace(simulations=self.spent.simulations - self.waived)

    def require(self, simulations: float) -> None:
        needed = self._charged.simulations + int(simulations) + self.reserved
        if simulations and needed > self.budget:
            raise OverBudget(
                f"budget={self.budget:,} is too small for this problem: give at least "
                f"{2 * int(needed):,}."
            )

    def spend(self, simulations: float, batches: float = 0) -> None:
        """Call it before the work is done."""
        self.require(simulations)
        self._count(0 if self.is_free else int(simulations), batches)

    def freed(self) -> Self:
        """The account from here on, if nothing will call the simulator again."""
        ledger = copy.copy(self)
        ledger.is_free, ledger.budget = True, math.inf
        ledger.limit = self.limit._replace(simulations=math.inf)
        return ledger

    def _count(self, simulations: int, batches: float = 0) -> None:
        self.spent = Work(self.spent.simulations + simulations, self.spent.batches + batches)
        if self.bar is not None:
            self.bar.update(simulations)

    def affords(self, simulations: float, batches: float = 0) -> int:
        """How many times this can still be paid. It only caps a size: it may have no limit."""
        most = self.limit._replace(
            simulations=min(self.limit.simulations, self.budget - self.reserved)
        )
        ratios = [
            (limit - spent) / each
            for limit, spent, each in zip(most, self._charged, (simulations, batches))
            if each
        ]
        return int(max(min([*ratios, sys.maxsize]), 0))

    @contextlib.contextmanager
    def within(self, share: float, reserve: float = 0) -> Iterator[None]:
        """For a block: aim at this share of what is left, and never use the last `reserve`."""
        before = self.limit, self.reserved
        self.limit = Work(
            *(spent + share * (most - spent) for most, spent in zip(self.limit, self._charged))
        )
        self.reserved = max(self.reserved, reserve)
        try:
            yield
        finally:
            self.limit, self.reserved = before

    @contextlib.contextmanager
    def overridden(self, allowance: float) -> Iterator[None]:
        """For a block whose size the user has fixed. The budget pays only `allowance` of it."""
        budget, before, self.budget = self.budget, self.num_simulations, math.inf
        try:
            yield
        finally:
            self.budget = budget
            self.waived += max(math.ceil(self.num_simulations - before - allowance), 0)

    def account(self) -> dict[str, Any]:
        """In plain containers, for a checkpoint."""
        tallies = {name: tuple(getattr(self, name)) for name in ("limit", "spent", "failures")}
        return {**tallies, "waived": self.waived, "history": list(self.history)}

    def restore(self, account: dict[str, Any]) -> None:
        self._count(account["spent"][0] - self.num_simulations)
        self.limit, self.spent = Work(*account["limit"]), Work(*account["spent"])
        self.failures = Failures(*account["failures"])
        self.waived, self.history = account["waived"], list(account["history"])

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

    def run_sampler(
        self,
        state: PyTree,
        advance: Callable[[PyTree, int], tuple[PyTree, Any, Any]],
        finished: Callable[[PyTree, list[Any]], Any],
        *,
        name: str = SAMPLERS[0],
        interruptible: bool = False,
    ) -> tuple[PyTree, list[Any]]:
        """Repeat `advance(state, index) -> (state, output, simulations used)`; keep the outputs.

        A step knows its cost only afterwards, so it must itself keep to what the ledger `affords`.
        If `interruptible`, Ctrl-C ends the run as it stands and sets `interrupted`.
        """
        outputs: list[Any] = []
        spent = 0
        if self.checkpoint and (stored := self.checkpoint.state.get(name)):
            if trees.fits(stored[0], state):
                leaves, outputs, spent = stored
                state = jax.tree.unflatten(jax.tree.structure(state), leaves)
                self._count(spent)
            else:
                self.checkpoint.set_aside("holds another sampler, so the run starts afresh.")
        try:
            while not self.interrupted and not finished(state, outputs):
                moved, output, used = advance(state, len(outputs))
                state, outputs, spent = moved, [*outputs, output], spent + int(used)
                if self.checkpoint:
                    self.checkpoint.keep(name, (jax.tree.leaves(state), outputs, spent))
                self._count(int(used))
        except KeyboardInterrupt:
            if not (interruptible and outputs):
                raise
            self.interrupted = True
        return state, outputs


@contextlib.contextmanager
def shown(ledger: Ledger, progress: bool | None) -> Iterator[None]:
    """With a progress bar, if one is asked for or somebody is watching."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if progress or (progress is None and watched):
        from tqdm import tqdm

        total = ledger.budget if ledger.budget < math.inf else None
        delay = 0 if progress else 1
        ledger.bar = tqdm(
            total=total, unit=" simulations", unit_scale=True, leave=False, delay=delay
        )
    try:
        yield
    finally:
        if ledger.bar is not None:
            ledger.bar.close()
