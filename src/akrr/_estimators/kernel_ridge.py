"""Standard kernel ridge regression, with scikit-learn's arguments."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import scipy.linalg
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin
from sklearn.metrics.pairwise import kernel_metrics
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from akrr._base import EPSILON, Array, check_numbers, check_option, is_option, warn
from akrr._core.basis import Centres, Waves
from akrr._core.draws import seed_from
from akrr._core.model import Model
from akrr._estimators import data, inputs
from akrr._estimators.base import all_or_nothing
from akrr._estimators.pairwise import Pairwise
from akrr._estimators.ridge import AdaptiveKernelRidge
from akrr._estimators.scoring import PairedScoreMixin
from akrr._machine import blas, memory, progress
from akrr._tables.containers import column_labels
from akrr._tables.labels import Labels, in_column_order, require_column_order, require_rows_in_one_order
from akrr._tables.numeric import dense
from akrr.backends import Exact, Fourier
from akrr.kernels import Kernel
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

_LEAST_PIVOT = 100 * EPSILON  # relative to the diagonal. A smaller Cholesky pivot has fewer than two true digits


class KernelRidge(MultiOutputMixin, PairedScoreMixin, BaseEstimator):
    """Kernel ridge regression as in scikit-learn: no intercept, no linear part, and the same arguments.

    It minimises ``sum_i w_i (y_i - g(x_i))^2 + alpha ||g||^2``, where w holds the sample weights, g is the fitted
    function and ``||g||`` is the norm that the kernel defines. X holds numbers, and may be sparse.

    Parameters
    ----------
    alpha : float or array of shape (n_targets,)
        The strength of the penalty, for all targets or for each. It is 0 or more, and a larger value gives a smoother
        fit. 0 needs the default backend and solver.
    kernel : str, callable or Kernel
        The kernel: a name that scikit-learn's ``pairwise_kernels`` knows, "precomputed", a function of two single rows,
        or an object from `akrr.kernels` with numbers for its parameters.
    gamma, degree, coef0, kernel_params
        The parameters of the kernel, as in scikit-learn. ``kernel_params`` is passed only to a callable kernel.
    backend, n_components, random_state, verbose
        As in `AdaptiveKernelRidge`. The default backend is "exact", which solves the same problem as scikit-learn. The
        others approximate it with ``n_components`` functions, which is faster on many rows.
    solver : "auto", "direct" or "iterative"
        How the equations are solved: by factorising a matrix, or by repeated passes over the rows. On the exact backend
        "auto" is "direct". "iterative" stores no n_samples x n_samples matrix. It stops once its distance from the true
        solution is within 2% of the out-of-sample error.

    Attributes
    ----------
    X_fit_, dual_coef_
        The training rows and their coefficients, so that the prediction is ``K(X, X_fit_) @ dual_coef_`` for the kernel
        K. With another backend or solver than the default, ``X_fit_`` has only the rows that the fitted function uses,
        unless the kernel is precomputed. On the Fourier backend it is None.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if they have any, as in scikit-learn.

    Examples
    --------
    >>> KernelRidge(alpha=1e-6, kernel="poly", degree=2).fit([[0], [1], [2]], [0, 1, 4]).predict([[3]]).round(2)
    array([9.])
    """

    X_fit_: Any
    dual_coef_: Array
    _waves: Waves | None
    _column_labels: Labels = None

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        backend: Any = "exact",
        n_components: Any = "auto",
        solver: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.backend = backend
        self.n_components = n_components
        self.solver = solver
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = is_option(self.kernel, "precomputed")
        return tags

    def _pairwise(self) -> Pairwise:
        """Check the kernel's arguments, and return them as one object that evaluates the kernel."""
        if not callable(self.kernel):
            check_option("kernel", self.kernel, [*kernel_metrics(), "precomputed"], "a callable")
        if not isinstance(self.kernel_params, dict | None):
            raise ValueError(f"kernel_params must be a dict or None; got {self.kernel_params!r}.")
        if self.gamma is not None:
            check_numbers("gamma", self.gamma, "None or a number >= 0", at_least=0)
        check_numbers("degree", self.degree, "a number >= 0", at_least=0)
        check_numbers("coef0", self.coef0, "a number")
        gamma = None if self.gamma is None else float(self.gamma)
        kernel = (
            self.kernel._matched(self._column_labels, self._column_labels)
            if isinstance(self.kernel, Kernel)
            else self.kernel
        )
        return Pairwise(kernel, gamma, self.degree, self.coef0, self.kernel_params)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. With ``kernel="precomputed"``, X is the kernel between all pairs of the training rows."""
        with all_or_nothing(self), progress.shown(self.verbose):
            inputs.require_nothing_lost(self)
            require_rows_in_one_order({"X": X, "y": y, "sample_weight": sample_weight})
            self._column_labels = column_labels(X)
            self._target_labels = column_labels(y)
            kernel = self._pairwise()
            solver = check_option("solver", self.solver, ["auto", "direct", "iterative"])
            X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), multi_output=True, y_numeric=True)
            targets = dense(y).reshape(X.shape[0], -1)
            w = data.weights_in_memory(sample_weight, X.shape[0])
            w = np.ones(len(targets)) if w is None else dense(w)
            if not w.any():
                raise ValueError("Every sample weight is zero, so there is nothing to fit. Give some a positive one.")
            if kernel.is_precomputed and X.shape[0] != X.shape[1]:
                raise ValueError(f"A precomputed kernel must be a square matrix in fit; got shape {X.shape}.")
            expected = "a number >= 0, or one for each target"
            alphas = in_column_order("alpha", self.alpha, self._target_labels)
            alphas = check_numbers("alpha", alphas, expected, dimensions=(0, 1), at_least=0)
            if alphas.size not in (1, targets.shape[1]):
                raise ValueError(f"alpha must be {expected}; got {alphas.size} for {targets.shape[1]} targets.")

            if isinstance(kernel.kernel, Kernel):
                _check_against_rows(kernel.kernel, X)

            alphas = np.resize(alphas, targets.shape[1])
            self.X_fit_ = X
            self._waves = None
            if (is_option(self.backend, "exact") or isinstance(self.backend, Exact)) and solver != "iterative":
                coefficients = _solve_directly(kernel, X, targets, w, alphas)
            else:
                coefficients = self._solve_at_scale(kernel, X, targets, w, alphas)
            self.dual_coef_ = coefficients[:, 0] if y.ndim == 1 else coefficients
        return self

    def _solve_at_scale(self, kernel: Pairwise, X: Any, y: Array, w: Array, alphas: Array) -> Array:
        """Return the dual coefficients, as fitted by `AdaptiveKernelRidge` with no linear part.

        It also stores what they multiply: the rows in ``X_fit_``, or the Fourier backend's waves.
        """
        if not alphas.all():
            raise ValueError('alpha=0 needs backend="exact" and solver="direct". Otherwise give a small positive one.')
        is_fourier = is_option(self.backend, "fourier") or isinstance(self.backend, Fourier)
        bound = kernel.own(X.shape[1])
        keeps_type = bound is None and callable(kernel.kernel) and X.dtype != np.float64
        by_number = not is_fourier and (kernel.is_precomputed or sparse.issparse(X) or keeps_type)
        function: Any = kernel.block if bound is None else bound.describe()
        rows = X
        if by_number:  # those rows cannot be handed over in dense float64 blocks, so their numbers stand for them
            rows = np.arange(len(y))[:, None]
            function = _ByNumber(kernel, X.tocsr() if sparse.issparse(X) else X)
        options = {name: getattr(self, name) for name in ("backend", "n_components", "solver", "verbose")}
        options |= {"linear_penalty": np.inf, "fit_intercept": False, "random_state": seed_from(self.random_state)}
        distinct_alphas, groups = np.unique(alphas, return_inverse=True)
        models = [
            AdaptiveKernelRidge(function, penalty=alpha / w.sum(), **options).fit(rows, y[:, groups == k], w)._fit.model
            for k, alpha in enumerate(distinct_alphas)
        ]
        model = Model.side_by_side(models)  # one seed gives them all one basis
        basis = model.basis
        coefficients = model.coefficients[:, np.argsort(np.argsort(groups, kind="stable"))]
        if not isinstance(basis, Centres):
            assert isinstance(basis, Waves)
            self.X_fit_ = None
            self._waves = basis
            return coefficients
        if not by_number:
            self.X_fit_ = basis.points
            return coefficients
        numbers = basis.points[:, 0].astype(np.intp)
        if not kernel.is_precomputed:
            self.X_fit_ = X[numbers]
            return coefficients
        of_all_rows = np.zeros(y.shape)
        np.add.at(of_all_rows, numbers, coefficients)
        return of_all_rows

    def predict(self, X: Any) -> Array:
        """Predict y for the rows of X.

        With ``kernel="precomputed"``, X is the kernel between the new rows and the training rows.
        """
        check_is_fitted(self)
        labels = column_labels(X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
        require_column_order(labels, self._column_labels, "X")
        coefficients = self.dual_coef_.reshape(len(self.dual_coef_), -1)
        if self._waves is None:
            predicted = self._pairwise().matvec(X, self.X_fit_, coefficients)
        else:
            columns = X.shape[1]
            targets = coefficients.shape[1]
            model = Model(np.zeros(columns), np.zeros(targets), np.zeros((columns, targets)), self._waves, coefficients)
            predicted = model.predict_in_blocks(X.tocsr() if sparse.issparse(X) else X)
        return predicted[:, 0] if self.dual_coef_.ndim == 1 else predicted


class _ByNumber:
    """A kernel between the training rows, which are given by their numbers."""

    def __init__(self, kernel: Pairwise, X: Any) -> None:
        self._kernel = kernel
        self._X = X

    def __call__(self, first: Array, second: Array) -> Array:
        i, j = (np.rint(numbers[:, 0]).astype(np.intp) for numbers in (first, second))
        return (
            dense(self._X[np.ix_(i, j)]) if self._kernel.is_precomputed else self._kernel.block(self._X[i], self._X[j])
        )

    def __repr__(self) -> str:
        return repr(self._kernel.kernel)


def _check_against_rows(kernel: Kernel, X: Any) -> None:
    """Raise if the kernel does not allow the range of the values in X.

    Elsewhere in this estimator the kernel is bound without the rows, so it could not refuse them there.
    """
    ends = np.vstack([dense(X.min(axis=0)), dense(X.max(axis=0))])
    bind(kernel, TrainingSample(ends, np.ones(2), np.ptp(ends, axis=0)))


def _solve_directly(kernel: Pairwise, X: Any, y: Array, w: Array, alphas: Array) -> Array:
    """Return the exact dual coefficients, by one Cholesky factorisation in place for each distinct alpha.

    Where the factorisation fails, it warns and uses least squares.
    """
    n = len(y)
    root = np.sqrt(w)[:, None]
    distinct_alphas = np.unique(alphas)
    remedy = 'Use solver="iterative", which stores no n x n matrix; or backend="nystrom".'
    memory.require(8 * n * n * min(len(distinct_alphas), 2), f"An exact fit of {n:,} rows", remedy)
    gram = kernel.lower_triangle(X) if len(distinct_alphas) > 1 else None
    coefficients = np.empty(y.shape)

    def system(alpha: float) -> Array:
        matrix = kernel.lower_triangle(X) if gram is None else gram.copy()
        if (w != 1).any():
            matrix *= root
            matrix *= root.T
        matrix.flat[:: n + 1] += alpha
        return matrix

    for alpha in distinct_alphas:
        targets = y[:, alphas == alpha] * root
        factor = _factor(system(alpha))
        if factor is not None:
            solved = blas.solve(factor, blas.solve(factor, targets), transposed=True)
        else:
            memory.require(24 * n * n, f"Least squares on {n:,} rows, whose kernel is singular,", "Raise alpha.")
            warn("Singular matrix in solving dual problem. Using least-squares solution instead.")
            matrix = np.tril(system(alpha))
            solved = scipy.linalg.lstsq(matrix + np.tril(matrix, -1).T, targets, overwrite_a=True)[0]
        coefficients[:, alphas == alpha] = solved * root
        factor = None
    return coefficients


def _factor(matrix: Array) -> Array | None:
    """Overwrite the matrix with its Cholesky factor and return that; or return None if it is not positive definite."""
    diagonal = matrix.diagonal().copy()
    if not np.isfinite(diagonal).all():
        raise ValueError("The kernel overflows float64. Rescale X, or lower gamma or degree.")
    try:
        blas.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    if (matrix.diagonal() ** 2 < _LEAST_PIVOT * diagonal).any():
        warn("The fit is ill-conditioned, and may not be accurate. Raise alpha.", scipy.linalg.LinAlgWarning)
    return matrix
