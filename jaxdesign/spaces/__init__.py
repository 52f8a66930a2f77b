"""Where designs may lie. A dict of spaces is a space too, whose designs are dicts."""

from jaxdesign.spaces.composite import Constrained
from jaxdesign.spaces.continuous import Box, Times
from jaxdesign.spaces.discrete import Choice, Integers, Subset
from jaxdesign.spaces.runs import Runs
from jaxdesign.spaces.shares import Allocation, Simplex

__all__ = [
    "Allocation",
    "Box",
    "Choice",
    "Constrained",
    "Integers",
    "Runs",
    "Simplex",
    "Subset",
    "Times",
]
