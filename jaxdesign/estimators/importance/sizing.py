"""How large each outcome's inner sample is.

It starts with a few draws of the belief. While the weights are too uneven these grow fourfold,
unless a proposal for each outcome would be cheaper. For a report, the search for their
modes then gets more steps, and at last all their sizes double.
"""

import math
from typing import NamedTuple

from jaxdesign.core.modes import stencil_size

_FIRST_SHARED, _GROWTH = 256, 4
# Each pair is for a search, and for a report.
_MOST_SHARED = (4096, 2**16)
_MOST_JUDGED = (1024, 4096)  # by another criterion than the gain, which is dear for every draw
_GAIN_DEGENERACY, _PROPOSED_DEGENERACY = (0.1, 0.01), (0.2, 0.04)
_MOMENT_DEGENERACY = (0.025, 0.003)  # a few outcomes in the tails have far more, and bias a spread
_FEW = 5  # parameters, among which draws of the belief still find other modes
_MANY = 12  # parameters, beyond which the outcomes first share one curvature
_MOST_CURVED = 64  # parameters; a curvature for each outcome costs their square
MOST_STARTS = 8
_FIRST_STEPS, _MOST_STEPS = 3, 12


def own_block(dimension: int) -> int:
    """Thetas for each outcome in one call of the model, which serves Newton's method too."""
    return min(max(stencil_size(dimension), 8), 32)


class Sizes(NamedTuple):
    num_shared: int  # draws of the belief
    num_own: int = 0  # draws of each outcome's proposal, if it has one
    num_starts: int = 0  # of the search for its modes; 0 to start from the truth
    num_steps: int = 0  # of Newton's method
    shares_curvature: bool = False  # whether the first outcome's serves all

    @property
    def num_scouts(self) -> int:
        """More draws of the belief, among which the starts are chosen."""
        return max(self.num_shared // 2, _FIRST_SHARED) if self.num_starts else 0

    def evaluations(self, dimension: int, num_labelled: int) -> int:
        """Of the likelihood for one outcome, apart from the draws that all share."""
        starts = self.num_starts + num_labelled if self.num_starts else 1
        points = stencil_size(dimension, fits_shape=not self.shares_curvature)
        return starts * points * self.num_steps + self.num_own


class Need(NamedTuple):
    """What the sample is for."""

    is_gain: bool  # or a criterion of moments, which need more draws than a bound does
    is_report: bool = False  # or a search, which needs only differences
    is_emulated: bool = False

    def most_degeneracy(self, sizes: Sizes) -> float:
        """For a gain, this is roughly the nats that its bound then loses."""
        if sizes.num_own:
            # An emulator's value rests on few simulations, whose error would hide a finer bias.
            return _PROPOSED_DEGENERACY[self.is_report and not self.is_emulated]
        return (_GAIN_DEGENERACY if self.is_gain else _MOMENT_DEGENERACY)[self.is_report]

    @property
    def first(self) -> Sizes:
        return Sizes(_FIRST_SHARED if self.is_gain else _GROWTH * _FIRST_SHARED)

    def proposing(self, dimension: int, has_labels: bool = False) -> Sizes:
        is_few, shares_curvature = dimension <= _FEW, dimension > _MANY
        own = 16 if self.is_gain else max(64, 8 * dimension)
        shared = 2 * _FIRST_SHARED if is_few and not self.is_emulated else _FIRST_SHARED
        if self.is_report:
            return Sizes(shared, 4 * own, 2, _FIRST_STEPS, shares_curvature)
        if has_labels and not self.is_gain:
            # A proposal at the truth alone would favour the true label, most where data are sharp.
            return Sizes(shared, own, 1, _FIRST_STEPS, shares_curvature)
        return Sizes(shared, own, 0, _FIRST_STEPS if is_few else 2, shares_curvature)

    def more_shared(self, sizes: Sizes) -> Sizes | None:
        most = _MOST_SHARED[self.is_report]
        return Sizes(_GROWTH * sizes.num_shared) if sizes.num_shared < most else None

    def is_in_reach(self, sizes: Sizes, degeneracy: float, num_proposed: int) -> bool:
        """Whether enough draws of the belief are fewer than the thetas that proposals take."""
        # The truth's share falls more slowly than the number of draws rises, once it is large.
        factor = degeneracy / self.most_degeneracy(sizes) * (1 + 8 * degeneracy)
        needed = sizes.num_shared * _GROWTH ** math.ceil(math.log(factor, _GROWTH))
        if self.is_gain:
            return needed <= min(num_proposed, _MOST_SHARED[self.is_report])
        return needed <= _MOST_JUDGED[self.is_report]

    def more_proposed(self, sizes: Sizes, dimension: int) -> Sizes | None:
        if sizes.shares_curvature and dimension <= _MOST_CURVED:
            return sizes._replace(shares_curvature=False)
        if not 0 < sizes.num_starts < MOST_STARTS:
            return None
        if sizes.num_steps == _FIRST_STEPS:
            return sizes._replace(num_steps=2 * _FIRST_STEPS)
        shared, own, starts = (2 * size for size in sizes[:3])
        return Sizes(shared, own, starts, _MOST_STEPS, sizes.shares_curvature)
