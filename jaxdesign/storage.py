"""`load`: saved files as the objects that wrote them."""

from pathlib import Path
from typing import Any

from jaxdesign.abc.copula import FittedLikelihood
from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.core import files, saved_files, trees
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.warps import Warp
from jaxdesign.drivers.campaign import Campaign
from jaxdesign.models.model import Observed
from jaxdesign.models.particles import Particles
from jaxdesign.problem import Problem
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.results.plan import Plan, Step
from jaxdesign.results.samples import Samples

_PLAIN = {"Evaluation": Evaluation, "Result": Result, "Samples": Samples}


def _particles(fields: dict[str, Any]) -> Particles:
    particles = Particles(fields["values"], fields["log_weights"])
    vars(particles).update(
        fields, observed=[Observed(*pair) for pair in fields.get("observed", [])]
    )
    if (fitted := fields["likelihood"]) is not None:
        coordinates = object.__new__(Coordinates)
        vars(coordinates).update(fitted["coordinates"], layout=None, shapes=None)
        coordinates.warp = Warp(**fitted["coordinates"]["warp"])
        margins, copula = (Gaussians(**fitted[name]) for name in ("margins", "copula"))
        particles.likelihood = FittedLikelihood(
            coordinates, margins, copula, fitted["observed"], fitted["region"]
        )
    return particles


def load(path: files.PathLike, problem: Problem | None = None) -> Any:
    """Open a saved result, sample, evaluation, set of particles or campaign.

    Functions are never saved. Named tuples and dataclasses come back as dicts, except in a campaign
    that is given its problem.

    Args:
        path: A file that `save` wrote.
        problem: A campaign's original `Problem`, which it needs to continue.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    kind, fields = saved_files.read(path)
    if kind == "Campaign":
        pairs = fields.get("observations", [])  # format 1 lists them one by one
        pairs += [pair for run in fields.get("runs", []) for pair in trees.rows_of(run)]
        observations = [Observed(*pair) for pair in pairs]
        belief = fields["belief"] and _particles(fields["belief"])
        return Campaign._restored(problem, fields["num_particles"], observations, belief)
    if problem is not None:
        raise ValueError(f"{path} holds a {kind}; only a campaign takes a problem.")
    if kind == "Particles":
        return _particles(fields)
    if kind == "Result":
        for name in ("runners_up", "modes"):
            fields[name] = [Alternative(**other) for other in fields[name]]
        fields["plan"] = Plan(Step(**step) for step in fields.get("plan", ()))
    return _PLAIN[kind](**fields)
