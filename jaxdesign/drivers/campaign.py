"""Sequential design: propose, observe, update, and again."""

from typing import Any

import jax
import numpy as np

from jaxdesign.abc import cloud
from jaxdesign.abc.comparison import Comparison
from jaxdesign.abc.source import Source
from jaxdesign.beliefs.evidence import Evidence, conforming
from jaxdesign.beliefs.pool import pooled
from jaxdesign.core import keys, precision, trees
from jaxdesign.core.errors import check_count
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.report import Report
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.context import host_key, session
from jaxdesign.drivers.inference.front import default_budget, infer
from jaxdesign.drivers.optimization import search
from jaxdesign.model import Observed
from jaxdesign.particles import Particles
from jaxdesign.prior import Belief, draw_many
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.optimum import Result

_CAPACITY = 32  # rounds that share one compiled likelihood


class Campaign(Report):
    """A series of experiments, each chosen in the light of those before it.

    `belief` is the current posterior, and `observations` lists what has been observed. With a
    likelihood, every update samples afresh from all the data. Without one, it runs ABC on the new
    data, from a normal mixture fitted to the last particles. Neither reuses old particles, so
    they do not collapse. `save` it, and continue with `jd.load(path, problem)`.

    >>> campaign = jd.Campaign(jd.examples.huan_marzouk())
    >>> len(campaign.observations)
    0
    """

    def __init__(self, problem: Problem, *, num_particles: int = 10_000) -> None:
        problem = up_to_date(problem)
        self.num_particles = check_count("num_particles", num_particles, 2)
        self.observations: list[Observed] = []
        self.belief: Belief | None = problem.belief
        self._problem: Problem | None = problem
        self._source: Source | None = None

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
        campaign.num_particles, campaign.observations = num_particles, observations
        campaign.belief, campaign._problem, campaign._source = belief, problem, None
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
    def problem(self) -> Problem:
        """The design problem of the next round."""
        if self._problem is None:
            raise ValueError(
                "This campaign was loaded without its problem: use jd.load(path, problem)."
            )
        return self._problem._replace(belief=self.belief)

    def propose(self, key: Any, **options: Any) -> Result:
        """The best next experiment. `options` go to `optimize`."""
        return search(key, self.problem, **options)

    def _first_source(self) -> Source:
        assert self._problem is not None
        prior, belief = self._problem.model.prior, self._problem.belief
        source = Source(prior)
        if belief is prior and source.has_density:
            return source
        if not belief.is_weighted and belief.has_density:
            return Source(belief)
        thetas, _ = draw_many(pooled(keys.PILOT, belief, Ledger(), 2**22), keys.PILOT, count=8192)
        return source.smoothed(thetas, np.full(8192, -np.log(8192)))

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
        """Record the `data` seen at `design`, and update the belief. An error changes nothing."""
        model, key = self.problem.model, host_key(key, "Campaign.observe")
        like = self.problem.space.template()
        design = self.problem.space.read(design)
        precision.check("The design", design)
        design = jax.tree.map(
            lambda x, to: x.astype(
                to.dtype if to.dtype.kind == "f" or not (x % 1).any() else x.dtype
            ),
            design,
            like,
        )
        (record,) = conforming(model, Observed(data, design))
        source = self._source = self._source or self._first_source()
        if model.log_likelihood is not None:
            evidence, method = Evidence(model, [*self.observations, record], _CAPACITY), "tempered"
            evidence.require_complete("A campaign with a likelihood")
        else:
            evidence, method = Evidence(model, record), "pmc"
            if self.observations:
                assert isinstance(self.belief, Particles)
                source = source.smoothed(self.belief.values, self.belief.log_weights)
        comparison = Comparison(evidence, source)
        settings = cloud.Settings(comparison, self.num_particles, None)
        budget = (
            default_budget(evidence, self.num_particles)
            if budget is None
            else check_count("budget", budget, 4 * self.num_particles)
        )
        with session(model, design, devices, progress) as ledger:
            belief = infer(key, comparison, method, settings, budget, ledger)
            if ledger.interrupted:
                raise KeyboardInterrupt
        self.observations, self.belief = [*self.observations, record], belief
        return belief

    def _groups(self) -> dict[str, Any]:
        return self.belief._groups() if isinstance(self.belief, Particles) else {}

    def _stored(self) -> dict[str, Any]:
        is_updated = self.observations and isinstance(self.belief, Particles)
        return {
            "num_particles": self.num_particles,
            "observations": [(record.data, record.design) for record in self.observations],
            "belief": self.belief._stored() if is_updated else None,  # type: ignore[union-attr]
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("rounds", str(len(self.observations)))]
        return rows + (self.belief._all_rows() if isinstance(self.belief, Particles) else [])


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
