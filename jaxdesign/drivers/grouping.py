"""Between the rows of a sheet and a problem's runs, which may take several rows each."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxdesign.beliefs.observations import conforming
from jaxdesign.core import trees
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.checking import by_unit
from jaxdesign.drivers.readings import Readings
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.populations import model_of
from jaxdesign.problem import Problem
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.composite import Constrained, Product
from jaxdesign.spaces.continuous import Times
from jaxdesign.spaces.settings import as_written, leaf_spaces

_NO_ROWS = (
    "--group needs a problem whose run has several rows, such as Runs(one, 3) or a population's "
    "Times, with a first axis of that length in each array of the data."
)


class Done(NamedTuple):
    """The finished runs, in stacks of one shape."""

    model: Model  # of one of these runs
    groups: list[Observed]
    sides: list[PyTree]  # of any censoring, shaped like each stack's data
    unit: Model  # of a run, or of one subject of a population
    units: list[Observed]
    readings: Readings  # of the units
    latest: PyTree  # the designs of those that have the problem's own shape, or None
    columns: RunColumns  # of one row


def _without_first_axis(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _row_space(space: Space, like: PyTree) -> Space | None:
    """Without any rule about several rows together."""
    if trees.describe(space.template()) == trees.describe(like):
        return space
    if isinstance(space, Constrained):
        return _row_space(space.space, like)
    if type(space) is Product:
        parts = {name: _row_space(part, like[name]) for name, part in space.parts.items()}
        return Product(parts) if all(parts.values()) else None
    return _row_space(layout.one, like) if (layout := space.layout()) else None


@dataclasses.dataclass(frozen=True)
class Grouping:
    problem: Problem
    model: Model  # of what one group of rows records: for a population, a single subject
    columns: RunColumns  # of one row
    is_by_row: PyTree  # for each array of a group's design; None if a row is a whole run
    size: int = 1  # the rows in each new group

    @classmethod
    def of(cls, problem: Problem, is_grouped: bool) -> Self:
        model, design = problem.model, problem.space.template()
        if not is_grouped:
            return cls(problem, model, RunColumns.of(problem), None)
        data = model.data_template(model.prior.template(), design)
        if model.subjects is not None:
            if (one := model.subjects.for_one()) is None:
                raise ValueError("--group needs subjects that are alike. Use jd.population.")
            design = jax.eval_shape(model.subjects.rows, design)
            design, data = jax.tree.map(_without_first_axis, (design, data))
            model = model_of(model.prior, one, None)
        if len(sizes := {leaf.shape[:1] for leaf in jax.tree.leaves(data)}) > 1 or () in sizes:
            raise ValueError(_NO_ROWS)
        is_by_row = jax.tree.map(lambda leaf: leaf.shape[:1] in sizes, design)
        if not any(jax.tree.leaves(is_by_row)):
            raise ValueError(_NO_ROWS)
        row = jax.tree.map(lambda x, own: _without_first_axis(x) if own else x, design, is_by_row)
        columns = RunColumns.of_shapes(problem, row, jax.tree.map(_without_first_axis, data))
        return cls(problem, model, columns, is_by_row, sizes.pop()[0])

    @property
    def is_of_subjects(self) -> bool:
        return self.is_by_row is not None and self.model.subjects is not None

    @property
    def row_space(self) -> Space | None:
        """That of one row, if rows have a space of their own."""
        return _row_space(self.problem.space, self.columns.likes[0])

    def _members(self, values: np.ndarray, labels: np.ndarray | None) -> list[np.ndarray]:
        """The rows of each group, as a matrix for each size of group."""
        if labels is None:
            return [np.arange(len(values))[:, None]]
        rows = np.arange(len(values))
        settings = jax.tree.leaves(self.columns.runs(list(values.T))[0])
        for space, leaf in zip(leaf_spaces(self.problem.space), settings):
            if isinstance(space, Times):  # which a model may expect in order
                rows = np.argsort(leaf, kind="stable")
        groups: dict[str, list[int]] = {label: [] for label in labels}
        for row in rows.tolist():
            groups[labels[row]].append(row)
        sizes = dict.fromkeys(map(len, groups.values()))
        return [np.array([x for x in groups.values() if len(x) == size]) for size in sizes]

    def _stack(self, values: np.ndarray, members: np.ndarray) -> tuple[PyTree, PyTree]:
        """Designs and data, from a matrix with a value for each row and each column."""
        designs, data = trees.take(self.columns.runs(list(values.T)), members)
        if self.is_by_row is None:
            return trees.take((designs, data), (slice(None), 0))
        designs = jax.tree.map(lambda x, own: x if own else x[:, 0], designs, self.is_by_row)
        return designs, jax.tree.map(lambda x: x[:, None], data) if self.is_of_subjects else data

    def typed(self, designs: PyTree) -> PyTree:
        typed = points.in_own_types(designs, self.columns.likes[0])
        return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), typed)

    @property
    def shared(self) -> list[int]:
        """The columns whose setting all the rows of a group have in common."""
        if self.is_by_row is None:
            return []
        pairs = zip(*map(jax.tree.leaves, (self.columns.likes[0], self.is_by_row)))
        return np.flatnonzero([not own for leaf, own in pairs for _ in range(leaf.size)]).tolist()

    def _check_shared(self, values: np.ndarray, members: np.ndarray, numbers: np.ndarray) -> None:
        for index in self.shared:
            if len(strays := np.argwhere(values[members, index] != values[members[:, :1], index])):
                first, other = numbers[members[strays[0, 0], [0, strays[0, 1]]]]
                raise ValueError(
                    f"Row {other}, column {self.columns.design[index].names[0]!r}: it differs from "
                    f"row {first}, but the rows of a group must share this setting."
                )

    def usual(self, designs: list[PyTree]) -> PyTree:
        """The stack that has the shapes and types of the problem's designs, or None."""
        shapes = lambda x: [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(x)]  # noqa: E731
        wanted = shapes(self.problem.space.template())
        return next((x for x in designs if shapes(trees.take(x, 0)) == wanted), None)

    def pending(self, values: np.ndarray, labels: np.ndarray | None) -> PyTree:
        """The runs in these rows that the next ones can be planned around, or None."""
        if self.is_of_subjects or not len(values):
            return None
        stacks = (self._stack(values, members)[0] for members in self._members(values, labels))
        return self.usual([self.typed(designs) for designs in stacks])

    def _group(self, values: np.ndarray, members: np.ndarray, numbers: np.ndarray) -> Observed:
        """A stack of runs that the model has accepted, in its types."""
        self._check_shared(values, members, numbers)
        (exact, data), model = self._stack(values, members), self.model
        designs = self.typed(exact)
        try:
            like = model.data_template(model.prior.template(), trees.take(designs, 0))
            if trees.describe(like) != trees.describe(trees.take(data, 0)):
                raise ValueError(f"It returns {trees.describe(like)}.")
        except (ValueError, TypeError) as error:
            whole = [i for i, x in enumerate(self.columns.design) if x.dtype.kind != "f"]
            rows = numbers[members[(values[members][..., whole] % 1).any(axis=(1, 2)).argmax()]]
            remedy = "Give it every row, or write it for any number of them. "
            raise ValueError(
                f"The model cannot take the run in row{'s' * (len(rows) > 1)} "
                f"{', '.join(map(str, np.sort(rows)))}. {remedy * (len(rows) != self.size)}{error}"
            ) from None
        likes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((len(members), *x.shape), x.dtype), like
        )
        (checked,) = conforming(model._replace(blank_unread=None), Observed(data, exact), likes)
        return Observed(checked.data, designs)

    def done(
        self, values: np.ndarray, sides: np.ndarray, labels: np.ndarray | None, numbers: np.ndarray
    ) -> Done:
        """`numbers` name the rows."""
        settings, stacks = values[:, : len(self.columns.design)], self._members(values, labels)
        groups = [self._group(values, members, numbers) for members in stacks]

        def like_data(cells: np.ndarray) -> list[PyTree]:
            return [self._stack(np.hstack([settings, cells]), members)[1] for members in stacks]

        # Each cell's place in the sheet goes the same way as its reading, to tell where that went.
        places = like_data(np.arange(sides.size, dtype=float).reshape(sides.shape))
        _, traced = by_unit(self.model, [x._replace(data=own) for x, own in zip(groups, places)])
        flat = np.concatenate([trees.flatten_rows(unit.data).ravel() for unit in traced])
        rows, columns = np.divmod(flat.astype(int), sides.shape[1])
        kinds = np.array([column.names[0] for column in self.columns.data])[columns]
        readings = Readings(
            values=values[rows, settings.shape[1] + columns],
            runs=rows,
            kinds=kinds,
            settings=settings[rows],
            factors=[column.names[0] for column in self.columns.design],
            censoring=sides[rows, columns],
            named=lambda index: f"row {numbers[rows[index]]} ({kinds[index]})",
        )
        unit, units = by_unit(self.model, groups)
        latest = self.usual([group.design for group in groups])
        return Done(
            self.model, groups, like_data(sides), unit, units, readings, latest, self.columns
        )

    def spread(self, settings: np.ndarray, like: PyTree) -> PyTree:
        """A design with the shapes of `like`, all of whose rows have these settings."""
        blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, float), self.columns.likes[0])
        row = trees.unflatten(settings, blank)
        return jax.tree.map(lambda x, to: np.broadcast_to(x, to.shape), row, like)

    def rows(self, designs: PyTree) -> np.ndarray:
        """The settings of these runs, with axes (group, row, column)."""
        if self.is_by_row is None:
            return trees.flatten_rows(designs)[:, None]
        if self.is_of_subjects:
            assert self.problem.model.subjects is not None
            cohorts = map(self.problem.model.subjects.subject_rows, trees.rows_of(designs))
            designs = jax.tree.map(as_written, trees.concatenate(list(cohorts)))

        def by_row(leaf: np.ndarray, is_own: bool) -> np.ndarray:
            leaf = np.reshape(leaf, (len(leaf), self.size if is_own else 1, -1))
            return np.broadcast_to(leaf, (len(leaf), self.size, leaf.shape[2]))

        leaves = jax.tree.leaves(jax.tree.map(by_row, designs, self.is_by_row))
        return np.concatenate(leaves, axis=2, dtype=float)
