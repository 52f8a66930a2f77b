"""`adaptive`: a live experiment as three pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import kernel
from jaxdesign.core.errors import announce, design_doubt
from jaxdesign.core.labels import check_indices, indexed
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import PyTree
from jaxdesign.likelihoods.emulator.fitting import fit_doubts
from jaxdesign.likelihoods.emulator.network import Readings
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.samplers.filter import History, State
from jaxdesign.search.live import rounds, search
from jaxdesign.search.live.setup import Setup, checked_particles, obstacle

_HASTY = design_doubt(
    "a round has too many coordinates (numbers to choose) for the quick search, which may "
    "lose a tenth of the gain. Split it into smaller rounds, or use jd.Campaign, which "
    "then runs the full search."
)


class Adaptive(NamedTuple):
    init: Callable[[Any], State]
    propose: Callable[[Any, State], PyTree]
    update: Callable[[Any, State, PyTree, PyTree], State]


def _best(key: keys.Key, setup: Setup, state: State) -> PyTree:
    return setup.space.decode(search.finals(key, setup, state).coded[0])


_init, _propose = kernel(rounds.init, "capacity"), kernel(_best)
_update = kernel(rounds.update)


def _fitted(name: str, value: PyTree, rows: PyTree) -> PyTree:
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    value = trees.conform(name, value, like)
    if [x.size for x in jax.tree.leaves(value)] != [x.size for x in jax.tree.leaves(like)]:
        raise ValueError(
            f"{name} has {trees.describe(value)}, but a round's has {trees.describe(like)}. Give "
            "update one round at a time, as (key, state, data, design)."
        )
    return jax.tree.map(lambda got, to: jnp.reshape(got, to.shape), value, like)


def adaptive(problem: Problem, num_rounds: int, *, num_particles: int = 4096) -> Adaptive:
    """A live experiment as pure functions, for your own `jit`, `vmap` and `scan`.

    It is what `Campaign` runs, without the checks and warnings of the host. Without a likelihood,
    this call learns one, which takes some seconds. Unlike a campaign's, it is never refitted.

    Args:
        problem: A `Problem`, whose design is that of one round.
        num_rounds: The most rounds that a state has room for.
        num_particles: The size of the sample that stands for the posterior.

    Returns:
        `init(key) -> state`, `propose(key, state) -> design` and
        `update(key, state, data, design) -> state`. A state has `particles` and their normalised
        `log_weights`, and counts `num_rounds`, `num_surprises` and `num_refused`. A surprise is a
        datum far from all that was predicted; it is absorbed all the same. A datum is refused,
        and changes nothing else, if it is impossible or NaN, or comes after the last round.

    >>> init, propose, update = jd.adaptive(jd.examples.psychometric(), num_rounds=20)
    >>> state = init(jax.random.key(0))
    >>> state = update(jax.random.key(2), state, True, propose(jax.random.key(1), state))
    >>> int(state.num_rounds)
    1
    """
    problem = up_to_date(problem)
    if trees.is_traced(problem):
        raise TypeError(
            "jd.adaptive runs pilots, which need a problem with concrete arrays. Call it outside "
            "jit and vmap, and use its init, propose and update inside."
        )
    capacity = check_size("num_rounds", num_rounds)
    count = checked_particles(problem, num_particles)
    if any(getattr(part, "analysis", "") == "prior" for _, part in problem.utility.summands()):
        raise ValueError("jd.adaptive cannot analyse under the prior. Use jd.Campaign.")
    if why := obstacle(problem):
        raise ValueError(f"jd.adaptive cannot run this problem: {why}, or use jd.Campaign.")
    with jax.core.eval_context():
        setup = Setup(problem, count, Ledger())
    fit = setup.likelihood.fit
    doubts = [*setup.doubts, *(fit_doubts(fit) if fit else [])]
    announce(doubts if search.is_thorough(setup) else [*doubts, _HASTY])

    def init(key: Any) -> State:
        return _init(keys.from_user(key), setup, capacity)

    def propose(key: Any, state: State) -> PyTree:
        return _propose(keys.from_user(key), setup, state)

    def update(key: Any, state: State, data: PyTree, design: PyTree) -> State:
        if setup.summarises:
            data = Readings(problem.model.summarise(data))
        design = indexed(design, setup.space.labels)
        check_indices(design, setup.space.labels)
        record = History(
            _fitted("The data", data, state.history.data),
            _fitted("The design", design, state.history.designs),
        )
        return _update(keys.from_user(key), setup, state, *record, False)

    # A snapshot holds only the functions that have been called, so call them all before an edit.
    state = _init.eval_shape(keys.PILOT, setup, capacity)
    _propose.eval_shape(keys.PILOT, setup, state)
    return Adaptive(init, propose, update)
