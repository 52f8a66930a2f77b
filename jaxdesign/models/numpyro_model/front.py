"""`from_numpyro`."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxdesign.core.errors import announce
from jaxdesign.core.protocols import Summary
from jaxdesign.core.struct import PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.numpyro_model.plates import latent_plates, population_of
from jaxdesign.models.numpyro_model.sites import (
    program_of,
)
from jaxdesign.models.numpyro_model.translation import Translation
from jaxdesign.models.prior import Prior


def from_numpyro(
    fn: Callable[..., Any],
    observed: str | Sequence[str],
    design: PyTree,
    *,
    summary: Summary | None = None,
    subjects: str | None = None,
) -> Model:
    """Make a `Model` of a NumPyro function by naming its observed sites.

    Theta is the dict of the other sample sites, whose prior must depend on neither the design nor
    the data. Masked readings carry no information, and are zero in simulated data.

    Args:
        fn: `fn(design)`, or a function whose arguments are the names in a dict design. Bind any
            further arguments with `functools.partial`.
        observed: A site's name, for data that are an array, or a list of names, for a dict.
        design: An example, with which the prior is traced. If the size of a latent site follows
            the design's, it must have the shape that you will use.
        summary: As for `Model`.
        subjects: The name of a plate of independent subjects. Its latent sites are then their
            effects, as in `population`, and not part of theta. Read what differs between subjects
            by the plate's index, or from a design with a row for each.
    """
    program, shapes = program_of(fn, design)
    parts = Translation(program, observed, shapes)
    is_masked, derived = parts.outline()
    name = observed if isinstance(observed, str) else None
    if subjects is not None:
        model = population_of(parts, shapes, subjects, summary)
        return model._replace(outcome_name=name).with_sites(derived, None)
    parts.check(shapes)
    if is_masked:
        parts.check_masked_entries()
    has_likelihood = parts.has_likelihood(shapes)
    if not has_likelihood:
        announce(
            [
                "The NumPyro model draws random numbers outside any site, so it has no likelihood "
                "and is used as a simulator. Draw them with numpyro.sample to give it one."
            ]
        )
    prior = Prior(parts.sample, parts.log_prob)
    model = Model(prior, parts.simulate, parts.log_likelihood if has_likelihood else None, summary)
    model = model._replace(plates=latent_plates(parts), outcome_name=name)
    return model.with_sites(derived, parts.blank_unread if is_masked else None)
