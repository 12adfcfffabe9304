"""Taking the levels of categories out exactly, as the within estimator of a panel does.

A learner shrinks the level of a firm that has a few rows, in y and in the treatment alike. What it leaves of both is a
confounder, and no number of firms makes that go away. So each level gets a free constant. The constants come out of
the targets before the learners see them, which makes the estimate the same whatever they are; and out of the residuals
afterwards, which cancels whatever the learners made of the levels even so.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeCV

from akrr._base import TINY, Array
from akrr._effects.factors import Factor
from akrr._machine import threads
from akrr._statistics import Summary

_TOLERANCE = 1e-13  # of the least squares on the levels. One category needs one step, and each further one a few dozen
_CURVE_ROWS = 20_000  # about so many are enough to learn the rough curve from
_PENALTIES = np.geomspace(1e-7, 1, 15)  # of the rough curve, for each row
_KNOTS = 7  # of the rough curve, in each column
_LANDMARKS = 60  # of the rough curve's smooth part in all the columns together
_MOST_CURVED = 30  # columns, beyond which none gets knots. The time grows as the square of the number of functions
_MOST_STRAIGHT = 500  # columns that the rough curve reads at all, for the same reason


class Levels:
    """The levels of some ``factors``, on rows with weights ``w`` that make so many ``observations``.

    Attributes
    ----------
    factors
        The factors that are taken out, with the most levels first. One is left to the learner alone if an earlier one
        tells its level, or if it would use up over half of the degrees of freedom that the earlier ones leave.
    """

    def __init__(self, factors: Sequence[Factor], w: Array, observations: int) -> None:
        self.factors = list[Factor]()
        self._observations = observations
        self._root = np.sqrt(w)[:, None]
        for factor in sorted(factors, key=lambda factor: -factor.size):
            is_known = factor.size == 1 or any(earlier.identifies(factor.codes) for earlier in self.factors)
            has_room = not self.factors or 2 * factor.size <= self.freedom_left
            if has_room and not is_known:
                self.factors.append(factor)
        if self.factors:
            rows = np.arange(len(w))
            design = sparse.hstack([sparse.csr_array((np.sqrt(w), (rows, kept.codes))) for kept in self.factors])
            self._lengths = np.sqrt((design**2).sum(axis=0))
            self._design = sparse.csr_array(design / self._lengths)

    @property
    def freedom_left(self) -> int:
        """About how many degrees of freedom the levels leave."""
        return self._observations - _free_constants(self.factors)

    def constants(self, values: Array) -> list[Array]:
        """Fit each column, about its mean, to the levels by weighted least squares. Return each factor's constants."""
        if not self.factors:
            return []
        w = self._root[:, 0] ** 2
        weighted = (values - np.average(values, axis=0, weights=w)) * self._root
        sizes = abs(weighted).max(axis=0) + TINY
        options = {"atol": _TOLERANCE, "btol": _TOLERANCE, "maxiter": 10 * len(self._lengths)}
        solved = np.transpose([lsmr(self._design, column, **options)[0] for column in (weighted / sizes).T])
        ends = np.cumsum([factor.size for factor in self.factors])
        return np.split(solved * sizes / self._lengths[:, None], ends[:-1])

    def in_each_row(self, constants: Sequence[Array]) -> Array | float:
        """The sum of the constants of each row's levels."""
        return sum(
            (by_level[factor.codes] for factor, by_level in zip(self.factors, constants, strict=True)), start=0.0
        )

    def removed_from(self, values: Array) -> Array:
        """Return the residuals of each column after weighted least squares on the levels."""
        if not self.factors:
            return values
        centred = values - np.average(values, axis=0, weights=self._root[:, 0] ** 2)
        return centred - self.in_each_row(self.constants(values))

    def constants_beside(self, numbers: Array, targets: Array) -> list[Array]:
        """Return the targets' `constants`, net of a rough curve of the ``numbers`` that is learned within the levels.

        Otherwise each constant would hold its own rows' share of that curve, which the learner could not tell from the
        rest.
        """
        if not self.factors or not numbers.shape[1]:
            return self.constants(targets)
        numbers = numbers[:, :_MOST_STRAIGHT]
        w = self._root[:, 0] ** 2
        first = self.factors[0].codes
        rows = np.flatnonzero(first % math.ceil(len(w) / _CURVE_ROWS) == 0)[: 2 * _CURVE_ROWS]  # whole levels
        levels = Levels([factor.at(rows) for factor in self.factors], w[rows], self._observations)
        curves = _Curves(numbers[rows])
        within = levels.removed_from(targets[rows])
        sizes = abs(within).max(axis=0) + TINY
        ridge = RidgeCV(_PENALTIES * len(rows), fit_intercept=False, alpha_per_target=True)
        ridge.fit(levels.removed_from(curves(numbers[rows])), within / sizes, w[rows] / w[rows].mean())
        curve = np.vstack([ridge.predict(curves(numbers[span])) for span in threads.spans(len(w), _CURVE_ROWS)])
        return self.constants(targets - curve * sizes)

    def variance_factor(self, groups: Array | None) -> float:
        """Return the factor by which residuals understate the noise's variance once the levels are taken out.

        A factor whose levels each lie within one of the ``groups`` does not count.
        """
        costly = [factor for factor in self.factors if groups is None or not factor.identifies(groups)]
        return self._observations / max(self._observations - _free_constants(costly), 1)


class _Curves:
    """Functions of rows like these: each column, its bends at a few quantiles, and smooth bumps in all together."""

    def __init__(self, numbers: Array) -> None:
        summary = Summary.of(numbers, np.ones(len(numbers)))
        self._centre = summary.mean
        self._scale = np.where(summary.varies, summary.deviation, np.inf)
        standard = (numbers - self._centre) / self._scale
        self._bumps = Nystroem(n_components=min(_LANDMARKS, len(numbers)), random_state=0).fit(standard)
        shares = np.arange(1, _KNOTS + 1) / (_KNOTS + 1)
        self._knots = list(np.quantile(standard, shares, axis=0)) if standard.shape[1] <= _MOST_CURVED else []

    def __call__(self, numbers: Array) -> Array:
        standard = (numbers - self._centre) / self._scale
        return np.hstack([standard, self._bumps.transform(standard), *(abs(standard - knot) for knot in self._knots)])


def _free_constants(factors: Sequence[Factor]) -> int:
    return sum(factor.size - 1 for factor in factors)
