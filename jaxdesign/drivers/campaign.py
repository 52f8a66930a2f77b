"""Sequential design: propose, observe, update, and again."""

import functools
from typing import Any, Self

import jax
import numpy as np

from jaxdesign.abc import cloud
from jaxdesign.abc.comparison import Comparison
from jaxdesign.abc.source import Source, source_of
from jaxdesign.beliefs.evidence import Evidence, conforming
from jaxdesign.core import keys, precision, tables, trees
from jaxdesign.core.errors import check_count
from jaxdesign.core.labels import labelled
from jaxdesign.core.report import Report
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.context import host_key, session
from jaxdesign.drivers.inference import by_subjects
from jaxdesign.drivers.inference.front import default_budget, infer
from jaxdesign.drivers.optimization import search
from jaxdesign.drivers.quick_rounds import QuickRounds
from jaxdesign.live.filter import History
from jaxdesign.live.search import is_thorough
from jaxdesign.live.setup import Setup, obstacle
from jaxdesign.models.model import Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.optimum import Result
from jaxdesign.spaces import points
from jaxdesign.utilities.base import Criterion, Utility

_CAPACITY = 32  # rounds that share one compiled likelihood, in a full update


class Campaign(Report):
    """A series of experiments, each chosen in the light of those before it.

    A round takes milliseconds: the particles are kept and reweighted, and the search is short.
    Everything is compiled once, by `prepare` or else by the first round. Without a likelihood,
    that step also learns one. `save` it, and continue with `jd.load(path, problem)`.

    Args:
        problem: A `Problem`, whose design is that of one round.
        num_particles: The size of the sample that stands for the posterior.

    Attributes:
        belief: The current posterior.
        observations: A list with an `Observed` for each round.
        num_particles: As given.

    >>> campaign = jd.Campaign(jd.examples.huan_marzouk())
    >>> len(campaign.observations)
    0
    """

    def __init__(self, problem: Problem, *, num_particles: int = 10_000) -> None:
        problem = up_to_date(problem)
        self._begin(problem, check_count("num_particles", num_particles, 2), [], problem.belief)

    def _begin(
        self,
        problem: Problem | None,
        num_particles: int,
        observations: list[Observed],
        belief: Belief | None,
    ) -> None:
        self.num_particles, self.observations, self.belief = num_particles, observations, belief
        self._problem = problem
        self._setup: Setup | None = None
        self._quick: QuickRounds | None = None  # None until it is needed, and after a full update
        self._tracked = belief  # the one that `_quick` stands for; a user may assign another
        self._before: tuple[Belief | None, QuickRounds | None] | None = None  # the latest round

    @classmethod
    def _restored(
        cls,
        problem: Problem | None,
        num_particles: int,
        observations: list[Observed],
        belief: Particles | None,
    ) -> "Campaign":
        problem = None if problem is None else up_to_date(problem)
        campaign = object.__new__(cls)
        campaign._begin(problem, num_particles, observations, belief)
        if problem is not None:
            campaign.belief = problem.belief
            if belief is not None:
                like = problem.belief.template()
                leaves = jax.tree.leaves(belief.values)
                if [leaf.shape[1:] for leaf in leaves] != [
                    leaf.shape for leaf in jax.tree.leaves(like)
                ]:
                    raise ValueError(
                        "The campaign was saved for a different problem: theta differs."
                    )
                campaign.belief = belief._replace(values=restructured(belief.values, like))
                shapes = problem.space.template()
                designs = [restructured(record.design, shapes) for record in observations]
                likes = [problem.model.data_template(like, design) for design in designs]
                records = [
                    Observed(restructured(r.data, x), d)
                    for r, x, d in zip(observations, likes, designs)
                ]
                campaign.observations = conforming(problem.model, records)
        return campaign

    @property
    def _first_problem(self) -> Problem:
        if self._problem is None:
            raise ValueError(
                "This campaign was loaded without its problem: use jd.load(path, problem)."
            )
        return self._problem

    @property
    def problem(self) -> Problem:
        """The design problem of the next round."""
        return self._first_problem._replace(belief=self.belief)

    @functools.cached_property
    def _usual(self) -> History:
        """The shapes of a round's data and design."""
        problem = self.problem
        design = problem.space.template()
        return History(problem.model.data_template(problem.model.prior.template(), design), design)

    def _is_usual(self, record: Observed) -> bool:
        """Whether the filter can take it: with the space's own shapes, and nothing missing."""
        pairs = zip(jax.tree.leaves((record.data, record.design)), jax.tree.leaves(self._usual))
        return all(
            got.shape == to.shape and got.dtype == to.dtype and np.isfinite(got).all()
            for got, to in pairs
        )

    def _rounds(self, progress: bool | None = None) -> QuickRounds | None:
        """The quick rounds, made ready at the present belief; None if they cannot be used."""
        if self._quick is not None and not self._quick.is_full and self._tracked is self.belief:
            return self._quick
        if obstacle(self._first_problem) or not all(map(self._is_usual, self.observations)):
            return None
        if self._setup is None:
            with session(self.problem.model, self._usual.designs, None, progress) as ledger:
                self._setup = Setup(self._first_problem, self.num_particles, ledger)
        belief = self.belief if self.observations else None
        assert belief is None or isinstance(belief, Particles)
        quick = QuickRounds.of(self._setup, self.observations, belief)
        quick.rehearse()
        self._quick, self._tracked = quick, self.belief
        return quick

    def prepare(self, *, progress: bool | None = None) -> Self:
        """Learn and compile now, so that no round waits for it. It returns the campaign.

        Args:
            progress: As for `optimize`.
        """
        self._rounds(progress)
        return self

    def propose(self, key: Any, **options: Any) -> Result:
        """The best next experiment, by a quick search.

        Args:
            key: A JAX random key.
            **options: Those of `optimize`. Any but `progress`, such as `method="auto"`, asks for
                its full search. So does a utility with a `method` or options of its own, and a
                design of more than 12 coordinates.
        """
        problem = self.problem
        wants_search = options.keys() - {"progress"} or _names_an_estimator(problem.utility)
        quick = None if wants_search else self._rounds(options.get("progress"))
        if quick is None or not is_thorough(quick.setup):
            return search(key, problem, **options)
        return quick.proposal(host_key(key, "Campaign.propose"))

    def _record(self, data: PyTree, design: PyTree) -> Observed:
        problem, like = self.problem, self._usual
        design = problem.space.read(design)
        precision.check("The design", design)
        design = points.in_own_types(design, like.designs)
        is_usual = trees.describe(design) == trees.describe(like.designs)
        return conforming(problem.model, Observed(data, design), like.data if is_usual else None)[0]

    @functools.cached_property
    def _source(self) -> Source:
        return source_of(self._first_problem.model.prior, self._first_problem.belief)

    def _updated_in_full(
        self,
        key: keys.Key,
        records: list[Observed],
        previous: Belief | None,
        budget: int | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Particles:
        """Afresh from all the records, or by ABC on the last from the `previous` posterior."""
        model, source = self.problem.model, self._source
        if by_subjects.applies(model, records):
            with session(model, records[-1].design, devices, progress) as ledger:
                return by_subjects.sample(key, model, source, records, self.num_particles, ledger)
        if model.log_likelihood is not None:
            evidence, method = Evidence(model, records, _CAPACITY), "tempered"
            evidence.require_complete("A campaign with a likelihood")
        elif len(records) > 1 and isinstance(previous, Particles):
            evidence, method = Evidence(model, records[-1]), "pmc"
            source = source.smoothed(previous.values, previous.log_weights)
        else:
            evidence, method = Evidence(model, records), "pmc"
        comparison = Comparison(evidence, source)
        settings = cloud.Settings(comparison, self.num_particles, None)
        budget = budget or default_budget(evidence, self.num_particles)
        with session(model, records[-1].design, devices, progress) as ledger:
            belief = infer(key, comparison, method, settings, budget, ledger)
            if ledger.interrupted:
                raise KeyboardInterrupt
        return belief

    def observe(
        self,
        key: Any,
        data: PyTree,
        design: PyTree,
        *,
        budget: int | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Particles:
        """Record what was seen, and return the new belief. An error changes nothing.

        Args:
            key: A JAX random key.
            data: What the experiment gave.
            design: Where it was run, which need not be the proposal.
            budget: The most simulations for a full update, which this asks for in place of the
                filter's: tempering from all the data, or without a likelihood ABC on the new.
            devices: Those to shard a full update over, as for `optimize`.
            progress: As for `optimize`.
        """
        key, record = host_key(key, "Campaign.observe"), self._record(data, design)
        if budget is not None:
            budget = check_count("budget", budget, 4 * self.num_particles)
        is_quick = budget is None and devices is None and self._is_usual(record)
        quick, records = self._rounds(progress) if is_quick else None, [*self.observations, record]
        if quick is None:
            after = None
            belief = self._updated_in_full(key, records, self.belief, budget, devices, progress)
        else:
            after = quick.observed(key, record)
            belief = after.belief(before=quick)
        self._before = (self.belief, quick)
        self._move_to(records, belief, after)
        return belief

    def _move_to(
        self, records: list[Observed], belief: Belief | None, quick: QuickRounds | None
    ) -> None:
        self.observations, self.belief, self._quick, self._tracked = records, belief, quick, belief

    def undo(self) -> Observed:
        """Take back the latest observation, and return it. Call it again to go further back."""
        if not self.observations:
            raise ValueError("There is no observation to take back.")
        *records, last = self.observations
        belief, quick = self._before or self._recomputed(records)
        self._before = None
        self._move_to(records, belief, quick)
        return last

    def _recomputed(self, records: list[Observed]) -> tuple[Belief | None, QuickRounds | None]:
        """The belief before the latest observation, when it has not been kept."""
        if not records:
            return self._first_problem.belief, None
        if (quick := self._rounds()) is None:
            return self._updated_in_full(keys.PILOT, records, previous=None), None
        earlier = quick.undone(last_kept=records[-1])
        return earlier.belief(before=quick), earlier

    def to_frame(self) -> Any:
        """A pandas table with a row for each round: its design and its data."""
        import pandas

        labels = None if self._problem is None else self._problem.space.labels
        parts = [
            tables.frame(
                tables.draw_columns({"design": labelled(designs, labels), "data": data}, "")
            )
            for data, designs in _stacked_by_shape(self.observations)
        ]
        return pandas.concat(parts or [tables.frame({})], ignore_index=True).rename_axis("round")

    def _groups(self) -> dict[str, Any]:
        return self.belief._groups() if isinstance(self.belief, Particles) else {}

    def _stored(self) -> dict[str, Any]:
        is_updated = self.observations and isinstance(self.belief, Particles)
        return {
            "num_particles": self.num_particles,
            "runs": _stacked_by_shape(self.observations),
            "belief": self.belief._stored() if is_updated else None,  # type: ignore[union-attr]
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("rounds", str(len(self.observations)))]
        return rows + (self.belief._all_rows() if isinstance(self.belief, Particles) else [])


def _names_an_estimator(utility: Utility) -> bool:
    """Or asks for the divergence from the prior, whose constant only a full search finds."""
    criteria = [part for _, part in utility.summands() if isinstance(part, Criterion)]
    return any(
        part.method != "auto" or part.options or getattr(part, "relative_to", "") == "prior"
        for part in criteria
    )


def _stacked_by_shape(records: list[Observed]) -> list[PyTree]:
    """Runs of observations with one shape, as arrays. A file pays for each array that it holds."""
    runs: list[list[PyTree]] = []
    last = None
    for record in records:
        pair = (record.data, record.design)
        leaves, layout = jax.tree.flatten(pair)
        form = (layout, [(leaf.shape, leaf.dtype) for leaf in leaves])
        if form != last:
            runs.append([])
        runs[-1].append(pair)
        last = form
    return [trees.stack(run) for run in runs]


def restructured(stored: PyTree, like: PyTree) -> PyTree:
    """Files keep named tuples and dataclasses as dicts; this gives them their classes back."""
    by_name = trees.named_leaves({"_": stored}, "")
    wanted = trees.named_leaves({"_": like}, "")
    leaves = (
        [by_name[name] for name in wanted]
        if by_name.keys() == wanted.keys()
        else jax.tree.leaves(stored)
    )
    if len(leaves) != len(wanted):
        raise ValueError("The campaign was saved for a different problem: its structure differs.")
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
