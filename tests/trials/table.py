"""Judging trials, and printing them."""

import math
from dataclasses import dataclass

import numpy as np

# Words by which a warning says what is in doubt. The later ones are those of version 0.1.
DESIGN_DOUBTS = ("design is in doubt", "surface is flat", "only a few designs")
VALUE_DOUBTS = ("value is in doubt", "understates the gain", "unreliable", "particles can show")
# The share and the efficiency that a design should reach, with a likelihood and without.
AIMS = {True: (0.98, 0.95), False: (0.95, 0.9)}
SCORERS_ERROR = 0.02  # nats, or that share of a utility in other units
IN_NATS = ("gain", "fisher", "discrimination")


@dataclass(frozen=True)
class Trial:
    family: str
    seed: int
    utility: str
    mode: str
    belief: str
    budget: int | None
    best: float
    nothing: float  # the utility of no experiment
    run: dict  # with the true utility, `gain`, of its design; or with only `seconds` and an `error`

    @property
    def setting(self):
        mode = f"{self.mode} {self.budget:,}" if self.budget else self.mode
        return f"{self.utility}, {mode}, {self.belief}"

    @property
    def overstates(self):
        """Whether something that is called a lower bound lies clearly above the truth."""
        if not self.has_finished:
            return False
        bounds = [self.run["bounds"][0]] if self.run["bounds"] else []
        if self.run["kind"] == "lower bound":
            bounds.append(self.run["value"] - 2 * self.run["stderr"])
        margin = SCORERS_ERROR * (1 if self.utility in IN_NATS else abs(self.run["gain"]))
        return (
            max(bounds, default=-math.inf) > self.run["gain"] + margin
            or (self.run.get("efficiency_bound") or 0) > self.efficiency + 1e-3
        )

    @property
    def has_finished(self):
        return "error" not in self.run

    @property
    def share(self):
        """Of what the best design adds to no experiment. `fisher` has only an efficiency."""
        if self.utility == "fisher":
            return math.nan
        return (self.run.get("gain", self.nothing) - self.nothing) / (self.best - self.nothing)

    @property
    def efficiency(self):
        if not self.has_finished:
            return 0.0
        gain, size = self.run["gain"], self.run["num_parameters"]
        if self.utility in ("gain", "fisher"):
            return math.exp((2 if self.utility == "gain" else 1) * (gain - self.best) / size)
        return gain / self.best if self.best > 0 else self.best / gain

    @property
    def error(self):
        return self.run["value"] - self.run["gain"] if self.has_finished else math.nan

    @property
    def meets_aim(self):
        share, efficiency = AIMS[self.mode == "likelihood"]
        return not self.share < share and self.efficiency >= efficiency

    @property
    def _allowed_error(self):
        tenth, nats = 0.1 * abs(self.run["gain"]), 0.15 if self.budget else 0.1
        if self.utility == "fisher":  # a tenth of the efficiency
            return max(0.1 * self.run["num_parameters"], 2 * nats)
        least = {"gain": nats, "assurance": nats / 5, "discrimination": nats / 5}
        return max(tenth, least.get(self.utility, 0))

    def _faults(self):
        """For the design and for the value: whether it is wrong, and whether a warning says so."""
        if not self.has_finished:
            return []
        text = " ".join(self.run["warnings"])
        is_poor = self.share < 0.95 or self.efficiency < 0.9
        is_off = abs(self.error) > self._allowed_error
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
            return f"{name:52} {self.run['error']} after {self.run['seconds']:.0f} s"
        marks = {"SILENT": self.is_silent_failure, "FALSE": self.has_false_warning}
        marks["OVER"] = self.overstates
        marks["warned"] = bool(self.run["warnings"])
        return (
            f"{name:52} best {self.best:6.3f} share {self.share:6.1%} efficiency "
            f"{self.efficiency:.3f} error {self.error:+.3f} {self.run['seconds']:5.1f} s  "
            f"{self.run['description']}  {' '.join(mark for mark in marks if marks[mark])}"
        )


def _row(name, trials):
    shares, efficiencies = [t.share for t in trials], [t.efficiency for t in trials]
    errors = [t.error for t in trials if t.has_finished]
    cells = [
        name,
        f"{sum(t.meets_aim for t in trials)} of {len(trials)}",
        "" if np.isnan(shares).any() else f"{np.median(shares):.1%}, {min(shares):.1%}",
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
        "| utility, model, belief | at the aim | share: median, worst | efficiency: median, worst "
        "| worst error | median seconds | silent failures | false warnings | bounds too high |",
        "| --- " * 9 + "|",
    ]
    for setting in dict.fromkeys(trial.setting for trial in trials):
        lines.append(_row(setting, [trial for trial in trials if trial.setting == setting]))
    return "\n".join(lines)
