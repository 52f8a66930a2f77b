"""Where designs may lie. A dict of spaces is a space too, whose designs are dicts."""

from jaxdesign.spaces.composite import Constrained
from jaxdesign.spaces.continuous import Box, Times
from jaxdesign.spaces.discrete import Choice, Integers, Subset

__all__ = ["Box", "Choice", "Constrained", "Integers", "Subset", "Times"]
