"""All that a fit leaves behind, as one frozen record. The public attributes are read from it, and a file holds it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._core.model import Model, Posterior
from akrr._core.predictor import Predictor
from akrr._estimators.warm_start import Lineage
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.allowances import Allowance
from akrr._intervals.conformal import Calibration
from akrr._losses.base import Loss
from akrr._losses.links import IDENTITY, Link
from akrr._losses.squared_error import SquaredError
from akrr._losses.transforms import Transform
from akrr._reading.profile import Profile
from akrr._tables.classes import Classes
from akrr._tables.encoder import TableEncoder
from akrr._tables.extent import DONORS, Extent
from akrr._tables.labels import Labels
from akrr._tables.new_rows import NewRows
from akrr.backends import Backend
from akrr.kernels import Kernel
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

Shapes = Iterator[tuple[Any, tuple[int, ...]]]
"""Arrays, each with the shape that it must have."""


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """The posterior and the standard deviations that a fit with ``error_bars=True`` keeps."""

    posterior: Posterior
    unit: Array
    """The factor on the posterior's deviations for each target: the noise's deviation over sqrt(observations)."""
    noise_std: Any
    coef_std: Array
    """The standard deviations of the slopes. This and ``noise_std`` are shaped like the public attributes."""

    def shapes(self, features: int, targets: int) -> Shapes:
        posterior = self.posterior
        if not isinstance(posterior, Posterior) or not posterior.penalty > 0:
            raise ValueError("its error bars are not a posterior")
        terms = len(posterior.offset)
        yield self.unit, (targets,)
        yield posterior.centre, (features,)
        yield posterior.offset, (terms,)
        yield posterior.slopes, (features, terms)
        if (unseen := posterior.unseen) is not None:
            yield unseen.deviations, (features,)
            yield unseen.seen, (features, unseen.seen.shape[1])
            yield unseen.free, (features, len(unseen.overlap))
            yield unseen.overlap, (len(unseen.overlap), features)
        if posterior.centres is not None:
            size = posterior.centres._size
            yield posterior.factor, (size, size)
            yield posterior.trend, (size, terms)
            if posterior.inner is not None:
                yield posterior.inner, (size, size)


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The part of a fit that only a search has: its choices, its validation scores and its prediction bands."""

    linear_penalty: Array
    l1_penalty: Any
    best_score: float
    target_losses: Array | None
    """The validation's mean loss for each target. A file before version 3 has only their mean."""
    baseline_losses: Array
    """The mean losses of simpler models, with a column for each target. The first row is for the best constant, and the
    second for the linear model, as far as those were scored."""
    is_free: bool
    """Whether the kernel, mu and any transform were all left to the search, with no lasso and no error bars."""
    copies: int
    """About how many training rows only repeat another."""
    cv_results: dict[str, Any]
    lineage: Lineage | None
    """The record that a warm start needs. It is None after a shortened search, and in a file before version 3."""
    shortened_from: int | None
    """The number of rows given, if the time limit shortened the search, which may have used fewer. Otherwise None."""
    calibration: Calibration | None = None
    """The calibration of the band with one width. It is None for a classifier, which has no bands."""
    band: AdaptiveBand | None = None
    allowances: list[Allowance] = field(default_factory=list)
    """What the bands add for later dates and unseen levels. A file before version 3 has none."""

    def shapes(self, targets: int) -> Shapes:
        if self.target_losses is not None:
            yield self.target_losses, (targets,)
        yield self.baseline_losses, (len(self.baseline_losses), targets)
        if self.band is None or self.calibration is None:
            return
        for allowance in self.allowances:
            yield allowance.scales, (targets,)
            yield allowance.powers, (targets,)
        calibrations = [(self.calibration, targets), (self.band.calibration, targets)]
        for fifths in self.band.fifths:
            yield fifths.edges, (len(fifths.calibrations) - 1,)
            yield fifths.zero_shares, (len(fifths.calibrations),)
            calibrations += [(calibration, 1) for calibration in fifths.calibrations]
        for calibration, width in calibrations:
            yield calibration.sizes, (len(calibration.sizes), width)
            yield calibration.ranks, (len(calibration.sizes), width)


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted state of an estimator with a linear part and a kernel part."""

    model: Model
    encoder: TableEncoder
    extent: Extent | None
    """The ranges of the training columns, with stand-in values for gaps. It is None in a file before version 3."""
    profile: Profile | None
    """The importance and the missing share of each column. It is None in a file of version 1."""
    is_flat: bool
    """Whether y had one dimension; or, for a classifier, two classes."""
    target_labels: Labels
    penalty: float
    kernel: Kernel
    backend: Backend | None
    """The backend that was used. It is None after loading if that was the user's own, which a file does not hold."""
    n_components: int
    solver: str
    n_iter: int
    loss: Loss = field(default_factory=SquaredError)
    transform: Transform | None = None
    mean_raw: Array | None = None
    """The mean raw prediction over the training rows. It is set only under a link or a transform."""
    classes: Classes | None = None
    background: Array | None = None
    """Some training rows as they were read, against which predictions are explained. Only a search keeps them."""
    error_bars: ErrorBars | None = None
    search: SearchResult | None = None

    @property
    def link(self) -> Link:
        """The link that turns raw predictions into those that a user reads. A classifier's is the identity."""
        return IDENTITY if self.classes is not None else self.transform or self.loss.link

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.model, self.link, self.mean_raw)

    @property
    def hides_its_slopes(self) -> bool:
        """Whether the slopes are withheld from the user, as they are after a free search.

        There they mean nothing by themselves, and would be mistaken for importances.
        """
        return self.search is not None and self.search.is_free

    @property
    def new_rows(self) -> NewRows:
        return NewRows(self.encoder, self.extent)

    def shaped(self, columns: Any) -> Any:
        """Drop the axis of the targets from an array with a column for each, if y had no such axis."""
        return columns[:, 0] if self.is_flat else columns

    def per_target(self, values: Array) -> Any:
        """Return an array with one value for each target as it is, or as a float if y had one dimension."""
        return float(values[0]) if self.is_flat else values

    def check(self) -> None:
        """Raise unless the parts of the fit belong together.

        The compiled loops and BLAS trust the shapes that they are given, so a loaded fit must pass this first.
        """
        model = self.model
        encoder = self.encoder
        if not isinstance(model, Model) or not isinstance(encoder, TableEncoder):
            raise ValueError("it holds no model")
        if not isinstance(self.loss, Loss) or not isinstance(self.transform, Transform | None):
            raise ValueError("its loss or its transform is of no known kind")
        _check_encoder(encoder, self.extent)
        features = encoder._layout.size
        targets = 1 if self.is_flat else len(model.offset)
        for array, shape in self._shapes(features, targets):
            if array.shape != shape or array.dtype != np.float64 or not np.isfinite(array).all():
                raise ValueError(f"an array of shape {array.shape} should be finite float64 of shape {shape}")
        for basis in self.bases():
            basis._check_columns(features)
        bind(self.kernel, TrainingSample.blank(features))
        if self.background is not None and (
            self.background.shape[1:] != (encoder.n_columns,) or not self.background.size
        ):
            raise ValueError("its background rows do not match its columns")
        if self.classes is not None and self.classes.n_targets != targets:
            raise ValueError("its classes do not match its model")
        if self.search is not None and self.classes is None:
            if self.search.band is None or self.search.calibration is None:
                raise ValueError("its search has no band")
            reaches = self.search.band.reaches(model.centre[None], model.offset[None])
            if reaches.shape != (2, 1, targets) or not np.isfinite(reaches).all():
                raise ValueError("its adaptive band does not match its model")

    def _shapes(self, features: int, targets: int) -> Shapes:
        """Yield each array of the fit with the shape that it must have."""
        model = self.model
        yield model.centre, (features,)
        yield model.offset, (targets,)
        yield model.slopes, (features, targets)
        yield model.coefficients, (model.basis._size, targets)
        if not self.link.is_identity:
            yield self.mean_raw, (targets,)
        if self.transform is not None:
            yield from ((array, (targets,)) for array in vars(self.transform).values())
        if self.extent is not None:
            yield self.extent.ends, (2, self.encoder.n_columns)
            yield self.extent.donors, (DONORS, self.encoder.n_columns)
        if self.profile is not None:
            yield self.profile.missing, (self.encoder.n_columns,)
            yield self.profile.importances, (self.encoder.n_columns,)
        if self.error_bars is not None:
            yield from self.error_bars.shapes(features, targets)
        if self.search is not None:
            yield from self.search.shapes(targets)

    def bases(self) -> list[Basis]:
        """Return the model's basis, and any bases that its error bars and its band have."""
        of_bars = None if self.error_bars is None else self.error_bars.posterior.centres
        of_band = None if self.search is None or self.search.band is None else self.search.band.landmarks
        return [basis for basis in (self.model.basis, of_bars, of_band) if basis is not None]


def _check_encoder(encoder: TableEncoder, extent: Extent | None) -> None:
    columns = encoder.n_columns
    shapes = [(encoder.fill, (columns,)), (encoder.bounds, (2, columns))]
    if extent is not None:
        shapes += [(extent.supported, (2, columns)), (extent.plausible, (2, columns))]
    if any(array is not None and array.shape != shape for array, shape in shapes):
        raise ValueError(f"its encoder does not have the shape of {columns} columns")
    if len(encoder.names or range(columns)) != columns:
        raise ValueError("its feature names do not match its columns")
    if not np.isfinite(encoder._expand(np.full((1, columns), 0.0 if encoder.fill is None else np.nan))).all():
        raise ValueError("its encoder gives features that are not finite")
