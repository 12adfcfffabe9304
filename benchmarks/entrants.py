"""akrr and its peers, set up to solve the same problem.

Each takes the number of rows, the size of the basis and a seed, and returns an object with fit and predict.
"""

import numpy as np
from harness.measuring import sized
from scipy.interpolate import RBFInterpolator
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from suite.work import GAMMA, LENGTH_SCALE, PENALTY, estimator

from akrr import AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian

ALPHAS = np.geomspace(1e-4, 100, sized(40, 2))


def _features(kind, dtype):
    def build(n, m, seed):
        cast = FunctionTransformer(lambda X: X.astype(dtype, copy=False))
        return make_pipeline(
            cast, kind(gamma=GAMMA, n_components=m, random_state=seed), Ridge(n * PENALTY, copy_X=False)
        )

    return build


class Interpolator:
    """SciPy's thin wrapper of the same joint problem: a kernel part plus a polynomial of degree 1."""

    def fit(self, X, y):
        options = {"kernel": "gaussian", "epsilon": np.sqrt(GAMMA), "degree": 1, "smoothing": len(y) * PENALTY}
        self.predict = RBFInterpolator(X, y, **options)
        return self


class XGPR:
    def __init__(self, mode, m, seed):
        import xGPR

        self.library, self.mode = xGPR, mode
        self.model = xGPR.xGPRegression(num_rffs=m, kernel_choice="RBF", verbose=False, random_seed=seed)

    def fit(self, X, y):
        self.level = y.mean()
        data = self.library.build_regression_dataset(X, y - self.level, normalize_y=False)
        ridge = len(y) * PENALTY / (2 if self.mode == "exact" else 1)  # that mode applies it twice
        self.model.set_hyperparams(np.log([np.sqrt(ridge), 1 / LENGTH_SCALE]), data)
        self.model.fit(data, mode=self.mode, suppress_var=True)
        return self

    def predict(self, X):
        return self.model.predict(X) + self.level


def _himalaya(n, *_):
    from himalaya.kernel_ridge import KernelRidge

    return KernelRidge(n * PENALTY, kernel="rbf", kernel_params={"gamma": GAMMA}, warn=False)


def _himalaya_search(*_):
    from himalaya.kernel_ridge import KernelRidgeCV

    return KernelRidgeCV(ALPHAS, kernel="rbf", kernel_params={"gamma": GAMMA}, cv=5, warn=False)


def _our_search(n, *_):
    mus = [0, *np.logspace(-6, 1, 8), np.inf]
    return AdaptiveKernelRidgeCV(Gaussian(LENGTH_SCALE), penalties=ALPHAS / n, linear_penalties=mus)


EXACT = {
    "akrr exact": lambda *_: estimator("exact"),
    "akrr search": _our_search,
    "KernelRidge": lambda n, *_: KernelRidge(n * PENALTY, kernel="rbf", gamma=GAMMA),
    "GridSearchCV(KernelRidge)": lambda *_: GridSearchCV(KernelRidge(kernel="rbf", gamma=GAMMA), {"alpha": ALPHAS}),
    "RBFInterpolator": lambda *_: Interpolator(),
    "himalaya KernelRidge": _himalaya,
    "himalaya KernelRidgeCV": _himalaya_search,
}
RANDOM = {
    "akrr Nyström": lambda _, m, seed: estimator("nystrom", m, random_state=seed),
    "akrr sketch": lambda _, m, seed: estimator("sketch", m, random_state=seed),
    "akrr Fourier": lambda _, m, seed: estimator("fourier", m, random_state=seed),
    "Nystroem + Ridge": _features(Nystroem, np.float64),
    "Nystroem + Ridge, float32": _features(Nystroem, np.float32),
    "RBFSampler + Ridge": _features(RBFSampler, np.float64),
    "RBFSampler + Ridge, float32": _features(RBFSampler, np.float32),
    "xGPR, exact mode": lambda _, m, seed: XGPR("exact", m, seed),
    "xGPR, cg mode": lambda _, m, seed: XGPR("cg", m, seed),
}
"""Those that draw a basis, so that their error depends on the seed."""
ENTRANTS = EXACT | RANDOM
