"""A density for bare draws: a normal mixture behind a transport map.

It starts from one normal. A richer form takes over only if it predicts held-out draws better.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxdesign.beliefs.entries import Entries
from jaxdesign.beliefs.samples import Sample, entropy_gap, looks_normal
from jaxdesign.beliefs.transport import Transport, with_margins, with_shears
from jaxdesign.core.gaussians import Gaussians, by_em, joint_log_probs
from jaxdesign.core.warps import fit_warp
from jaxdesign.core.weights import systematic

_NUM_FOLDS = 3
_WORTHWHILE = 0.01  # nats for each draw, beyond two standard errors
_MOST_COMPONENTS = 64
_DRAWS_PER_PARAMETER = 4  # that a mixture needs
_EM_STEPS = 20
_SURPRISE = 10.0  # nats; one stray draw may not decide between two fits


class Fit(NamedTuple):
    transport: Transport
    mixture: Gaussians
    labels: np.ndarray  # each component's values of the discrete entries


def _fit_mixture(points: np.ndarray, sample: Sample, count: int) -> Gaussians:
    """By EM, from seeds that lie apart (Arthur and Vassilvitskii 2007)."""
    generator, distances = np.random.default_rng(0), np.full((1, len(points)), 1e9)
    for _ in range(count):
        chances = sample.shares * distances.min(axis=0) + 1e-300
        seed = points[generator.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances, ((points - seed) ** 2).sum(axis=1)])
    members = distances[1:].argmin(axis=0) == np.arange(count)[:, None]
    return by_em(points.T, sample.shares, members, sample.size, _EM_STEPS if count > 1 else 0)


class _Form(NamedTuple):
    has_shears: bool
    has_margins: bool
    is_warped: bool


_FORMS = [_Form(*flags) for flags in itertools.product((False, True), repeat=3)]  # plainest first


def _transports(entries: Entries, sample: Sample) -> Callable[[_Form], Transport]:
    """The fitted map of each form, made when it is first asked for."""
    reals = entries.reals(sample.rows)
    even = systematic(None, sample.shares[None], len(reals))[0]

    @functools.cache
    def fitted(form: _Form) -> Transport:
        if form.has_shears:
            plainer = fitted(form._replace(has_shears=False))
            return with_shears(plainer, reals, sample.shares, sample.size)
        if form.has_margins:
            plainer = fitted(form._replace(has_margins=False))
            return with_margins(plainer, reals, sample.shares, sample.size)
        return Transport(fit_warp(reals[None, even], bend=form.is_warped))

    return fitted


def _is_new(form: _Form, transport_of: Callable[[_Form], Transport]) -> bool:
    """Whether each of its features changes the map."""
    straight, warped = (transport_of(plain).warp for plain in _FORMS[:2])
    if form.is_warped and (straight.width == warped.width).all():
        return False
    transport = transport_of(form)
    return (bool(transport.shears), bool(transport.knots)) == (form.has_shears, form.has_margins)


def _fitted(transport: Transport, entries: Entries, sample: Sample, count: int) -> Fit:
    points = transport.forward(entries.reals(sample.rows))[0]
    labels, which = np.unique(entries.labels(sample.rows), axis=0, return_inverse=True)
    if len(labels) == 1:
        return Fit(transport, _fit_mixture(points, sample, count), np.repeat(labels, count, 0))
    members = which.ravel() == np.arange(len(labels))[:, None]
    return Fit(transport, by_em(points.T, sample.shares, members, sample.size, 0), labels)


def _log_probs(fit: Fit, entries: Entries, rows: np.ndarray) -> np.ndarray:
    points, log_jacobian = fit.transport.forward(entries.reals(rows))
    matches = (fit.labels[:, None] == entries.labels(rows)).all(axis=2)
    logs = np.where(matches, joint_log_probs(fit.mixture, points.T), -np.inf)
    return np.maximum(np.logaddexp.reduce(logs, axis=0) + log_jacobian, -1e30)


def _misfit(fit: Fit, entries: Entries, sample: Sample) -> float:
    generator = np.random.default_rng(0)
    real = sample.unweighted(generator)
    chances = special.softmax(fit.mixture.log_weights)
    picks = generator.choice(len(chances), len(real.rows), p=chances)
    noise = generator.normal(size=(len(picks), len(entries.real), 1))
    points = (
        fit.mixture.means[picks] + (np.linalg.inv(fit.mixture.whiteners)[picks] @ noise)[..., 0]
    )
    return entropy_gap(fit.transport.forward(entries.reals(real.rows))[0], points, real.fold(0, 2))


def is_plain_normal(fit: Fit, entries: Entries, sample: Sample) -> bool:
    """Whether the fit is one normal, after any warp of each entry, and the draws show no more."""
    if len(fit.labels) > 1 or fit.transport.shears or fit.transport.knots:
        return False
    real = sample.unweighted(np.random.default_rng(0))
    offsets = fit.transport.forward(entries.reals(real.rows))[0] - fit.mixture.means[0]
    return looks_normal(offsets @ fit.mixture.whiteners[0].T, real.fold(0, 2), sample.size)


def can_fit(entries: Entries, sample: Sample) -> bool:
    """Whether there are real entries, and draws enough for each value of the discrete ones."""
    num_labels = len(np.unique(entries.labels(sample.rows), axis=0))
    needed = _DRAWS_PER_PARAMETER * num_labels * (len(entries.real) + 1)
    return bool(entries.real) and len(sample.rows) >= needed


def _beats(new: np.ndarray, old: np.ndarray, sample: Sample) -> bool:
    leads = np.clip(new - old, -_SURPRISE, _SURPRISE)
    lead = sample.shares @ leads
    return lead > _WORTHWHILE + 2 * math.sqrt(sample.shares @ (leads - lead) ** 2 / sample.size)


def fit_density(entries: Entries, sample: Sample) -> tuple[Fit, float]:
    """The fit, and the nats by which it is surely wider than the draws."""
    folds = [sample.fold(index, _NUM_FOLDS) for index in range(_NUM_FOLDS)]
    parts = [sample.part(~fold) for fold in folds]
    transport_of, *of_parts = (_transports(entries, part) for part in (sample, *parts))

    @functools.cache
    def held_out(form: _Form, count: int) -> np.ndarray:
        logs = np.zeros(len(sample.rows))
        for fold, part, of_part in zip(folds, parts, of_parts):
            fit = _fitted(of_part(form), entries, part, count)
            logs[fold] = _log_probs(fit, entries, sample.rows[fold])
        return logs

    @functools.cache
    def on_all(form: _Form, count: int) -> tuple[Fit, float]:
        fit = _fitted(transport_of(form), entries, sample, count)
        return fit, _misfit(fit, entries, sample)

    best = (_FORMS[0], 1)
    for form in _FORMS[1:]:
        if _is_new(form, transport_of) and _beats(held_out(form, 1), held_out(*best), sample):
            best = (form, 1)
    size = len(entries.real)
    most = len(sample.rows) / (_DRAWS_PER_PARAMETER * (size + 1) * (size + 2) / 2)
    # A map that was fitted for one normal distorts separate modes, so the plainest is tried too.
    for form in dict.fromkeys([_FORMS[0], best[0]]):
        count = 2
        while count <= np.clip(most, 2, _MOST_COMPONENTS):
            if _beats(held_out(form, count), held_out(*best), sample):
                best = (form, count)
            is_rising = _beats(held_out(form, count), held_out(form, count // 2), sample)
            if not is_rising and not on_all(*best)[1]:
                break
            count *= 2
    return on_all(*best)
