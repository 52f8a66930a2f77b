"""Judging trials, and printing them."""

import math
from dataclasses import dataclass

import numpy as np

# Words by which a warning says what is in doubt. The later ones are those of version 0.1.
DESIGN_DOUBTS = ("design is in doubt", "surface is flat", "only a few designs")
VALUE_DOUBTS = ("value is in doubt", "understates the gain", "unreliable", "particles can show")
# The share and the efficiency that a design should reach, with a likelihood and without.
AIMS = {True: (0.98, 0.95), False: (0.95, 0.9)}
SCORERS_ERROR = 0.02  # nats


@dataclass(frozen=True)
class Trial:
    family: str
    seed: int
    mode: str
    belief: str
    budget: int | None
    best: float
    run: dict  # with the true `gain` of its design; or with only `seconds` and an `error`

    @property
    def setting(self):
        return f"{self.mode}{f' {self.budget:,}' if self.budget else ''}, {self.belief}"

    @property
    def overstates(self):
        """Whether something that is called a lower bound lies clearly above the truth."""
        if not self.has_finished:
            return False
        bounds = [self.run["bounds"][0]] if self.run["bounds"] else []
        if self.run["kind"] == "lower bound":
            bounds.append(self.run["value"] - 2 * self.run["stderr"])
        return max(bounds, default=-math.inf) > self.run["gain"] + SCORERS_ERROR

    @property
    def has_finished(self):
        return "error" not in self.run

    @property
    def share(self):
        return self.run.get("gain", 0) / self.best

    @property
    def efficiency(self):
        if not self.has_finished:
            return 0.0
        return math.exp(2 * (self.run["gain"] - self.best) / self.run["num_parameters"])

    @property
    def error(self):
        return self.run["value"] - self.run["gain"] if self.has_finished else math.nan

    @property
    def meets_aim(self):
        share, efficiency = AIMS[self.mode == "likelihood"]
        return self.share >= share and self.efficiency >= efficiency

    def _faults(self):
        """For the design and for the value: whether it is wrong, and whether a warning says so."""
        if not self.has_finished:
            return []
        text = " ".join(self.run["warnings"])
        is_poor = self.share < 0.95 or self.efficiency < 0.9
        is_off = abs(self.error) > max(0.1 * self.run["gain"], 0.15 if self.budget else 0.1)
        return [
            (is_poor, any(words in text for words in DESIGN_DOUBTS)),
            (is_off, any(words in text for words in VALUE_DOUBTS)),
        ]

    @property
    def is_silent_failure(self):
        return any(is_wrong and not is_warned for is_wrong, is_warned in self._faults())

    @property
    def has_false_warning(self):
        if any("disagrees" in text for text in self.run.get("warnings", [])):
            return True
        return any(is_warned and not is_wrong for is_wrong, is_warned in self._faults())

    def line(self):
        name = f"{self.family} {self.seed} {self.setting}"
        if not self.has_finished:
            return f"{name:38} {self.run['error']} after {self.run['seconds']:.0f} s"
        marks = {"SILENT": self.is_silent_failure, "FALSE": self.has_false_warning}
        marks["OVER"] = self.overstates
        marks["warned"] = bool(self.run["warnings"])
        return (
            f"{name:38} best {self.best:6.3f} share {self.share:6.1%} efficiency "
            f"{self.efficiency:.3f} error {self.error:+.3f} {self.run['seconds']:5.1f} s  "
            f"{self.run['description']}  {' '.join(mark for mark in marks if marks[mark])}"
        )


def _row(name, trials):
    shares, efficiencies = [t.share for t in trials], [t.efficiency for t in trials]
    errors = [t.error for t in trials if t.has_finished]
    cells = [
        name,
        f"{sum(t.meets_aim for t in trials)} of {len(trials)}",
        f"{np.median(shares):.1%}, {min(shares):.1%}",
        f"{np.median(efficiencies):.2f}, {min(efficiencies):.2f}",
        f"{max(errors, key=abs, default=math.nan):+.2f}",
        f"{np.median([t.run['seconds'] for t in trials]):.0f}",
        str(sum(t.is_silent_failure for t in trials)),
        str(sum(t.has_false_warning for t in trials)),
        str(sum(t.overstates for t in trials)),
    ]
    return f"| {' | '.join(cells)} |"


def table(trials):
    lines = [
        "| model, belief | at the aim | share: median, worst | efficiency: median, worst "
        "| worst error | median seconds | silent failures | false warnings | bounds too high |",
        "| --- " * 9 + "|",
    ]
    for setting in dict.fromkeys(trial.setting for trial in trials):
        lines.append(_row(setting, [trial for trial in trials if trial.setting == setting]))
    return "\n".join(lines)
