"""What `jaxdesign next` prints."""

import math
import textwrap

import numpy as np

from jaxdesign.beliefs.peaks import peaks
from jaxdesign.core import tables, trees, weights
from jaxdesign.drivers.emulation import Emulated
from jaxdesign.drivers.grouping import Grouping
from jaxdesign.drivers.planning import Advantage, NextRuns
from jaxdesign.estimators.quantities import EVENT
from jaxdesign.models.model import is_of_rivals
from jaxdesign.models.particles import Particles
from jaxdesign.results.evaluation import with_error
from jaxdesign.utilities.decisions import Decision

_INTERVAL = (0.05, 0.95)
_LEAST_DRAWS = 30  # effective ones, for the parameters of one rival
_OTHERS = {"even": "an even design", "repeated": "repeating the last runs"}


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


def in_order(rows: np.ndarray) -> np.ndarray:
    """Groups of rows, sorted by their settings."""
    return rows[np.lexsort(rows.reshape(len(rows), -1).T[::-1])]


def _runs_table(grouping: Grouping, rows: np.ndarray) -> str:
    """Each distinct run once."""
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    size, flat = rows.shape[1], rows.reshape(-1, rows.shape[2])
    columns = {
        column.names[0]: [column.labels[int(x)] if column.labels else f"{x:.12g}" for x in values]
        for column, values in zip(grouping.columns.design, flat.T)
    }
    is_first = np.arange(len(flat)) % size == 0
    if grouping.is_by_row is not None:
        columns = {"(group)": [str(1 + row // size) for row in range(len(flat))], **columns}
    if counts.max() > 1:
        columns["(replicates)"] = np.where(
            is_first, np.repeat(counts, size).astype(str), ""
        ).tolist()
    return tables.as_text(tables.frame(columns), index=False)


def _advantage(other: str, advantage: Advantage, utility: float) -> str:
    difference, error = advantage
    if abs(difference) <= 2 * error:
        return f"They are as good as {other}: the difference is {with_error(difference, error)}."
    verb = "beat" if difference > 0 else "fall short of"
    own = with_error(utility - difference, error).partition(" ")[0]
    return f"They {verb} {other} ({own}) by {with_error(abs(difference), error)}."


def _shown(value: float, sd: float) -> str:
    """To four digits, or to as many more as its sd supports."""
    is_sharp = sd > 0 and value and math.isfinite(value / sd)
    return f"{value:.{min(max(4, int(math.log10(abs(value / sd))) + 3), 9) if is_sharp else 4}g}"


def _estimates(
    names: list[str], rows: np.ndarray, log_weights: np.ndarray, expected_sds: np.ndarray
) -> list[str]:
    """A table, and a sentence for each quantity that one estimate misdescribes."""
    figures, notes = [], []
    for index, (name, column) in enumerate(zip(names, rows.T)):
        if not (is_usable := np.isfinite(column) & np.isfinite(log_weights)).any():
            figures.append({"estimate": "undefined"})
            continue
        sample = Particles(column[is_usable], log_weights[is_usable])
        mean, sd, (low, high) = sample.mean(), sample.std(), sample.quantile(_INTERVAL)
        if name == EVENT:  # whose sd and interval would be those of a yes or a no
            figures.append({"estimate": f"{mean:.3g}"})
            continue
        own = {"estimate": mean, "sd": sd, "90% from": low, "to": high}
        figures.append({title: _shown(x, sd) for title, x in own.items()})
        if index < len(expected_sds) and np.isfinite(after := expected_sds[index]):
            shrinkage = max(1 - after / sd, 0) if sd else 0
            figures[-1] |= {"expected sd": f"{after:.4g}", "shrinks by": f"{shrinkage:.0%}"}
        if found := peaks(sample.values, np.exp(sample.log_weights), sample.ess):
            places = ", ".join(f"{x.share:.0%} near {_shown(x.median, sd)}" for x in found)
            notes.append(
                f"The posterior of {name} has separate peaks: {places}. Its estimate and interval "
                "may cover values that are unlikely."
            )
    titles = dict.fromkeys(title for row in figures for title in row)
    table = tables.frame({x: [row.get(x, "") for row in figures] for x in titles}, names)
    return [tables.as_text(table), *map(_wrapped, notes)]


def _of_rivals(found: NextRuns, rows: np.ndarray) -> list[str]:
    belief, lines, start = found.belief, [], 1
    for index, part in enumerate(belief.values["parameters"]):
        logs = np.where(belief.values["model"] == index, belief.log_weights, -np.inf)
        names = trees.coordinate_names(trees.take(part, 0), "theta")
        if any(not name.startswith(("model", "parameters")) for name in found.quantities.names[:1]):
            names = found.quantities.names[start : start + len(names)]
        title = f"\nModel {index} has probability {np.exp(logs).sum():.3g}."
        if weights.effective_size(logs) < _LEAST_DRAWS:
            lines.append(f"{title} Fit it on its own to see its parameters.")
        else:
            own = rows[:, start : start + len(names)]
            lines += [f"{title} If it is right:", *_estimates(names, own, logs, np.empty(0))]
        start += len(names)
    if others := found.quantities.names[start:]:
        table = _estimates(others, rows[:, start:], belief.log_weights, np.empty(0))
        lines += ["\nOver all the models:", *table]
    return lines


def report(grouping: Grouping, found: NextRuns, rows: np.ndarray, has_pending: bool) -> list[str]:
    """`rows` are those of the next runs."""
    result, belief = found.result, found.belief
    counting = ", with the runs under way," if has_pending else ""
    lines = [
        f"\nNext runs:\n{_runs_table(grouping, rows)}\n",
        f"Their expected utility{counting} is {with_error(result.utility, result.stderr)}.",
        *(_advantage(_OTHERS[name], x, result.utility) for name, x in found.advantages.items()),
    ]
    if not found.advantages:
        lines.append("The budget leaves too little to compare them with other runs.")
    is_decision = any(isinstance(x, Decision) for _, x in grouping.problem.utility.summands())
    if is_decision and result.utility <= 0 and not has_pending:
        lines.append("No runs were found that are worth their cost, so decide without more.")
    values = found.quantities.at(belief.values)
    if is_of_rivals(belief.values):
        lines += _of_rivals(found, values)
    else:
        after = "these runs and those under way" if has_pending else "these runs"
        lines.append(f"\nWhat is known now, and each sd as expected after {after}:")
        lines += _estimates(found.quantities.names, values, belief.log_weights, found.expected_sds)
    if belief.method == "modes":  # whose draws are independent, and exactly weighted
        error = f"An estimate's Monte Carlo error is about {belief.ess**-0.5:.1%} of its sd."
        is_emulated = isinstance(found.analysis.model, Emulated)
        lines.append(error + " The emulator's own error adds to that." * is_emulated)
    if (check := found.analysis.check) is not None and not check.warnings:
        lines.append("\nThe check of the fit found no sign that the model is wrong.")
    return [*lines, *(f"\nWarning: {text}" for text in found.warnings)]
