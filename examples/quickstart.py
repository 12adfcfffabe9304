"""A first look: a small real data set with no arguments, then a large simulated one."""

import time

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.datasets import make_trigonometric


def compare(models, X, y, X_test, y_test):
    for name, model in models.items():
        start = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - start
        error = np.sqrt(np.mean((model.predict(X_test) - y_test) ** 2))
        print(f"  {name:14} test RMSE {error:7.3f}   fit {seconds:5.1f} s")


print("Diabetes: 442 patients, raw columns, everything tuned. The first fit ever also compiles the loops.")
X, X_test, y, y_test = train_test_split(*load_diabetes(return_X_y=True, scaled=False), random_state=0)
models = {
    "adaptive KRR": AdaptiveKernelRidgeCV(random_state=0),
    "standard KRR": AdaptiveKernelRidgeCV(linear_penalties=np.inf, random_state=0),
    "least squares": LinearRegression(),
}
compare(models, X, y, X_test, y_test)

print("\nA plane plus waves: 500,000 noisy rows, scored against the true function.")
X, y = make_trigonometric(500_000, random_state=0)
X_test, f_test = make_trigonometric(10_000, noise=0, random_state=1)
options = {"kernel": "matern", "penalty": 1e-6, "n_components": 1000, "random_state": 0}
models = {
    "adaptive KRR": AdaptiveKernelRidge(**options),
    "standard KRR": AdaptiveKernelRidge(linear_penalty=np.inf, **options),
    "least squares": LinearRegression(),
}
compare(models, X, y, X_test, f_test)
