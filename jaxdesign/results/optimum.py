"""The result of `optimize`."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

from jaxdesign.core import datasets, trees
from jaxdesign.core.labels import Labels, labelled
from jaxdesign.core.report import Report
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.results.evaluation import method_rows, with_error
from jaxdesign.results.plan import Plan


class Alternative(NamedTuple):
    """A design, and its `shortfall` from the winner on common random numbers, with its error."""

    design: PyTree
    utility: float
    shortfall: float
    stderr: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Report):
    """The best design found, with its utility on draws that played no part in choosing it.

    `estimator`, `kind` and `bounds` are as in `Evaluation`. `runners_up` are the other finalists.
    `modes` are the winner and those finalists that a valley separates from every better one.
    `flat` says that no design was measurably worse than the winner. `method` names the stages
    that ran, and `history` has one entry for each of their steps. `population` and `log_weights`
    hold the search's last designs. `plan` prints what ran and why. `labels` are the names of
    any `Choice` of strings, whose indices are in `design`.
    """

    design: PyTree
    utility: float
    stderr: float
    estimator: str
    kind: str
    bounds: tuple[float, float] | None
    method: str
    flat: bool
    runners_up: list[Alternative]
    modes: list[Alternative]
    population: PyTree
    log_weights: Array
    history: dict[str, Array]
    num_simulations: int
    num_failed: int
    warnings: list[str]
    plan: Plan = Plan()
    labels: Labels = None

    @property
    def value(self) -> float:
        """The same as `utility`."""
        return self.utility

    def _groups(self) -> dict[str, Any]:
        return {
            **datasets.weighted_groups(self.population, self.log_weights, "design"),
            "constant_data": datasets.dataset(self.design, "design", ()),
            **datasets.history_group(self.history),
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("design", trees.show(labelled(self.design, self.labels))),
            ("utility", with_error(self.utility, self.stderr)),
        ]
        rows += method_rows(self.estimator, self.kind, self.bounds, self.num_simulations)
        rows.append(("search", self.method))
        others = [("other mode", mode) for mode in self.modes[1:4]]
        for label, other in others or [("runner-up", other) for other in self.runners_up[:1]]:
            shortfall = with_error(other.shortfall, other.stderr)
            design = textwrap.shorten(
                trees.show(labelled(other.design, self.labels)), 130, placeholder=" ..."
            )
            rows.append((label, f"{design}, lower by {shortfall}"))
        return rows
