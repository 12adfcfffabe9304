"""Mauna Loa CO2 as trend plus season, forecast five years ahead. Needs ``akrr[examples]``.

The weekly readings are by C. D. Keeling and T. P. Whorf (Scripps), as statsmodels ships them.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import root_mean_squared_error
from statsmodels.datasets import co2

from akrr import AdaptiveKernelRidgeCV
from akrr.kernels import Matern, PeriodicSpline, Scaled

readings = co2.load_pandas().data["co2"].dropna()
year = (readings.index.year + (readings.index.day_of_year - 1) / 365.25).to_numpy()
X, y, past = year[:, None], readings.to_numpy(), year < year[-1] - 5

# The linear part carries the rise, the Matérn term its bends, and the spline the season.
kernel = Scaled(Matern(nu=0.5)) + Scaled(PeriodicSpline(order=2, period=1.0))
adaptive = AdaptiveKernelRidgeCV(kernel, linear_penalties=0, error_bars=True, random_state=0).fit(X[past], y[past])
standard = AdaptiveKernelRidgeCV(kernel, linear_penalties=np.inf, random_state=0).fit(X[past], y[past])

mean, std = adaptive.predict(X, return_std=True)
band = 1.96 * np.hypot(std, adaptive.noise_std_)  # for a new reading, so with the noise
print(f"Rise: {adaptive.coef_[0]:.2f} +- {adaptive.coef_std_[0]:.2f} ppm a year")
for name, model in ("adaptive KRR", adaptive), ("standard KRR", standard):
    print(f"{name}: five-year RMSE {root_mean_squared_error(y[~past], model.predict(X[~past])):.2f} ppm")
print(f"The 95% band holds {np.mean((abs(y - mean) < band)[~past]):.0%} of those readings.")

terms = adaptive.predict_terms(X)  # "linear", and then the kernel's two
figure = Figure(figsize=(11, 5.4), layout="constrained")
axes = figure.subplot_mosaic([[name, "forecast"] for name in terms])
axes["linear"].plot(year, y, ".", color="0.6", ms=1)
for name, term in terms.items():
    axes[name].plot(year, term, lw=1)
    axes[name].set_title(name, loc="left", fontsize="medium")
recent = year > year[-1] - 8
axes["forecast"].plot(year[recent], y[recent], ".", color="0.3", ms=2, label="readings")
axes["forecast"].plot(year[~past], mean[~past], label="adaptive KRR")
axes["forecast"].fill_between(year[~past], (mean - band)[~past], (mean + band)[~past], alpha=0.2, label="its 95% band")
axes["forecast"].plot(year[~past], standard.predict(X[~past]), label="standard KRR")
for panel in axes.values():
    panel.axvline(year[past][-1], color="0.5", linestyle=":")
    panel.set(ylabel="CO2, ppm")
axes["forecast"].legend(loc="upper left")

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "co2.png", dpi=90)
print(f"The figure is {folder / 'co2.png'}.")
