"""The other utilities of a model that is linear in a normal theta, with normal noise.

Each is a function of the posterior covariance of the standardised theta, in closed form.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from tests.trials.case import Case, namespace

LEVEL = 0.9  # of an assurance


class Form(NamedTuple):
    """What a design should lower: the covariance's log determinant, or its trace with `weights`."""

    known: np.ndarray  # the precision before the design
    weights: np.ndarray | None = None

    @classmethod
    def of_gain(cls, size):
        return cls(np.eye(size))

    def loss(self, rows):
        """For whitened rows with axes (..., reading, parameter)."""
        xp, precision = namespace(rows), self.known + rows.swapaxes(-1, -2) @ rows
        if self.weights is None:
            return -xp.linalg.slogdet(precision)[1]
        return (xp.linalg.inv(precision) * self.weights).sum(axis=(-1, -2))

    def merits(self, rows, candidates):
        """They rise with what each candidate row would take off the loss of these rows."""
        moves = candidates @ np.linalg.inv(self.known + rows.T @ rows)
        spreads = (moves * candidates).sum(axis=1)
        if self.weights is None:
            return spreads
        return (moves @ self.weights * moves).sum(axis=1) / (1 + spreads)


def assurance_of(variance):
    """That a standard normal with this posterior variance will be found positive."""
    return stats.norm.sf(stats.norm.ppf(LEVEL) * np.sqrt(variance / max(1 - variance, 1e-300)))


def discrimination_of(variance):
    """Between a standard normal coefficient and none. One statistic holds all the evidence."""
    draws, total = stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16), np.log(2)
    for own, other in ((1, variance**-0.5), (variance**-0.5, 1)):
        ratios = stats.norm.logpdf(own * draws, 0, other) - stats.norm.logpdf(own * draws, 0, own)
        total -= np.logaddexp(0, ratios).mean() / 2
    return total


@dataclasses.dataclass(frozen=True)
class Linear:
    rows: Callable  # of a design: each reading's slopes in the standardised theta, whitened
    best: Callable[[Form], np.ndarray]  # the design with the least loss
    means: np.ndarray
    sds: np.ndarray
    # A design, its readings' slopes in the standardised theta, and their total noise variance.
    predicted: tuple[Any, np.ndarray, float] | None = None

    def _without_last(self, statement):
        def whole(theta):
            return namespace(theta).concatenate([theta, self.means[-1:]])

        return dataclasses.replace(
            statement,
            sample=lambda key: statement.sample(key)[:-1],
            log_prob=lambda theta: jax.scipy.stats.norm.logpdf(
                theta, self.means[:-1], self.sds[:-1]
            ),
            simulate=lambda key, theta, x: statement.simulate(key, whole(theta), x),
            log_likelihood=lambda data, theta, x: statement.log_likelihood(data, whole(theta), x),
            in_numpy=lambda generator, theta, x: statement.in_numpy(generator, whole(theta), x),
        )

    def _parts(self, name, statement):
        """The form; the utility as a function of its loss; and the changes to the statement."""
        means, sds, eye = self.means, self.sds, np.eye(len(self.sds))
        last = Form(eye, np.outer(eye[-1], eye[-1]))
        if name == "fisher":
            of_loss = lambda loss: -loss - 2 * np.log(sds).sum()  # noqa: E731
            return Form(1e-10 * eye), of_loss, {"utility": lambda u: u.fisher()}
        if name == "variance":
            utility = lambda u: u.posterior_variance(lambda theta: theta / sds)  # noqa: E731
            return Form(eye, eye), np.negative, {"utility": utility}
        if name == "prediction" and self.predicted:
            at, slopes, noise = self.predicted
            utility = lambda u: u.prediction_error(at)  # noqa: E731
            return Form(eye, slopes.T @ slopes), lambda loss: -loss - noise, {"utility": utility}
        if name == "assurance":
            utility = lambda u: u.assurance(lambda theta: theta[-1] > means[-1], LEVEL)  # noqa: E731
            return last, assurance_of, {"utility": utility}
        if name == "discrimination" and len(sds) > 1:
            rival = self._without_last(statement)
            return (
                last,
                discrimination_of,
                {"utility": lambda u: u.discrimination(), "rival": rival},
            )
        return None

    def widened(self, case):
        """The case of the gain, from which those of the other utilities can be had."""

        def under(name):
            if (parts := self._parts(name, case.statement)) is None:
                return None
            form, of_loss, changes = parts
            return Case(
                case.description,
                case.num_parameters,
                dataclasses.replace(case.statement, **changes),
                lambda design: float(of_loss(float(form.loss(self.rows(design))))),
                lambda: self.best(form),
                without_data=lambda: float(of_loss(form.loss(np.zeros((1, len(self.sds)))))),
            )

        return dataclasses.replace(case, under=under)
