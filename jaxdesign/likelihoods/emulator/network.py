"""The network that gives each run's law, and the simulator and likelihood that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.networks import layer, residual
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.likelihoods.arrangement import Arrangement, design_rows, likely_num_rows
from jaxdesign.likelihoods.emulator.law import Law, Parameters

_FEW_LEVELS = 12  # of a whole-numbered factor that always gets an input for each
_MOST_WAVED = 3  # columns of a run, beyond which none is searched for a period
_CELLS, _PADDING = 1024, 8  # of a periodogram
_LEAST_CYCLES, _CLEAR = 2, 30.0  # over a column's range; and the peak's power over the noise's
_MOST_LINKED = 8  # readings of a run, beyond which they do not move each other


def _frequency(column: np.ndarray, readings: np.ndarray) -> float:
    """The clear peak of a periodogram, if it has one. A network cannot learn many cycles."""
    if not (span := np.ptp(column)):
        return 0.0
    signal = np.nan_to_num(np.argsort(np.argsort(readings[:, 0])) / len(column) - 0.5)
    cells = ((column - column.min()) / span * (_CELLS - 1)).round().astype(int)
    counts = np.bincount(cells, minlength=_CELLS)
    if (counts > 0).mean() < 0.25:
        return 0.0
    means = np.bincount(cells, signal, _CELLS) / np.maximum(counts, 1)
    means = np.where(counts > 0, means - means[counts > 0].mean(), 0)
    power = np.abs(np.fft.rfft(means, _PADDING * _CELLS)) ** 2
    peak = int(power.argmax())
    is_clear = peak >= _LEAST_CYCLES * _PADDING and power[peak] > _CLEAR * np.median(power)
    return 2 * np.pi * peak / (_PADDING * _CELLS) * (_CELLS - 1) / span if is_clear else 0.0


class Features(NamedTuple):
    """Some columns as a network's inputs. One view alone would squeeze some scale into a point."""

    columns: Array
    warp: Warp
    levelled: Array  # the columns that are also compared with...
    levels: Array  # ...each of their few values
    frequencies: Array  # at which the readings oscillate along each column; mostly zero

    @classmethod
    def fitted(
        cls, rows: np.ndarray, readings: np.ndarray | None = None, most_levels: int = _FEW_LEVELS
    ) -> "Features":
        straight, views, levels = fit_warp(rows[None, :4096], bend=False), [], []
        for index, column in enumerate(rows.T):
            views.append((index, *trees.take(straight, index)))
            distinct = np.unique(column)
            if 2 < len(distinct) <= most_levels and not (distinct % 1).any():
                levels += [(index, value) for value in distinct]
            elif column.min() >= 0 and len(distinct) > _FEW_LEVELS:
                for width in np.quantile(column[column > 0], [0.05, 0.35]):
                    bent = np.arcsinh(column / width)
                    views.append((index, 0.0, width, bent.mean(), bent.std(), 0.0))
        columns, *warp = np.array(views).T
        levelled, values = np.reshape(levels, (-1, 2)).T
        frequencies = np.zeros(0)
        if readings is not None and rows.shape[1] <= _MOST_WAVED:
            frequencies = np.array([_frequency(column, readings) for column in rows.T])
        return cls(
            columns.astype(np.int32), Warp(*warp), levelled.astype(np.int32), values, frequencies
        )

    @property
    def width(self) -> int:
        return len(self.columns) + len(self.levels) + 2 * len(self.frequencies)

    def of(self, rows: Array) -> Array:
        flags = (rows[..., self.levelled] == self.levels).astype(rows.dtype)
        xp, phases = trees.namespace(rows), rows[..., : len(self.frequencies)] * self.frequencies
        waves = [xp.sin(phases), xp.cos(phases) * (self.frequencies > 0)]
        return xp.concatenate([self.warp.forward(rows[..., self.columns]), flags, *waves], -1)


class Readings(NamedTuple):
    """An emulator's data, where they stand for the model's summary and not for its data."""

    flat: Array


class Inputs(NamedTuple):
    """Of the network, with a row for each run."""

    theta: Array
    run: Array
    previous: Array | None  # the readings of the run before


class Outputs(NamedTuple):
    """Of the network, before the readings of a run move each other."""

    raw: list[Array]  # the law's parameters
    carried: Array  # what the last reading adds to the place
    previous: Array | None


class Emulator(Struct):
    _static = ("arrangement", "is_markov", "layout", "dtypes")

    arrangement: Arrangement
    is_markov: bool  # whether a run's law depends on the run before
    layout: Any  # of the data; None if the readings are a summary of them
    dtypes: tuple[str, ...]
    summary: Any
    law: Law
    theta_warp: Warp
    theta_centre: Array
    theta_whitener: Array
    run_features: Features
    gap_features: Features | None
    network: dict[str, Array]
    reach: Array  # the squared length of theta's inputs, beyond which it has seen too few

    def initial_network(self, generator: np.random.Generator, width: int) -> dict[str, np.ndarray]:
        size, readings = len(self.theta_centre), self.arrangement.places.shape[1]
        run = self.run_features.width + (self.gap_features.width + 1 if self.gap_features else 0)

        outputs = readings * self.law.num_outputs
        network = {
            "theta": layer(generator, size, width),
            "run": layer(generator, run, width),
            "previous": layer(generator, readings, width),
            "bias": 0.5 * generator.normal(size=width),
            "theta_factor": layer(generator, size + 1, width),
            "run_factor": layer(generator, run + 1, width),
            "second": layer(generator, width, width),
            "second_bias": np.zeros(width),
            "out": np.zeros((width, outputs)),
            "out_bias": np.zeros(outputs),
            "links": np.zeros((readings, readings)),
            "carry_bias": np.zeros(readings),
        }
        return {name: part.astype(trees.real_dtype()) for name, part in network.items()}

    def theta_inputs(self, flat: Array) -> Array:
        return (self.theta_warp.forward(flat) - self.theta_centre) @ self.theta_whitener.T

    def run_inputs(self, rows: Array) -> Array:
        """For runs along the last axis but one."""
        xp, own = trees.namespace(rows), self.run_features.of(rows)
        if self.gap_features is None:
            return own
        is_first = xp.broadcast_to((xp.arange(rows.shape[-2]) == 0)[:, None], (*rows.shape[:-1], 1))
        return xp.concatenate(
            [own, self.gap_features.of(gaps(rows)), is_first.astype(own.dtype)], -1
        )

    def outputs(self, inputs: Inputs) -> Outputs:
        network = self.network
        first = inputs.theta @ network["theta"] + (inputs.run @ network["run"] + network["bias"])
        carried = jnp.zeros(())
        if inputs.previous is not None:
            previous = self.law.warped(inputs.previous) * (1 - inputs.run[..., -1:])
            first = first + previous @ network["previous"]
            carried = previous * network["carry_bias"]
        # Products of theta and the run make a linear predictor exact.
        of_theta, of_run = (
            x @ network[name][1:] + network[name][0]
            for x, name in zip(inputs, ("theta_factor", "run_factor"))
        )
        hidden = jax.nn.silu(first) + of_theta * of_run / 2
        hidden = residual(hidden, network["second"], network["second_bias"])
        outputs = hidden @ network["out"] / 2 + network["out_bias"]
        return Outputs(jnp.split(outputs, self.law.num_outputs, axis=-1), carried, inputs.previous)

    @property
    def is_linked(self) -> bool:
        return 1 < self.arrangement.places.shape[1] <= _MOST_LINKED

    def law_given(self, outputs: Outputs, readings: Array) -> Parameters:
        """A reading's departure from its own place moves the later readings of its run."""
        shift = outputs.carried
        if self.is_linked:
            departures = self.law.warped(readings) - outputs.raw[0] - shift
            shift = shift + departures @ jnp.triu(self.network["links"], 1)
        return self.law.parameters(outputs.raw, shift, outputs.previous)

    def parameters(self, inputs: Inputs, readings: Array) -> Parameters:
        return self.law_given(self.outputs(inputs), readings)

    def log_densities(self, rows: tuple[Inputs, Array]) -> Array:
        """Of each run's readings."""
        return self.law.log_probs(self.parameters(*rows), rows[1]).sum(axis=1)

    def drawn(self, outputs: Outputs, picks: Array, levels: Array) -> Array:
        def again(_: Any, readings: Array) -> Array:
            return self.law.draws(self.law_given(outputs, readings), picks, levels)

        # Each pass settles one more reading of a run.
        start = jnp.zeros_like(levels)
        return (
            jax.lax.fori_loop(0, levels.shape[-1], again, start)
            if self.is_linked
            else again(0, start)
        )

    def arranged(self, design: PyTree) -> Arrangement:
        """For a design that may have another number of runs."""
        if self.arrangement.num_runs == 1:
            return self.arrangement
        return self.arrangement.for_runs(likely_num_rows(design, 0))

    def inputs(self, theta: PyTree, design: PyTree) -> Inputs:
        rows = design_rows(jax.tree.map(jnp.asarray, design), self.arranged(design).num_runs)
        return Inputs(self.theta_inputs(trees.flatten(theta)), self.run_inputs(rows), None)

    def stored(self) -> dict[str, Any]:
        """As arrays in plain containers, without what the model knows."""
        fields = {name: x for name, x in vars(self).items() if name not in ("layout", "summary")}
        return {**fields, "law": vars(self.law)}

    @classmethod
    def restored(cls, fields: dict[str, Any], layout: Any) -> "Emulator":
        def features(stored: dict[str, Any] | None) -> Features | None:
            return Features(**{**stored, "warp": Warp(**stored["warp"])}) if stored else None

        parts = {
            "arrangement": Arrangement(**fields["arrangement"]),
            "law": Law.restored(fields["law"]),
            "theta_warp": Warp(**fields["theta_warp"]),
            "run_features": features(fields["run_features"]),
            "gap_features": features(fields["gap_features"]),
        }
        return cls()._replace(**{**fields, **parts}, layout=layout, summary=None)

    def flat_readings(self, data: PyTree) -> Array:
        if isinstance(data, Readings):
            return data.flat
        return trees.flatten(data if self.summary is None else self.summary(data))

    def log_likelihood(self, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        readings = self.flat_readings(data)[self.arranged(design).places]
        inputs = self.inputs(theta, design)
        if self.is_markov:
            inputs = inputs._replace(previous=before(readings))
        total = self.law.log_probs(self.parameters(inputs, readings), readings).sum()
        return jnp.where((inputs.theta**2).sum() > self.reach, -jnp.inf, total)

    def simulate(self, key: Array, theta: PyTree, design: PyTree) -> PyTree:
        arrangement, inputs = self.arranged(design), self.inputs(theta, design)
        places = arrangement.places
        picks, levels = keys.uniform(keys.from_user(key), (2, *places.shape))

        def step(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            readings = self.drawn(self.outputs(Inputs(inputs.theta, row[0], previous)), *row[1:])
            return readings, readings

        if self.is_markov:
            _, readings = jax.lax.scan(
                step, jnp.zeros(places.shape[1]), (inputs.run, picks, levels)
            )
        else:
            readings = self.drawn(self.outputs(inputs), picks, levels)
        flat = readings.ravel()[np.argsort(places.ravel())]
        if self.layout is None:
            return Readings(flat)
        shapes = map(
            jax.ShapeDtypeStruct,
            arrangement.shapes,
            map(jax.dtypes.canonicalize_dtype, self.dtypes),
        )
        return trees.unflatten(flat, self.layout.unflatten(shapes))


def before(rows: Array) -> Array:
    """Each run's predecessor, along the last axis but one. The first gets zeros."""
    xp = trees.namespace(rows)
    return xp.concatenate([xp.zeros_like(rows[..., :1, :]), rows[..., :-1, :]], axis=-2)


def gaps(rows: Array) -> Array:
    return rows - before(rows)
