"""Rows, columns and cells as messages name them."""

from collections.abc import Iterable, Sequence

_MOST_LISTED = 12
_MOST_SHOWN = 40  # characters of a cell


def joined(items: Sequence[str], left_out: int = 0) -> str:
    shown = list(items[:_MOST_LISTED])
    if more := left_out or len(items) - len(shown):
        shown.append(f"{more:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def listed(numbers: Sequence[int]) -> str:
    """Such as "row 5", or "rows 2, 3 and 7 to 20"."""
    spans: list[list[int]] = []
    for number in sorted(set(map(int, numbers))):
        if spans and spans[-1][-1] == number - 1:
            spans[-1].append(number)
        else:
            spans.append([number])
    parts = [part for span in spans for part in ([span] if len(span) > 2 else zip(span))]
    names = [f"{part[0]} to {part[-1]}" if len(part) > 1 else str(part[0]) for part in parts]
    rows = joined(names, left_out=sum(map(len, parts[_MOST_LISTED:])))
    return f"row {rows}" if sum(map(len, spans)) == 1 else f"rows {rows or 'none'}"


def shown(cell: str) -> str:
    return repr(cell if len(cell) <= _MOST_SHOWN else f"{cell[:_MOST_SHOWN]}...")


def named(noun: str, names: Iterable[str]) -> str:
    """Such as "columns 'date' and 'note'"."""
    quoted = list(map(shown, names))
    return f"{noun}{'s' * (len(quoted) != 1)} {joined(quoted)}"


def cell_error(number: int, heading: str, cell: str, complaint: object) -> ValueError:
    what = shown(cell) if cell else "the cell"
    return ValueError(f"Row {number}, column {shown(heading)}: {what} {complaint}.")
