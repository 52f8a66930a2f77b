"""`jaxdesign next`."""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxdesign as jd
from jaxdesign.beliefs import conflict
from jaxdesign.cli.run import problem_of
from jaxdesign.core import files, keys, tables, trees
from jaxdesign.core.errors import check_count
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.planning import NextRuns, next_runs
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import Sheet, read_sheet, write_runs
from jaxdesign.problem import up_to_date
from jaxdesign.spaces import points

_MOST_LISTED = 12  # row numbers


def _listed(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:_MOST_LISTED])) + (
        ", ..." if len(numbers) > _MOST_LISTED else ""
    )
    return f"row {shown}" if len(numbers) == 1 else f"rows {shown}"


def _describe(sheet: Sheet, name: str) -> None:
    used = int((~sheet.is_pending).sum())
    print(f"Read {name}: {used} {'row' if used == 1 else 'rows'} used.")
    if sheet.is_pending.any():
        rows = _listed(sheet.row_numbers[sheet.is_pending].tolist())
        print(f"Under way, with no outcome yet: {rows}. The next runs are planned around that.")
    for reason, numbers in sheet.skipped.items():
        print(f"Skipped {_listed(numbers)}: {reason}.")
    if not used:
        print("There are no results yet, so the runs are designed from the prior.")


def _runs(sheet: Sheet, columns: RunColumns, which: np.ndarray) -> tuple[PyTree, PyTree]:
    designs, data = columns.runs(list(sheet.values[which].T))
    return points.in_own_types(designs, columns.likes[0]), data


def _check_outcomes(problem: jd.Problem, sheet: Sheet, columns: RunColumns) -> None:
    """The least and the greatest in each column of whole numbers."""
    is_whole_row = np.isfinite(sheet.values).all(axis=1)
    for index in range(len(columns.design), len(columns.every)):
        column = sheet.values[is_whole_row, index]
        if not len(column) or (column % 1).any():
            continue
        for row in np.flatnonzero(is_whole_row)[np.unique([column.argmin(), column.argmax()])]:
            design, data = trees.take(_runs(sheet, columns, np.array([row])), 0)
            data = points.in_own_types(data, columns.likes[1])
            model = problem.model
            if why := conflict.impossible_outcome(model, model.prior, data, design, Ledger()):
                name = columns.every[index].names[0]
                raise ValueError(f"Row {sheet.row_numbers[row]}, column {name!r}: {why}")


def _report(problem: jd.Problem, columns: RunColumns, found: NextRuns, has_pending: bool) -> None:
    mean, sd = trees.flatten_rows(trees.stack([found.belief.mean(), found.belief.std()]))
    shrinkage = np.maximum(1 - found.expected_sds / np.where(sd > 0, sd, np.nan), 0)
    figures = {
        "estimate": mean,
        "sd": sd,
        "expected sd": found.expected_sds,
        "shrinks by": [f"{share:.0%}" for share in np.nan_to_num(shrinkage)],
    }
    runs = {
        column.names[0]: np.array(column.labels)[x.astype(int)] if column.labels else x
        for column, x in zip(columns.design, trees.flatten_rows(found.result.design).T)
    }
    print(f"\nNext runs:\n{tables.as_text(tables.frame(runs), index=False)}")
    after = "these runs and those under way" if has_pending else "these runs"
    print(f"\nEach parameter now, and its sd as expected after {after}:")
    print(tables.as_text(tables.frame(figures, problem.parameter_names)))
    for warning in found.warnings:
        print(f"Warning: {warning}")


def run(options: argparse.Namespace) -> None:
    results, num = Path(options.results).expanduser(), check_count("--num", options.num)
    budget = None if options.budget is None else check_count("--budget", options.budget, 100)
    if options.csv and (target := files.writable(options.csv)).exists():
        inputs = [x for x in (results, Path(options.source)) if x.exists()]
        if any(map(target.samefile, inputs)):
            raise ValueError(
                f"--csv would overwrite {target}, which is an input. Give another name."
            )
    problem = up_to_date(problem_of(options.source))
    columns = RunColumns.of(problem)
    sheet = read_sheet(results, columns)
    _check_outcomes(problem, sheet, columns)
    _describe(sheet, options.results)
    done = pending = None
    if not sheet.is_pending.all():
        designs, data = _runs(sheet, columns, ~sheet.is_pending)
        done = jd.Observed(data, designs)
    if sheet.is_pending.any():
        pending = _runs(sheet, columns, sheet.is_pending)[0]
    key, progress = keys.from_user(jax.random.key(options.seed)), False if options.quiet else None
    found = next_runs(key, problem, done, pending, num=num, budget=budget, progress=progress)
    _report(problem, columns, found, has_pending=pending is not None)
    if options.csv:
        write_runs(options.csv, sheet, columns, trees.flatten_rows(found.result.design))
