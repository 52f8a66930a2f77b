"""A quick round among the designs that one round's own rule allows.

The rule changes every round, so it stays out of the compiled search, which would have to be
compiled again. It filters lists of candidates on the host, and the search scores those.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.protocols import OfDesign
from jaxdesign.search.live import search
from jaxdesign.search.live.setup import Setup
from jaxdesign.spaces import points

_NUM_SCORED = 128  # in each generation
_NUM_TRIED = 1024  # among which those are found
_FINEST = 1e-4  # of a range: the smallest step from a finalist


def _allowed(setup: Setup, where: OfDesign, coded: np.ndarray) -> np.ndarray:
    try:
        verdicts = np.asarray(jax.vmap(where)(setup.space.decode(coded)))
    except Exception:  # the full search says what is wrong with the rule
        return coded[:0]
    if verdicts.dtype != bool:
        return coded[:0]
    return points.feasible(setup.space, coded[verdicts.reshape(len(coded), -1).all(axis=1)])


def _near(generator: np.random.Generator, parents: np.ndarray) -> np.ndarray:
    """Steps at every scale, along some of the axes. The first rows are the parents."""
    coded = parents[np.arange(_NUM_TRIED) % len(parents)]
    steps = _FINEST ** generator.random((len(coded), 1)) ** 2 * generator.normal(size=coded.shape)
    is_moved = generator.random(coded.shape) < generator.random((len(coded), 1))
    is_moved[np.arange(len(coded)), generator.integers(coded.shape[1], size=len(coded))] = True
    is_moved[: len(parents)] = False
    return np.clip(coded + steps * is_moved, 0, 1)


def finals_where(
    key: keys.Key, setup: Setup, race: Callable[[Setup], search.Finals], where: OfDesign
) -> tuple[search.Finals, int] | None:
    """And the simulations that they took. None if no design of the round's bank is allowed."""
    generator, space = keys.generator(key), setup.space
    count = len(setup.bank) if setup.is_listed else _NUM_SCORED
    generations = 1 if setup.is_listed else 2 + space.num_coordinates // 2
    coded = setup.bank
    for _ in range(generations):
        if not len(coded := _allowed(setup, where, coded)):
            return None
        coded = coded[points.first_of_each_design(space, coded)]
        bank = coded[np.arange(count) % len(coded)].astype(trees.real_dtype())
        listed = setup._replace(bank=bank, is_listed=True)
        finals = race(listed)
        coded = _near(generator, np.asarray(finals.coded)[: search.NUM_FINALISTS]).astype(
            bank.dtype
        )
    return finals, generations * search.num_simulations(listed)
