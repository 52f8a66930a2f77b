"""What one cell says. Each complaint is worded to follow the cell's text."""

import functools
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxdesign.drivers.run_tables import Column, plain
from jaxdesign.io.sheets.grid import Form, StoredNumber, cleaned

_MISSING = {"na", "n/a", "n.a.", "#n/a", "nan", "<na>", "none", "null", "missing", "."}
_MISSING |= {"-", "--", "\u2013", "\u2014"}
_TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_LONGEST_NUMBER = 400  # characters
_DECIMAL = {
    mark: re.compile(rf"[-+]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,4}})?") for mark in ".,"
}
# With marks between the thousands, by the decimal mark.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_TIME = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?")
_SIGNS = {"<=": "≤", "=<": "≤", "≦": "≤", "⩽": "≤", ">=": "≥", "=>": "≥", "≧": "≥", "⩾": "≥"}
_PARTS = re.compile(r"(<=|=<|>=|=>|[<>≤≥≦≧⩽⩾]?) ?(.*?) ?(%?)")
_NO_LIMIT = re.compile(
    r"[<>≤≥].*|n[./]?[dq]\.?|b[dq]l|[ab]l?[lo]?[oq][dq]?|[lu]?lo[dq]|tntc|ovrflw|over(flow)?"
    r"|undetermined|undetect\w+|not detected|(below|above) .*"
)
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_DATE = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}([ T].*)?")
NO_STORED_VALUE = (
    "is a formula with no stored value. Open the file in a spreadsheet and save it again, or type "
    "the value"
)


class Written(NamedTuple):
    """A number as it is written."""

    values: dict[str, float]  # under each decimal mark that fits it
    sign: str = ""  # one of < ≤ > ≥, before a limit
    form: Form = Form.PLAIN

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def _decimals(text: str) -> dict[str, Decimal]:
    text = re.sub("^\u2013", "-", text)
    return {
        mark: Decimal(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark in ".,"
        if _DECIMAL[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)
    }


def written(cell: str, unit: str = "") -> Written | None:
    """None if it is no number. It may end in the `unit` of its column."""
    if isinstance(cell, StoredNumber):
        return Written(dict.fromkeys(".,", cell.value), "", cell.form)
    if len(cell) > _LONGEST_NUMBER or not (parts := _PARTS.fullmatch(cell)):
        return None
    sign, digits, percent = parts.groups()
    sign = _SIGNS.get(sign, sign)
    if unit[:1].isalpha() or unit.startswith("°"):
        digits = digits.removesuffix(unit).rstrip()
    if not percent and (time := _TIME.fullmatch(digits)):
        seconds = int(time[1]) * 3600 + int(time[2]) * 60 + int(time[3] or 0)
        return Written(dict.fromkeys(".,", seconds / 3600), sign, Form.HOURS)
    values = {mark: float(x / 100 if percent else x) for mark, x in _decimals(digits).items()}
    return Written(values, sign, Form.PERCENTAGE if percent else Form.PLAIN) if values else None


def is_number(cell: str) -> bool:
    return written(cell) is not None


def is_missing(cell: str) -> bool:
    return plain(cell) in _MISSING


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def is_formula(cell: str) -> bool:
    return cell.startswith("=") and not cell.startswith(("==", "=<", "=>"))


def is_entry(cell: str) -> bool:
    """Whether it is meant as a value, though perhaps not one that can be used."""
    return (
        is_number(cell)
        or plain(cell) in _TRUTHS
        or is_formula(cell)
        or is_error(cell)
        or bool(_NO_LIMIT.fullmatch(plain(cell)) and not is_missing(cell))
    )


def identity(cell: str, decimal_mark: str = ".") -> str:
    """The same for all ways to write one name or number, such as 1, 01 and 1.0."""
    is_name = len(cell) > 25 or "e" in cell.lower()  # 2E1 is a well, and not 20
    if is_name or not (values := _decimals(cell)):
        return plain(cell)
    value = values.get("." if isinstance(cell, StoredNumber) else decimal_mark)
    return f"{(next(iter(values.values())) if value is None else value).normalize() + 0:f}"


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, plain, identity)


@functools.lru_cache(maxsize=16)
def _label_tables(labels: tuple[str, ...]) -> list[dict[str, list[int]]]:
    tables: list[dict[str, list[int]]] = [{}, {}, {}]
    for index, label in enumerate(labels):
        for table, form in zip(tables, _SPELLINGS):
            table.setdefault(form(cleaned(label)), []).append(index)
    return tables


def label_index(cell: str, labels: list[str]) -> int | None:
    """Exact matches come first. A spreadsheet turns the label 01 into the number 1."""
    if cell in labels:
        return labels.index(cell)
    for table, form in zip(_label_tables(tuple(labels)), _SPELLINGS):
        if len(found := table.get(form(cell), [])) == 1:
            return found[0]
    return None


def truth(cell: str, column: Column) -> int | None:
    return None if column.dtype.kind == "f" else _TRUTHS.get(plain(cell))


def complaint(cell: str, column: Column, is_setting: bool) -> str:
    """Why a cell that is neither a number nor a label cannot be used, and what to do."""
    if is_formula(cell):
        return NO_STORED_VALUE
    if is_error(cell):
        return "is a spreadsheet's error. Correct it, or write NA as the outcome of a failed run"
    if not cell or is_missing(cell):
        return "is missing, but every run needs its settings. Fill it in, or start the row with #"
    if _DATE.fullmatch(cell):
        return "is a date. Format the column as numbers or text, and type the value again"
    if column.labels:
        return f"is not one of the labels {column.labels}"
    if not is_setting and _NO_LIMIT.fullmatch(plain(cell)):
        return (
            "gives no limit. Write it as a number, such as <0.05 or >300, or write NA if the run "
            "failed"
        )
    return "is not a number. Put any unit in the heading, and write NA for a failed run"


def bounded(value: float, sign: str, column: Column, is_setting: bool) -> tuple[float, int]:
    """The value, and -1 if the reading is at most that, 1 if it is at least that, or else 0."""
    kind, side = column.dtype.kind, 0 if not sign else -1 if sign in "<≤" else 1
    if side and (is_setting or kind == "b"):
        raise ValueError("is a limit, which only a measured outcome can be. Give the value itself")
    if kind == "b":
        if value not in (0, 1):
            raise ValueError("must be 0 or 1, yes or no, or true or false")
        return value, 0
    if abs(value) > float((np.iinfo if kind in "iu" else np.finfo)(column.dtype).max):
        raise ValueError("is too large a number. Give the column in a larger unit")
    if kind not in "iu" or is_setting:
        return value, side
    if not side and value % 1:
        raise ValueError("must be a whole number, as the model's outcome is one")
    low, high = math.floor(value), math.ceil(value)
    return {"<": high - 1, "≤": low, ">": low + 1, "≥": high, "": low}[sign], side
