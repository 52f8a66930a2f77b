"""Weighted beliefs, which bring earlier observations into a search without a posterior sample."""

from jaxdesign.beliefs.augmentation import augmented
from jaxdesign.beliefs.importance_sampling import importance

__all__ = ["augmented", "importance"]
