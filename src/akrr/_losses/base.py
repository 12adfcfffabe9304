"""The interface of a loss, and of the stages by which a fit approaches one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from akrr._base import TINY, Array
from akrr._losses.links import IDENTITY, Link
from akrr._statistics import Summary


class Loss(ABC):
    """A convex function of the raw prediction, for each value of y. A subclass writes the first three methods.

    Those work entry by entry, on arrays whose last axis runs over the targets. The gradient and the curvature are
    halved, so that squared error has a curvature of 1, and a Newton step is a least-squares fit.
    """

    name: ClassVar[str]
    """The name of the loss, as it stands in a sentence."""
    constant_in_words: ClassVar[str] = "the mean"
    """What a summary calls the `best_constant`."""
    link: ClassVar[Link] = IDENTITY
    curvature_bound: ClassVar[float | None] = None
    """A bound on the curvature that is near enough to stand in for it. A fit then keeps its first factorisation."""
    is_quadratic: ClassVar[bool] = False
    """Whether it is squared error, so that one step is exact and the fit is linear in y."""
    clips_residuals: ClassVar[bool] = False
    """Whether its gradient is minus the residual, clipped. It then discounts outliers, and the search must too."""
    offset: ClassVar[float] = 0.0
    """How far above y the loss is least. It is 0 unless the loss `clips_residuals`."""
    may_have_no_minimum: ClassVar[bool] = False
    """Whether an unpenalised slope can lower it for ever, as that of a level whose counts are all 0 does."""
    needs_a_pilot: ClassVar[bool] = False
    """Whether a kernel has to be learned from its `surrogate`, and not from y."""
    implies_noise: ClassVar[bool] = False
    """Whether y is never exact under it. A whole weight on a cell of a small table is then its exposure."""
    has_rare_errors: bool = False
    """Whether its noise comes as rare, large errors, as with labels and low counts. Many patches of rows show none."""
    couples_targets: ClassVar[bool] = False
    """Whether each target's term depends on the others' predictions. Its `curvature` then bounds that of the row."""
    remedy: ClassVar[str] = "Raise the penalties."
    """What a user can do about a fit that does not converge."""

    @abstractmethod
    def value(self, y: Array, raw: Array) -> Array:
        """The deviance, which is 0 for a perfect prediction."""

    @abstractmethod
    def gradient(self, y: Any, raw: Array) -> Array:
        """Half the derivative of the value in the raw prediction."""

    @abstractmethod
    def curvature(self, y: Any, raw: Array) -> Array:
        """Half the second derivative of the value in the raw prediction."""

    def score(self, y: Array, raw: Array) -> Array:
        """What validation reports of each row. Its mean is scikit-learn's metric for this loss."""
        return self.value(y, raw)

    def in_words(self, spell: Callable[[Array], str]) -> str:
        """Describe the loss and any parameter of it, for a summary. ``spell`` puts some numbers in words."""
        return self.name

    @property
    def measure(self) -> str:
        """The mean of the `score`, in words."""
        return f"mean {self.name} loss"

    def check(self, targets: Summary) -> None:  # noqa: B027
        """Raise unless this loss allows such targets."""

    def check_fit(self, y: Array, predict: Callable[[], Array]) -> None:  # noqa: B027
        """Raise if a fit is of no use. y is a sample of the targets, and ``predict`` gives its raw predictions."""

    def strata(self, y: Array) -> Array | None:
        """The number of each row's class, if y has classes. Each fold then gets its share of each."""
        return None

    def best_constant(self, y: Array, w: Array) -> Array:
        """The raw prediction of least loss, for each target. For the deviance of a mean it is that of the mean."""
        return self.link.to_raw(np.average(y, axis=0, weights=w))

    def normalised(self, targets: Summary) -> tuple[Loss, float]:
        """Return the loss divided by its typical curvature for such targets, and that curvature.

        Solvers expect a curvature of about 1.
        """
        return self, 1.0

    # These concern only a loss that `needs_a_pilot`: a rough first fit, whose predictions they are given as ``raw``.

    @property
    def pilot_loss(self) -> Loss:
        """The loss under which the pilot is fitted."""
        return self

    def adapted(self, y: Array, raw: Array, w: Array) -> Loss:
        """Return the same loss, with any parameter that it takes from the pilot's residuals."""
        return self

    def surrogate(self, y: Array, raw: Array, w: Array) -> tuple[Array, Array]:
        """Return targets and row precisions for which least squares gives about the fit that this loss gives for y.

        By default they are those of Fisher's scoring, whose precisions do not depend on the noise in y.
        """
        precisions = np.maximum(self.curvature(self.link.to_mean(raw), raw), TINY)
        return raw - self.gradient(y, raw) / precisions, precisions[:, 0]

    # The rest concerns only a loss with a scale of its own, such as a threshold.

    @property
    def scale(self) -> Array | None:
        """The loss's scale for each target, in the target's units, or None if it has no scale.

        While the loss `is_automatic`, this is the least scale that it may take.
        """
        return None

    @property
    def is_automatic(self) -> bool:
        """Whether a fit finds the scale from its residuals."""
        return False

    def with_scale(self, scale: Array) -> Loss:
        """The same loss with this scale, fixed."""
        return self

    def stages(self, columns: int) -> Stages:
        """Return the stages by which a fit reaches this loss.

        ``columns`` is the number of columns of predictions: one for each target under each penalty.
        """
        return Stages(self, columns)


class Stages:
    """A sequence of losses that leads to the one that is wanted, each near enough to the last to start from its fit.

    Each column goes through them at its own pace. By default there is only one.

    Attributes
    ----------
    loss
        The loss of the present stage, with any scale given for each column.
    is_last
        Which columns have reached their last stage.
    """

    def __init__(self, loss: Loss, columns: int) -> None:
        self.loss = loss
        self.is_last = np.ones(columns, bool)

    def tally(self, y: Any, raw: Array, residual_shares: Array | float, shares: Array) -> Any:
        """Summarise a block of rows for `evidence`. The tallies of several blocks can be added.

        ``shares`` has each row's share of the total weight.

        The residuals at the raw predictions are ``residual_shares`` of the out-of-sample ones.
        """
        return 0

    def evidence(self, tally: Any) -> Array:
        """Condense the tally of all the rows to the few numbers for each column that `advance` needs."""
        return np.empty((0, len(self.is_last)))

    def advance(self, evidence: Array) -> None:
        """Move each column on to its next loss, given the ``evidence`` of its fit under the present one."""
