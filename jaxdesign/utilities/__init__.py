"""What an experiment is for. Utilities add, subtract and scale: `gain - 0.1 * cost(hours)`."""

from jaxdesign.utilities.base import cost
from jaxdesign.utilities.classical import fisher
from jaxdesign.utilities.decisions import assurance, decision
from jaxdesign.utilities.information import discrimination, information_gain
from jaxdesign.utilities.moments import posterior_precision, posterior_variance
from jaxdesign.utilities.prediction import coverage, exceedance, prediction_error, response_variance

__all__ = [
    "assurance",
    "cost",
    "coverage",
    "decision",
    "discrimination",
    "exceedance",
    "fisher",
    "information_gain",
    "posterior_precision",
    "posterior_variance",
    "prediction_error",
    "response_variance",
]
