"""How often PartiallyLinear's 95% interval holds the true effect. It writes a table of docs/uncertainty.md."""

import warnings

import numpy as np
from common import THREADS, arguments, publish, table
from joblib import Parallel, delayed
from scipy.stats import norm

from akrr import AdaptiveKernelRidgeCV, PartiallyLinear

DESIGNS = ["unequal variance", "clustered rows", "strong confounding"]
GROUP_ROWS = 10
# Each study's rows and replicates. The default learner makes ten whole searches for each replicate.
STUDIES = {"quick": {300: 1000, 3000: 1000}, "default": {300: 100}}


def simulate(design, n, seed):
    """X with the treatment first, a y on which its effect is 1, and any groups."""
    rng = np.random.default_rng([seed, n, DESIGNS.index(design)])
    W, (own, noise), groups = rng.uniform(-2, 2, (n, 3)), rng.standard_normal((2, n)), None
    f = np.sin(2 * W[:, 0]) + W[:, 1] ** 2 + W[:, 0] * W[:, 2] / 2
    if design == "unequal variance":
        noise *= 0.2 + abs(own)
    elif design == "clustered rows":  # half of each variance is shared within a group
        groups = np.arange(n) // GROUP_ROWS
        own, noise = ((part + rng.standard_normal(n)[groups]) / 2**0.5 for part in (own, noise))
    else:
        own *= 0.3
    return np.column_stack([f + own, W]), f + own + f + noise, groups


def quick_learner(design, n):
    """A Gaussian kernel whose scales are learned once, from a sample of its own. Each fit chooses only the penalty."""
    X, y, _ = simulate(design, n, seed=10**6)
    kernel = AdaptiveKernelRidgeCV("gaussian", random_state=0).fit(X[:, 1:], y).kernel_
    basis = {"backend": "nystrom", "n_components": 100, "cv": 3} if n > 1000 else {}
    return AdaptiveKernelRidgeCV(kernel, penalties=np.geomspace(1e-7, 1e-2, 6), linear_penalties=0, **basis)


def replicate(design, learner, n, seed):
    warnings.filterwarnings("ignore", "The best of penalties")
    X, y, groups = simulate(design, n, seed)
    model = PartiallyLinear([0], estimator=learner, random_state=seed).fit(X, y, groups=groups)
    (lower,), (upper,) = model.coef_interval()
    return lower <= 1 <= upper, model.coef_[0], model.coef_std_[0], (upper - lower) / 2 / norm.ppf(0.975)


if __name__ == "__main__":
    for name in arguments(__doc__, STUDIES).parse_args().only:
        rows = []
        for design in DESIGNS:
            for n, count in STUDIES[name].items():
                learner = quick_learner(design, n) if name == "quick" else None
                found = Parallel(THREADS)(delayed(replicate)(design, learner, n, seed) for seed in range(count))
                covered, estimates, errors, reaches = np.transpose(found)
                rows.append([design, f"{n:,}", count, f"{covered.mean():.1%}", f"{estimates.mean():.3f}"])
                rows[-1] += [f"{estimates.std(ddof=1):.3f}", f"{errors.mean():.3f}", f"{reaches.mean():.3f}"]
                print(*rows[-1], flush=True)
        header = ["design", "rows", "replicates", "95% interval holds", "mean estimate", "its spread"]
        header += ["mean `coef_std_`", "mean half-width / 1.96"]
        publish("docs/uncertainty.md", f"{name} effects", table(header, rows))
