"""An invertible map that makes a sample nearer to normal (after Marzouk et al. 2016).

Each coordinate is warped, which removes skew. It may then be read from a table of normal scores,
which removes a hard bound. Last, polynomials of the other coordinates are subtracted from it, which
straightens a curved ridge. The map runs in NumPy and in JAX, and is fitted in NumPy.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxdesign.core import trees
from jaxdesign.core.struct import Array, Struct

_SCORES = np.linspace(-4.5, 4.5, 513)  # float32 cannot resolve a bound much more finely
_NORMAL_ENOUGH = 6.0  # Jarque and Bera's statistic, which a normal sample exceeds once in 20
_GRID = 512
_REACH = 3.0  # sds past the last draw, to which a margin without a bound extends
_MOST_SHEARED = 32  # coordinates; the candidate terms grow as their square
_MOST_TERMS = 8  # in one shear
_SHEAR_DRAWS = 2048


class Shear(NamedTuple):
    axis: Array  # 1 at the coordinate that moves
    factors: Array  # for each term, three places in (1, *coordinates)
    coefficients: Array

    def offset(self, points: Array) -> Array:
        return (_terms(points, self.factors) @ self.coefficients)[..., None] * self.axis


def _terms(points: Array, factors: Array) -> Array:
    xp = trees.namespace(points, factors)
    padded = xp.concatenate([xp.ones_like(points[..., :1]), points], axis=-1)
    first, second, third = (padded[..., factors[:, place]] for place in range(3))
    return first * second * third


class Transport(Struct):
    def __init__(
        self,
        warp: Any,
        knots: dict[int, Array] | None = None,
        shears: tuple[Shear, ...] = (),
    ) -> None:
        """`warp` is a `Warp` or a `Scaling`. `knots` has, for some coordinates, the warped value at
        each normal score.
        """
        self.warp, self.knots, self.shears = warp, knots or {}, shears

    def forward(self, values: Array) -> tuple[Array, Array]:
        """The points and the log Jacobian, which is -inf beyond a bound."""
        xp = trees.namespace(values, self.warp)
        points = self.warp.forward(values)
        log_jacobian = -self.warp.log_stretch(points)
        for axis, knots in self.knots.items():
            column = points[..., axis]
            cells = xp.clip(xp.searchsorted(knots, column), 1, len(knots) - 1)
            slopes = (_SCORES[1] - _SCORES[0]) / (knots[cells] - knots[cells - 1])
            is_inside = (column >= knots[0]) & (column <= knots[-1])
            log_jacobian = log_jacobian + xp.where(is_inside, xp.log(slopes), -np.inf)
            points = _with_column(points, axis, xp.interp(column, knots, _SCORES))
        for shear in self.shears:
            points = points - shear.offset(points)
        return points, log_jacobian

    def inverse(self, points: Array) -> Array:
        xp = trees.namespace(points, self.warp)
        for shear in reversed(self.shears):
            points = points + shear.offset(points)
        for axis, knots in self.knots.items():
            points = _with_column(points, axis, xp.interp(points[..., axis], _SCORES, knots))
        return self.warp.inverse(points)


def _with_column(points: Array, axis: int, column: Array) -> Array:
    is_replaced = np.arange(points.shape[-1]) == axis
    return trees.namespace(points, column).where(is_replaced, column[..., None], points)


def _polynomial_density(
    column: np.ndarray, shares: np.ndarray, ends: tuple[float, float], degree: int
) -> tuple[float, np.ndarray]:
    """The mean log density and the chance of each cell, when the log density is a polynomial."""
    cells = (np.arange(_GRID) + 0.5) / _GRID
    basis, seen = (
        np.polynomial.legendre.legvander(2 * x - 1, degree)[:, 1:]
        for x in (cells, (column - ends[0]) / np.ptp(ends))
    )
    wanted, coefficients = shares @ seen, np.zeros(degree)
    for _ in range(30):
        logs = basis @ coefficients
        chances = special.softmax(logs)
        offsets = basis - chances @ basis
        slope = wanted - chances @ basis
        step = np.linalg.solve((offsets.T * chances) @ offsets + 1e-12 * np.eye(degree), slope)
        if step @ slope < 1e-6:
            break
        coefficients = coefficients + step / (1 + (step @ slope) ** 0.5)
    log_fit = wanted @ coefficients - special.logsumexp(basis @ coefficients)
    return log_fit - np.log(np.ptp(ends)), chances


def _fit_knots(column: np.ndarray, shares: np.ndarray, size: float) -> np.ndarray | None:
    """With or without a bound at each end, by Schwarz's criterion; None for a normal margin."""
    offsets = column - shares @ column
    sd = (shares @ offsets**2) ** 0.5
    skew, kurtosis = (shares @ (offsets / sd) ** power for power in (3, 4))
    if size * (skew**2 + (kurtosis - 3) ** 2 / 4) / 6 < _NORMAL_ENOUGH:
        return None
    ordered, penalty = np.sort(column), np.log(size) / (2 * size)
    # A bound lies past the last draw by a few of the gaps between draws.
    lows = (ordered[0] - _REACH * sd, ordered[0] - (ordered[8] - ordered[0]) / 2)
    highs = (ordered[-1] + _REACH * sd, ordered[-1] + (ordered[-1] - ordered[-9]) / 2)
    fits = []
    for low, high, degree in itertools.product((0, 1), (0, 1), (2, 4)):
        ends = lows[low], highs[high]
        log_fit, chances = _polynomial_density(column, shares, ends, degree)
        fits.append((log_fit - penalty * (degree + low + high), ends, chances))
    _, ends, chances = max(fits, key=lambda fit: fit[0])
    totals = np.concatenate([[0], np.cumsum(chances + 1e-12)])
    knots = np.interp(special.ndtr(_SCORES), totals / totals[-1], np.linspace(*ends, _GRID + 1))
    return knots + 1e-4 * _SCORES  # so that no two round to one


def with_margins(
    transport: Transport, values: np.ndarray, shares: np.ndarray, size: float
) -> Transport:
    """`size` is the sample's effective size."""
    fits = (_fit_knots(column, shares, size) for column in transport.warp.forward(values).T)
    return Transport(transport.warp, {i: fit for i, fit in enumerate(fits) if fit is not None})


def _candidates(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every square, product and cube; and their values, weighted for least squares."""
    places = range(1, points.shape[1] + 1)
    factors = [(0, *pair) for pair in itertools.combinations_with_replacement(places, 2)]
    table = np.array([*factors, *((place,) * 3 for place in places)])
    return table, np.sqrt(shares)[:, None] * _terms(points, table)


def _fit_shear(
    points: np.ndarray, shares: np.ndarray, size: float, axis: int, candidates: Any
) -> tuple[float, Shear | None]:
    """The nats that it gains, and the shear. Its terms are chosen one by one."""
    factors, values = candidates
    is_open, squares = (factors != axis + 1).all(axis=1), np.einsum("ij,ij->j", values, values)
    roots = np.sqrt(shares)
    known = roots[:, None] * np.column_stack([np.delete(points, axis, 1), np.ones(len(points))])
    basis = np.linalg.qr(known)[0]
    residuals = roots * points[:, axis] - basis @ (basis.T @ (roots * points[:, axis]))
    first = residuals @ residuals
    chosen: list[Any] = []
    squares = squares - ((basis.T @ values) ** 2).sum(axis=0)
    while len(chosen) < _MOST_TERMS:
        best = np.where(is_open, (residuals @ values) ** 2 / (np.abs(squares) + 1e-9), 0).argmax()
        unit = values[:, best] - basis @ (basis.T @ values[:, best])
        unit = unit / (np.linalg.norm(unit) + 1e-12)
        rest = residuals - unit * (unit @ residuals)
        # A robust error, as the products have heavy tails.
        variance = max(((unit * rest) ** 2).sum(), shares @ rest**2) / min(
            size * (shares @ shares), 1
        )
        if (unit @ residuals) ** 2 <= (2 * np.log(factors.size) + 8) * variance:
            break
        chosen, residuals = [*chosen, best], rest
        basis, squares = np.column_stack([basis, unit]), squares - (unit @ values) ** 2
    if not chosen:
        return 0.0, None
    fitted = np.linalg.lstsq(np.column_stack([values[:, chosen], known]), roots * points[:, axis])
    shear = Shear(np.eye(points.shape[1])[axis], factors[chosen], fitted[0][: len(chosen)])
    return float(np.log(first / (residuals @ residuals + 1e-12)) / 2), shear


def with_shears(
    transport: Transport, values: np.ndarray, shares: np.ndarray, size: float
) -> Transport:
    if not 1 < values.shape[1] <= _MOST_SHEARED:
        return transport
    rows = slice(None, None, -(-len(values) // _SHEAR_DRAWS))
    points, shares = transport.forward(values[rows])[0], shares[rows] / shares[rows].sum()
    candidates, shears = _candidates(points, shares), []
    axes = range(points.shape[1])
    gains = np.array([_fit_shear(points, shares, size, axis, candidates)[0] for axis in axes])
    for axis in np.argsort(-gains)[: (gains > 0).sum()]:
        if (shear := _fit_shear(points, shares, size, axis, candidates)[1]) is not None:
            shears.append(shear)
            points = points - shear.offset(points)
            candidates = _candidates(points, shares)
    return transport._replace(shears=tuple(shears))
