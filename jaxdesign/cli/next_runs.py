"""`jaxdesign next`."""

import argparse
from pathlib import Path

import jax
import numpy as np

from jaxdesign.cli import next_plot, next_report
from jaxdesign.cli.model_files import problem_of
from jaxdesign.cli.sheet_checks import space_notes
from jaxdesign.cli.status import status
from jaxdesign.core import keys, trees
from jaxdesign.drivers.grouping import Grouping
from jaxdesign.drivers.planning import next_runs
from jaxdesign.drivers.run_tables import Column, plain
from jaxdesign.io.sheets import Sheet, listed, read_sheet, write_runs
from jaxdesign.problem import up_to_date
from jaxdesign.spaces import points, settings
from jaxdesign.spaces.base import Space


def _setting(column: Column, text: str) -> float:
    if column.labels:
        for form in (str, plain):
            if form(text) in (labels := list(map(form, column.labels))):
                return labels.index(form(text))
        raise ValueError(f"is not one of the labels {column.labels}")
    try:
        value = float({"true": 1, "yes": 1, "false": 0, "no": 0}.get(plain(text), text))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError("is not a number. Write it with a decimal point, and with no unit")
    return value


def _space_with(grouping: Grouping, pairs: list[tuple[str, str]]) -> Space:
    """The problem's space, with the factors that `--set` names held at their values."""
    columns, space = grouping.columns.design, grouping.problem.space
    held, row = space, np.full(len(columns), np.nan)
    for name, text in pairs:
        places = [index for index, column in enumerate(columns) if column.places_in([name])]
        places = [index for index in places if name in columns[index].names] or places
        if not places:
            factors = [column.names[0] for column in columns]
            raise ValueError(f"--set: there is no factor {name!r}. The factors are {factors}.")
        try:
            if not np.isnan(row[places[0]]):
                raise ValueError("sets that factor a second time")
            row[places[0]] = _setting(columns[places[0]], text)
            held = settings.held(space, grouping.spread(row, space.template()))
            points.scatter(held, keys.generator(keys.PILOT), 1)
        except points.InfeasibleError:
            raise ValueError(f"--set {name}={text} leaves no run that the space allows.") from None
        except ValueError as error:
            raise ValueError(f"--set {name}={text} {error}.") from None
    return held


def _what_was_read(name: str, sheet: Sheet, grouping: Grouping, num_planned: int) -> list[str]:
    """`num_planned` of the rows that are under way count when the next runs are chosen."""
    used, groups = int((~sheet.is_pending).sum()), ""
    if sheet.groups is not None and used:
        groups = f", in {len(set(sheet.groups[~sheet.is_pending]))} groups"
    lines = [f"Read {name}: {used} {'row' if used == 1 else 'rows'} used{groups}.", *sheet.notes]
    if (space := grouping.row_space) is not None:
        settings = sheet.values[:, : len(grouping.columns.design)]
        lines += space_notes(space, grouping.columns, settings, sheet.row_numbers)
    if sheet.is_pending.any():
        rows = listed(sheet.row_numbers[sheet.is_pending].tolist())
        plan = "The next runs are planned around that."
        if num_planned < sheet.is_pending.sum():
            plan = "The next runs are planned only around whole runs of the problem's own kind."
        lines.append(f"Under way, with no outcome yet: {rows}. {plan}")
    if not used:
        lines.append("There are no results yet, so the runs are designed from the prior.")
    return lines


def run(options: argparse.Namespace) -> None:
    budget = None if options.budget is None else int(options.budget)
    problem = up_to_date(problem_of(options.source))
    grouping = Grouping.of(problem, is_grouped=options.group is not None)
    space, columns = _space_with(grouping, options.set), grouping.columns
    path = Path(options.results).expanduser()
    sheet = read_sheet(
        path, columns, group=options.group, only=options.only, shared=grouping.shared
    )
    labels = lambda rows: None if sheet.groups is None else sheet.groups[rows]  # noqa: E731
    done, is_done = None, ~sheet.is_pending
    pending = grouping.pending(sheet.values[~is_done], labels(~is_done))
    num_planned = 0 if pending is None else trees.length(pending) * grouping.size
    lines = _what_was_read(options.results, sheet, grouping, num_planned)
    key, plot_key = keys.split(keys.from_user(jax.random.key(options.seed)), 2)
    try:
        with status(options.quiet) as announce:
            announce("reading the runs")
            if is_done.any():
                table = sheet.values[is_done], sheet.censoring[is_done]
                done = grouping.done(*table, labels(is_done), sheet.row_numbers[is_done])
            found = next_runs(
                key,
                problem,
                done,
                pending,
                space=space,
                num=options.num,
                budget=budget,
                progress=False if options.quiet else None,
                announce=announce,
            )
            groups = next_report.in_order(grouping.rows(found.runs))
            lines += next_report.report(grouping, found, groups, has_pending=pending is not None)
            rows = groups.reshape(-1, groups.shape[2])
            if options.csv:
                sizes = None if sheet.groups is None else [grouping.size] * len(groups)
                write_runs(options.csv, sheet, columns, rows, sizes)
            if options.plot:
                announce("drawing")
                next_plot.save_plot(plot_key, options.plot, grouping, done, found, rows)
    finally:  # what was read may explain an error, and a failed write must not lose the answer
        print("\n".join(lines))
