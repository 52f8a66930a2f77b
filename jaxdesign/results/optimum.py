"""The result of `optimize`."""

import dataclasses
import math
from typing import Any, NamedTuple

from jaxdesign.core import datasets, tables, trees
from jaxdesign.core.labels import Labels, labelled
from jaxdesign.core.report import Report
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.results.evaluation import method_rows, shown_design, with_error
from jaxdesign.results.plan import Plan

_LONGEST_ALTERNATIVE = 130  # characters that are printed


class Alternative(NamedTuple):
    """A design, and its `shortfall` from the winner on common random numbers, with its error."""

    design: PyTree
    utility: float
    shortfall: float
    stderr: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Report):
    """The best design found, with its utility on draws that played no part in choosing it.

    Attributes:
        design: The winner. A `Choice` of strings is its index here.
        utility: Its expected utility.
        stderr: The Monte Carlo error of that, which leaves out any bias.
        estimator: As in `Evaluation`.
        kind: As in `Evaluation`.
        bounds: As in `Evaluation`.
        method: The stages that ran.
        flat: Whether no design was measurably worse than the winner.
        runners_up: The other finalists. Each has a `design`, a `utility`, and a `shortfall` from
            the winner on common random numbers, with its `stderr`.
        modes: The winner, and those finalists that a valley separates from every better one.
        population: The search's last designs.
        log_weights: Their weights.
        history: Arrays with an entry for each step of the search.
        num_simulations: How many it ran.
        num_failed: How many gave NaN or inf.
        warnings: Every doubt about the value or the design.
        plan: Prints what ran and why.
        labels: The strings of any `Choice`.
        names: The problem's words for the design.
        run_axes: For each array of the design, how many of its leading axes belong to `Runs`.
        rows: For a `Subset` of a frame, the index labels of the rows that were chosen.
        efficiency_bound: For `fisher` "D" or "A" over independent runs, the least efficiency
            against the best weighted design. None if the runs are seen not to add up, or if
            not every candidate could be examined.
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
    names: tables.Names = None
    run_axes: PyTree = None
    rows: list[Any] | None = None
    efficiency_bound: float | None = None

    @property
    def value(self) -> float:
        """The same as `utility`."""
        return self.utility

    def to_frame(self) -> Any:
        """The design as a pandas table, with a row for each run. Its `attrs` hold the utility."""
        table = tables.runs_table(labelled(self.design, self.labels), self.names, self.run_axes)
        if self.rows is not None:
            table = table.set_axis(self.rows).rename_axis("row")
        table.attrs.update(utility=self.utility, stderr=self.stderr)
        return table

    def _groups(self) -> dict[str, Any]:
        return {
            **datasets.weighted_groups(self.population, self.log_weights, "design"),
            "constant_data": datasets.dataset(self.design, "design", ()),
            **datasets.history_group(self.history),
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("design", shown_design(self.design, self.labels, self.names, self.run_axes)),
            ("utility", with_error(self.utility, self.stderr)),
        ]
        if self.rows is not None:
            rows.insert(1, ("rows", ", ".join(map(str, self.rows))))
        if self.efficiency_bound is not None:
            rows.append(
                ("efficiency", f"at least {math.floor(1000 * self.efficiency_bound) / 1000}")
            )
        rows += method_rows(self.estimator, self.kind, self.bounds, self.num_simulations)
        rows.append(("search", self.method))
        others = [("other mode", mode) for mode in self.modes[1:4]]
        # One that differs only in digits that are not shown would read as the winner itself.
        shown = trees.show(self.design)
        close = [("runner-up", x) for x in self.runners_up if trees.show(x.design) != shown]
        for label, other in others or close[:1]:
            gap = with_error(abs(other.shortfall), other.stderr)
            design = trees.show(labelled(other.design, self.labels))
            if len(design) > _LONGEST_ALTERNATIVE or tables.is_tabular(other.design):
                design = "another design"
            rows.append(
                (label, f"{design}, {'higher' if other.shortfall < 0 else 'lower'} by {gap}")
            )
        return rows
