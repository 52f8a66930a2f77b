"""The saved file: netCDF with ArviZ's groups, and a `jaxdesign` group that restores the object.

That group has the attributes `format_version`, `kind` and `outline`, a JSON description of the
object's fields whose arrays are the variables `array_0`, `array_1`, and so on.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxdesign.abc.copula import FittedLikelihood
from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.core import files
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.version import __version__
from jaxdesign.core.warps import Warp
from jaxdesign.drivers.campaign import Campaign
from jaxdesign.model import Observed
from jaxdesign.particles import Particles
from jaxdesign.problem import Problem
from jaxdesign.results.conversion import to_tree
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.results.samples import Samples

FORMAT_VERSION = 1
_PLAIN = {"Evaluation": Evaluation, "Result": Result, "Samples": Samples}
_ENCODING = ("warp", "origin", "cobasis")  # all that a fitted likelihood needs of its coordinates


def _fields(result: Any) -> Any:
    if isinstance(result, Campaign):
        return {
            "num_particles": result.num_particles,
            "observations": [(record.data, record.design) for record in result.observations],
            "belief": _fields(result.belief) if result.observations else None,
        }
    if isinstance(result, Particles):
        fields = {
            name: getattr(result, name) for name in ("values", "log_weights", *Particles._host)
        }
        if (fitted := result.likelihood) is not None:
            encoding = {name: getattr(fitted.coordinates, name) for name in _ENCODING}
            fields["likelihood"] = {**vars(fitted), "coordinates": encoding}
        return {**fields, "warnings": list(result.warnings)}
    return result


def _particles(fields: dict[str, Any]) -> Particles:
    particles = Particles(fields["values"], fields["log_weights"])
    vars(particles).update(fields)
    if (fitted := fields["likelihood"]) is not None:
        coordinates = object.__new__(Coordinates)
        vars(coordinates).update(fitted["coordinates"], layout=None, shapes=None)
        coordinates.warp = Warp(**fitted["coordinates"]["warp"])
        margins, copula = (Gaussians(**fitted[name]) for name in ("margins", "copula"))
        particles.likelihood = FittedLikelihood(
            coordinates, margins, copula, fitted["observed"], fitted["region"]
        )
    return particles


def save(result: Any, path: files.PathLike) -> None:
    import xarray

    arrays: list[np.ndarray] = []
    outline = json.dumps(files.outline(_fields(result), arrays))
    variables = {
        f"array_{index}": ([f"array_{index}_{axis}" for axis in range(array.ndim)], array)
        for index, array in enumerate(arrays)
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "kind": type(result).__name__,
    }
    tree = to_tree(result)
    tree["jaxdesign"] = xarray.Dataset(variables, attrs={**attributes, "outline": outline})
    tree.attrs.update(attributes)
    with files.atomic(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def _read(path: Path) -> tuple[str, Any]:
    import xarray

    try:
        with xarray.open_dataset(path, group="jaxdesign", engine="h5netcdf") as group:
            attributes = dict(group.attrs)
            if int(attributes["format_version"]) <= FORMAT_VERSION:
                arrays = [group[f"array_{index}"].values for index in range(len(group.data_vars))]
                arrays = [
                    array.astype(str) if array.dtype == object else array[()] for array in arrays
                ]
                return attributes["kind"], files.rebuild(json.loads(attributes["outline"]), arrays)
    except (OSError, ValueError, KeyError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is not a file that jaxdesign saved. If it is a "
            "checkpoint, pass it as checkpoint= to the call that wrote it."
        ) from error
    raise ValueError(
        f"{path} has format version {attributes['format_version']}, from a newer jaxdesign; this "
        f"one reads up to version {FORMAT_VERSION}. Upgrade jaxdesign to open it."
    )


def load(path: files.PathLike, problem: Problem | None = None) -> Any:
    """Open a saved result, sample, evaluation, set of particles or campaign.

    Functions are never saved, so a campaign needs its original `problem` to continue. Named
    tuples and dataclasses come back as dicts, except in such a campaign.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    kind, fields = _read(path)
    if kind == "Campaign":
        observations = [Observed(*pair) for pair in fields["observations"]]
        belief = fields["belief"] and _particles(fields["belief"])
        return Campaign._restored(problem, fields["num_particles"], observations, belief)
    if problem is not None:
        raise ValueError(f"{path} holds a {kind}; only a campaign takes a problem.")
    if kind == "Particles":
        return _particles(fields)
    if kind == "Result":
        for name in ("runners_up", "modes"):
            fields[name] = [Alternative(**other) for other in fields[name]]
    return _PLAIN[kind](**fields)
