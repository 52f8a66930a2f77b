"""The warnings that a problem deserves before any design is scored."""

from jaxdesign.estimators.traits import Traits
from jaxdesign.models import checks
from jaxdesign.utilities.base import AboutTheta, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.decisions import Assurance

_ALREADY_SURE = (
    "With no data at all, the {} gives the event a probability of {:.3g}, which passes the level "
    "of {:g}. A design that teaches nothing therefore scores best. Raise the level, or analyse "
    'under a sceptical prior with analysis="prior".'
)
_PILOT_NOT_COUNTED = (
    "fisher() averages over the pilot's posterior, but the pilot's runs are not counted in the "
    "information matrix. To count them, give them as jd.spaces.Runs(..., fixed=)."
)


def _caveats(traits: Traits, part: Utility) -> list[str]:
    """Where a utility answers another question than the user may think."""
    if isinstance(part, Assurance):
        chances = traits.class_chances(part)
        if chances is not None and chances[1] > part.level:
            return [_ALREADY_SURE.format(part.analysis, chances[1], part.level)]
    if isinstance(part, Fisher) and not part.earlier:
        belief, layout = traits.problem.belief, traits.problem.space.layout()
        has_pilot = belief.known_density is not None or bool(getattr(belief, "observed", None))
        if has_pilot and (layout is None or layout.fixed is None):
            return [_PILOT_NOT_COUNTED]
    return []


def warnings_for(traits: Traits, uses_likelihood: bool) -> list[str]:
    found = [
        *(traits.truths or traits.belief).warnings,
        *traits.problem.model.doubts,
        *checks.key_warnings(traits.profile),
    ]
    if any(
        isinstance(part, AboutTheta) and part.is_about_everything
        for _, part in traits.problem.utility.summands()
    ):
        found += checks.plate_warnings(traits.problem.model)
    for _, part in traits.problem.utility.summands():
        found += _caveats(traits, part)
    if uses_likelihood:
        designs = traits.problem.space.decode(traits.coded)
        found += checks.likelihood_warnings(
            traits.problem.model,
            traits.belief,
            designs,
            traits.ledger,
            2 * traits.job_size,
        )
    return found
