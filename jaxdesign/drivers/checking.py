"""`check_fit`: whether a fitted model could have given the observed data."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxdesign.beliefs import conflict
from jaxdesign.beliefs.observations import Observations, conforming
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.errors import DesignError, announce, check_type
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.core.user_code import current
from jaxdesign.drivers.context import host_key, session
from jaxdesign.drivers.inference.front import posterior
from jaxdesign.drivers.inference.sequential import from_modes
from jaxdesign.drivers.predictions import REPEATS, Predictor, typical_draws
from jaxdesign.drivers.readings import Readings
from jaxdesign.estimators.misfit import Finding, Layout, Residuals
from jaxdesign.models import programs
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.populations import model_of
from jaxdesign.models.profile import profile_of
from jaxdesign.models.subjects import Subjects
from jaxdesign.results.checks import FitCheck
from jaxdesign.samplers.abc.source import source_of

_NUM_PARTICLES, _NUM_THETAS = 1000, 64
LEAST_REPEATS, _MOST_REPEATS = 64, 1024  # of the data, for each of the check's three uses
_PRIOR_DRAWS = 4096
_SORTED = 0.9  # a rank correlation with the runs' order, beyond which a factor stands for it


def _num_repeats(predictor: Predictor, num_readings: int) -> int:
    profile = profile_of(predictor.model, trees.take(predictor.designs[0], 0))
    affordable = min(predictor.ledger.affords(1), profile.defaults.simulations)
    count = memory.rows_per_chunk(num_readings, _MOST_REPEATS)
    if predictor.is_external:
        count = min(count, affordable // (3 * predictor.num_runs))
    return max(count, LEAST_REPEATS if predictor.is_external else 4 * LEAST_REPEATS)


def _is_skewed(simulated: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the logarithms of these readings are more symmetrical."""
    varied = simulated[:, np.ptp(simulated, axis=0) > 0][:, :_MOST_REPEATS].astype(float)
    if not varied.size or (simulated <= 0).any() or (observed <= 0).any() or not (varied % 1).any():
        return False
    return bool(abs(stats.skew(np.log(varied)).mean()) < abs(stats.skew(varied).mean()))


def _filled(key: keys.Key, readings: Readings, simulated: np.ndarray) -> np.ndarray:
    """A censored reading is drawn beyond its limit, as the others would otherwise seem extreme."""
    values, generator = readings.values.copy(), keys.generator(key)
    for index in np.flatnonzero(readings.censoring):
        column = simulated[:, index]
        beyond = column[readings.censoring[index] * (column - values[index]) >= 0]
        values[index] = generator.choice(beyond) if len(beyond) else values[index]
    return values


def _warnings(
    residuals: Residuals, layout: Layout, used: np.ndarray, readings: Readings, check: FitCheck
) -> list[str]:
    """`used` has the place among the `readings` of each residual."""

    def described(index: int) -> str:
        return (
            f"{readings.named(index)} is {check.observed[index]:.6g}, where the fit to all the "
            f"runs predicts {check.predicted[index]:.4g}"
        )

    found, far, trend = [], residuals.outliers(), residuals.trend(layout)
    if far.is_clear:
        found += [
            f"The outcome of {described(used[index])}. It is far out of line with the model and "
            "the other runs. Check it: if it is mistyped, every estimate is off."
            for index in far.where
        ]
    if is_misshapen := trend.is_clear or residuals.lack_of_fit(layout).is_clear:
        sign = "Replicates agree with each other far better than with the model"
        if trend.is_clear:
            factors = " and ".join(readings.factors[x] for x in trend.where)
            sign = f"The residuals follow a pattern in {factors}"
        found.append(
            f"The model's shape does not fit the data. {sign}. Estimates and designs from it may "
            "be wrong, however small their sds. Look at the residuals, and revise the model."
        )
    if residuals.order(layout).is_clear and not (is_misshapen and _is_sorted(layout, trend)):
        found.append(
            "The residuals depend on the order of the runs, as when an instrument drifts or a "
            "batch changes. The model has no such effect, so its sds are too small. Add one."
        )
    if not found and residuals.spread().is_clear:
        ratio = (residuals.squares[0] / residuals.squares[1:].mean()) ** 0.5
        found.append(
            f"The data scatter {ratio:.3g} times as widely as the model allows, so its sds are too "
            f"small. The farthest is this: {described(used[far.where[0]])}. Check it, and the noise."
        )
    return found


def _is_sorted(layout: Layout, trend: Finding) -> bool:
    """Whether the runs were made in the order of a factor, so that both show one pattern."""
    columns = (layout.settings[:, factor] for factor in trend.where)
    return any(abs(stats.spearmanr(x, np.arange(len(x))).statistic) > _SORTED for x in columns)


def checked_fit(
    key: keys.Key, predictor: Predictor, readings: Readings, belief: Particles
) -> FitCheck:
    """At a central draw of the posterior, whose residuals are like the noise (Johnson 2007)."""
    count = _num_repeats(predictor, len(readings.values))
    each = min(REPEATS, count // 8) if predictor.is_external else REPEATS
    thetas = trees.rows_of(typical_draws(belief, count // each if each < REPEATS else _NUM_THETAS))
    predictor.ledger.stage("checking the fit")
    simulated = predictor.repeats(keys.derive(key, 0), thetas[0], 2 * count)
    # A failed simulation has been taken as unable to give the data.
    if len(simulated := simulated[np.isfinite(simulated).all(axis=1)]) < LEAST_REPEATS:
        raise DesignError("The fit cannot be checked, as most simulations of these runs fail.")
    reference, replicated = np.array_split(simulated, 2)
    is_log = np.zeros(len(readings.values), bool)
    for is_own in readings.kinds == np.unique(readings.kinds)[:, None]:
        is_log[is_own] = _is_skewed(simulated[:, is_own], readings.values[is_own])

    def scaled(rows: np.ndarray) -> np.ndarray:
        return np.where(is_log, np.log(np.maximum(rows, np.finfo(rows.dtype).tiny)), rows)

    def means(theta: PyTree) -> np.ndarray:
        rows = predictor.repeats(keys.derive(key, 1), theta, each)
        return np.stack([rows.mean(axis=0, dtype=float), scaled(rows).mean(axis=0, dtype=float)])

    # On common random numbers, so that only theta moves them.
    moves = np.stack(list(map(means, thetas)), axis=1)
    plain_moves, moves = np.nan_to_num(moves - moves[:, :1], posinf=0, neginf=0)
    centre, sd = scaled(reference).mean(axis=0, dtype=float), scaled(reference).std(0, dtype=float)
    is_count = ~(reference % 1).any(axis=0) & (np.ptp(reference) > 0)
    sd = np.maximum(sd, is_count / len(reference) ** 0.5)  # of an event that was never simulated
    is_noisy = sd > np.finfo(reference.dtype).eps * np.abs(centre)
    sd, values = np.where(is_noisy, sd, np.nan), _filled(key, readings, reference)
    is_used = is_noisy & ~np.isnan(values)
    check = FitCheck(
        run=readings.runs,
        settings=dict(zip(readings.factors, readings.settings.T)),
        outcome=readings.kinds,
        observed=readings.values,
        predicted=simulated.mean(axis=0, dtype=float) + plain_moves.mean(axis=0),
        sd=simulated.std(axis=0, dtype=float),
        residual=(scaled(values) - centre - moves.mean(axis=0)) / sd,
        warnings=[],
    )
    if len(used := np.flatnonzero(is_used)):
        used = used[np.argsort(readings.runs[used], kind="stable")]
        standardised = (np.vstack([scaled(values), scaled(replicated)]) - centre) / sd
        residuals = Residuals(standardised[:, used], (moves / sd)[:, used])
        if residuals.freedom:
            layout = trees.take(readings.layout, used)
            check.warnings.extend(_warnings(residuals, layout, used, readings, check))
    return check


def refuse_impossible(model: Model, groups: list[Observed], readings: Readings) -> None:
    """Name the first reading that no draw of the prior can give, if there is one."""
    thetas, start = programs.draws(model.prior, keys.PILOT, _PRIOR_DRAWS), 0
    for group in groups:
        like, values = trees.take(group.data, 0), trees.flatten_rows(group.data)
        calls = programs.ModelCalls(model, trees.take(group.design, 0))
        for row in _suspects(calls, thetas, group):
            design = trees.take(group.design, row)
            subkeys = keys.derive(keys.PILOT, np.arange(_PRIOR_DRAWS))
            possible = calls.simulate(subkeys, thetas, trees.repeated(design, _PRIOR_DRAWS))
            low, high = 0, values.shape[1]  # so many observed readings are possible; and are not
            while high - low > 1:
                middle = (low + high) // 2
                is_seen = np.arange(values.shape[1]) < middle
                mixed = np.where(is_seen, values[row], trees.flatten_rows(possible))
                logs = calls.paired(trees.unflatten(mixed, like), thetas, design)
                low, high = (middle, high) if (logs > -np.inf).any() else (low, middle)
            index = start + row * values.shape[1] + low
            raise ValueError(
                f"The outcome of {readings.named(index)} is {readings.values[index]:.6g}, which "
                "the model cannot give at those settings under any draw of its prior. Correct "
                "it, or mark it as missing. If it is right, the model is wrong."
            )
        start += values.size


def _suspects(calls: programs.ModelCalls, thetas: PyTree, group: Observed) -> np.ndarray:
    """The records whose likelihood is zero at all of these thetas."""
    rows = np.arange(trees.length(group.data))
    for block in np.split(np.arange(_PRIOR_DRAWS), _PRIOR_DRAWS // _NUM_THETAS):
        data, designs = trees.take(group.data, rows[:, None]), trees.take(group.design, rows)
        logs = calls.grouped(data, trees.repeated(trees.take(thetas, block), len(rows)), designs)
        if not len(rows := rows[~(logs > -np.inf).any(axis=(1, 2))]):
            break
    return rows


def _refuse_miscoded(model: Model, groups: list[Observed], readings: Readings) -> None:
    """The least and the greatest whole numbers, which a likelihood may take for others."""
    start = 0
    for group in groups:
        values = trees.flatten_rows(group.data)
        for row in {values.min(axis=1).argmin(), values.max(axis=1).argmax()}:
            data, design = trees.take((group.data, group.design), row)
            if not (values[row] % 1).all() and (
                why := conflict.impossible_outcome(model, model.prior, data, design, Ledger())
            ):
                raise ValueError(f"In {readings.named(start + row * values.shape[1])}: {why}")
        start += values.size


def _draw_subject(subjects: Subjects, key: Any, theta: PyTree, row: PyTree) -> PyTree:
    return subjects.draw_subject(keys.from_user(key), theta, row)


def independent_units(model: Model, records: list[Observed]) -> tuple[Model, list[Observed]]:
    """Records that conform to a model of them. Each subject of a population becomes one."""
    if (subjects := model.subjects) is None:
        return model, conforming(model, records)
    units = []
    for record in records:
        cohort = subjects.for_cohort(record.data)
        (record,) = conforming(model_of(model.prior, cohort, None), record)
        pairs = jax.device_get((cohort.by_subject(record.data), cohort.subject_rows(record.design)))
        units += [Observed(*pair) for pair in trees.rows_of(pairs)]
    return current(Model(model.prior, jax.tree_util.Partial(_draw_subject, subjects))), units


def stacked(records: list[Observed]) -> tuple[list[Observed], list[np.ndarray]]:
    """By shape, and the places in the list of each stack's records."""
    places: dict[str, list[int]] = {}
    for place, record in enumerate(records):
        places.setdefault(trees.describe((record.data, record.design)), []).append(place)
    ranks = list(map(np.array, places.values()))
    pairs = ([(records[x].data, records[x].design) for x in rank] for rank in ranks)
    return [Observed(*trees.stack(group)) for group in pairs], ranks


def check_fit(key: Any, model: Model, observed: Any) -> FitCheck:
    """Fit a model to data, and look for signs that it is wrong.

    The observed residuals are held against those of data that are simulated from the fit. It warns
    of a run that is far from its prediction, of a wrong shape, of residuals that depend on their
    order, and of more scatter than the model allows. A right model seldom gets a warning.

    Args:
        key: A JAX random key.
        model: A `Model`, with or without a likelihood.
        observed: One `Observed`, or a list of them, with the runs in the order they were made.

    Returns:
        An object that prints the farthest readings. Its `warnings` are empty if it found nothing.
        `.to_frame()` has a row for each reading: its run's settings, the `observed` and `predicted`
        values, the noise's `sd`, and the `residual` in such sds, or in sds of the logarithm where
        that is more symmetrical.

    Raises:
        ValueError: If the model cannot give one of the outcomes. The message names its run.

    >>> import numpyro.distributions as dist
    >>> model = jd.from_distribution(dist.Normal(0, 100), lambda b, x: dist.Normal(b * x, 5))
    >>> pilot = jd.Observed([40, 80, 42, 780, 38, 83], [1, 2, 1, 2, 1, 2])
    >>> int(jd.check_fit(jax.random.key(0), model, pilot).to_frame().residual.idxmax())
    3
    """
    check_type("model", model, Model)
    key, model = host_key(key, "check_fit", model, observed), current(model)
    if model.table is not None:
        raise ValueError("check_fit must simulate at the fit, which a stored table cannot do.")
    records = list(observed) if isinstance(observed, Sequence) else [observed]
    for record in records:
        check_type("observed", record, Observed)
    unit, units = independent_units(model, records)
    groups, ranks = stacked(units)
    readings = Readings.of(groups, ranks)
    fit_key, check_key = keys.split(key, 2)
    if unit.log_likelihood is None or np.isnan(readings.values).any():
        belief = posterior(keys.typed(fit_key), model, records, num_particles=_NUM_PARTICLES)
    else:
        refuse_impossible(unit, groups, readings)
        _refuse_miscoded(unit, groups, readings)
        observations, source = Observations.of_groups(unit, groups), source_of(*[model.prior] * 2)
        belief = from_modes(fit_key, observations, source, _NUM_PARTICLES)
    with session(unit, units[0].design, None, None) as ledger:
        predictor = Predictor(unit, [group.design for group in groups], ledger)
        check = checked_fit(check_key, predictor, readings, belief)
    announce(check.warnings)
    check.warnings.extend(belief.warnings)
    return check
