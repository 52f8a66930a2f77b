"""What a search did, and why."""

import textwrap
from typing import NamedTuple

ESTIMATOR = "estimator"  # the name of the steps that choose or change it


class Step(NamedTuple):
    name: str
    reason: str
    outcome: str = ""
    num_simulations: int = 0

    @property
    def is_search(self) -> bool:
        return self.name != ESTIMATOR


class Plan(tuple[Step, ...]):
    """The steps of a search in order. Each has a `name`, a `reason` and an `outcome`."""

    def __repr__(self) -> str:
        lines = ["Plan" if self else "Plan (not recorded)"]
        for step in self:
            spent = f"{step.num_simulations:,} simulations" if step.num_simulations else ""
            text = "; ".join(part for part in (step.reason, step.outcome, spent) if part)
            indent = f"  {step.name} ".ljust(13)
            lines.append(
                textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=" " * 13)
            )
        return "\n".join(lines)
