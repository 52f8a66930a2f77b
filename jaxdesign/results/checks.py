"""The results of `check_fit` and `rehearse`."""

import dataclasses
from typing import Any

import numpy as np

from jaxdesign.core import tables
from jaxdesign.core.report import Printable
from jaxdesign.results.evaluation import with_error

_MOST_SHOWN = 5  # readings
FIGURES = ("bias", "rmse", "sd", "coverage")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitCheck(Printable):
    """Each array has an entry for each reading."""

    run: np.ndarray
    settings: dict[str, np.ndarray]
    outcome: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    sd: np.ndarray
    residual: np.ndarray
    warnings: list[str]

    def to_frame(self) -> Any:
        figures = {x: getattr(self, x) for x in ("observed", "predicted", "sd", "residual")}
        kinds = {"outcome": self.outcome} if len(set(self.outcome)) > 1 else {}
        taken = {"run", *figures, *kinds}
        settings = {f"{x}_" if x in taken else x: column for x, column in self.settings.items()}
        return tables.frame({**settings, **kinds, **figures}, self.run, "run")

    def _rows(self) -> list[tuple[str, str]]:
        farthest = np.argsort(-np.nan_to_num(np.abs(self.residual)))[:_MOST_SHOWN]
        return [
            ("readings", f"{np.isfinite(self.observed).sum():,}"),
            ("farthest", tables.as_text(self.to_frame().iloc[farthest].reset_index(), index=False)),
            *([] if self.warnings else [("verdict", "no sign that the model is wrong")]),
        ]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Rehearsal(Printable):
    """`figures` has an entry for each name. `truths` and `estimates` have axes (study, name)."""

    names: list[str]
    figures: dict[str, np.ndarray]
    truths: np.ndarray
    estimates: np.ndarray
    is_covered: np.ndarray
    level: float
    warnings: list[str]

    def to_frame(self) -> Any:
        return tables.frame(self.figures, self.names, "parameter")

    def _rows(self) -> list[tuple[str, str]]:
        columns = {
            name: list(map(with_error, self.figures[name], self.figures[f"{name}_stderr"]))
            for name in FIGURES
        }
        return [
            ("parameters", tables.as_text(tables.frame(columns, self.names))),
            ("studies", f"{len(self.truths):,} simulated, with {100 * self.level:g}% intervals"),
        ]
