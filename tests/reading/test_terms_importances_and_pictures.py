"""Reading a fit: its terms, gradients, importances, summary and pictures."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, KERNELS, SPECTRAL_KERNELS, bernoulli, close, gaussian, laplacian, mixed, wavy
from sklearn.inspection import partial_dependence, permutation_importance

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Warped
from akrr.plotting import EffectsDisplay

plt.switch_backend("agg")
X, y = wavy(80)
NEW = wavy(12, seed=1)[0]
VERSION_1 = Path(__file__).parents[1] / "saved/v1"


def fitted(kernel="gaussian", backend="exact", data=(X, y), **options):
    options = {"penalty": 1e-3, "n_components": 60, "random_state": 0} | options
    return AdaptiveKernelRidge(kernel, backend=backend, **options).fit(*data)


def differences(model, rows, step=1e-6):
    steps = step * np.eye(rows.shape[1])
    return np.stack([model.predict(rows + own) - model.predict(rows - own) for own in steps], axis=-1) / (2 * step)


@pytest.fixture(scope="module")
def table():
    frame, target = mixed(300)
    frame = frame.assign(noise=np.random.default_rng(5).integers(0, 5, 300))
    model = AdaptiveKernelRidgeCV(error_bars=True, random_state=0).fit(frame, target)
    return frame, target, model


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    plt.close("all")


# Gradients


@pytest.mark.parametrize(
    ("name", "backend"), [(name, b) for b in BACKENDS for name in (SPECTRAL_KERNELS if b == "fourier" else KERNELS)]
)
def test_gradients_are_the_finite_differences_and_terms_add_up(name, backend):
    model = fitted(KERNELS[name][0], backend, (X, np.column_stack([y, y**2])))
    close(model.predict_gradient(NEW), differences(model, NEW), 2e-5)
    close(sum(model.predict_terms(NEW).values()), model.predict(NEW))


@pytest.mark.parametrize("order", [0.7, 1, 1.5, 2, 3.2, 20])
def test_the_gradient_of_a_spline_of_whole_or_fractional_order(order):
    model = fitted(PeriodicSpline(order, period=3, columns=[0]))
    close(model.predict_gradient(NEW), differences(model, NEW), 1e-4)


@pytest.mark.parametrize("kernel", [Matern(1.0, nu=0.5), PeriodicSpline(period=7)])
def test_at_a_cusp_the_gradient_is_the_mean_of_both_sides(kernel):
    model = fitted(kernel, data=(X[:, :1], y))
    close(model.predict_gradient(X[:, :1]), differences(model, X[:, :1], 1e-7), 1e-4)


def test_gradients_of_a_mixed_table(table):
    frame, _, model = table
    rows = frame[:20].assign(size=frame["size"][:20] + 0.01, day=frame.day[:20] + pd.Timedelta(hours=5))
    gradients = model.predict_gradient(rows)
    assert np.array_equal(np.isnan(gradients), rows.isna().to_numpy() | (rows.columns == "city"))
    for j, step, size in (0, 1e-5, 1e-5), (2, pd.Timedelta(minutes=9), 9 / 1440):
        above, below = (rows.assign(**{rows.columns[j]: rows.iloc[:, j] + sign * step}) for sign in (1, -1))
        close(gradients[:, j], (model.predict(above) - model.predict(below)) / (2 * size), 1e-5)


@pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
def test_beyond_a_bound_the_gradient_is_zero():
    gradient = fitted(extrapolation="bounded").predict_gradient([[100.0, 0, 0]])[0]
    assert gradient[0] == 0 and gradient[1:].all()


def test_dask_gives_the_same_lazily():
    model, lazy = fitted(Gaussian() + Matern(), data=(X, np.column_stack([y, -y]))), da.from_array(NEW, (5, 2))
    close(model.predict_gradient(lazy).compute(), model.predict_gradient(NEW))
    close(model.predict_terms(lazy)["Matern 3/2"].compute(), model.predict_terms(NEW)["Matern 3/2"])


# Terms


def test_each_term_is_its_own_kernel_times_the_weights():
    frame = pd.DataFrame(X, columns=["t", "a", "b"])
    model = fitted(2 * Gaussian(1.0) + PeriodicSpline(period=3, columns=["t"]) + Gaussian(3.0), data=(frame, y))
    terms = model.predict_terms(frame)
    assert list(terms) == ["linear", "Gaussian", "PeriodicSpline of t", "Gaussian (2)"]
    close(terms["Gaussian"], 2 * gaussian(X, X, 1) @ model.dual_coef_)
    close(terms["PeriodicSpline of t"], bernoulli(X[:, 0], X[:, 0], 3) @ model.dual_coef_)
    close(terms["linear"], X @ model.coef_ + model.intercept_)


@pytest.mark.parametrize("backend", BACKENDS)
def test_terms_separate_two_effects(backend):
    rows = np.random.default_rng(0).uniform(-3, 3, (400, 2))
    kernel, truths = Gaussian(0.8, columns=[0]) + Matern(1.0, columns=[1]), np.cos(2 * rows.T)
    model = fitted(kernel, backend, (rows, truths.sum(axis=0)), n_components=150, linear_penalty=np.inf, penalty=1e-5)
    for term, truth in zip(list(model.predict_terms(rows).values())[1:], truths, strict=True):
        assert np.std(term - truth) < 0.05


def test_the_members_of_an_average_share_their_terms(table):
    frame, _, model = table
    terms = model.predict_terms(frame)
    assert list(terms)[:3] == ["linear", "warped Matern 5/2", "warped Matern 1/2"] and len(terms) <= 4
    close(sum(terms.values()), model.predict(frame))


# Importances


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, TwoStepKernelRidge])
def test_importances_are_those_of_permutation(estimator, backend):
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.uniform(-2, 2, (400, 4)), rng.random(400) < 0.03])
    target = 2 * np.cos(1.5 * rows[:, 0]) + rows[:, 1] * rows[:, 2] / 2 + rows[:, 2] / 2 + 4 * rows[:, 4]
    model = estimator(Gaussian(2.0), penalty=1e-5, backend=backend, n_components=200, random_state=0).fit(rows, target)
    theirs = permutation_importance(model, rows, target, random_state=0).importances_mean
    close(model.feature_importances_, theirs / theirs.sum(), 0.04)
    assert model.feature_importances_.sum() == pytest.approx(1) and model.feature_importances_[3] < 0.01


def test_importances_of_a_mixed_table_are_saved(table, tmp_path):
    frame, target, model = table
    theirs = permutation_importance(model, frame, target, n_repeats=2, random_state=0).importances_mean
    close(model.feature_importances_, theirs / theirs.sum(), 0.07)
    assert model.feature_importances_[-1] < 0.002
    akrr.save(model, tmp_path / "model")
    assert repr(akrr.load(tmp_path / "model").summary()) == repr(model.summary())
    close(model.best_estimator_.feature_importances_, model.feature_importances_, 0)


def test_importances_of_many_columns_in_unlike_units():
    rows = np.random.default_rng(0).standard_normal((900, 300)) * np.geomspace(1e-3, 1e3, 300)
    target = rows[:, [5, 250]] / rows[:, [5, 250]].std(axis=0) @ [2, 1]
    close(fitted(data=(rows, target), linear_penalty=0).feature_importances_[[5, 250]], [0.8, 0.2], 0.05)


@pytest.mark.parametrize("width", [5, 60, 400])
def test_importances_follow_their_definition_at_any_width(width):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((1000, width))
    target = 0.45 * rows[:, 0] + rows[:, 1]
    rows[:, 0] = np.exp(1.5 * rows[:, 0])  # the effect is steep where most rows are, and levels off over the range
    kernel = Warped(Gaussian(), centre=0.0, width=0.01, columns=[0])
    model, moves = fitted(kernel, data=(rows, target), penalty=1e-6, linear_columns=[1]), []
    for j in 0, 1:
        swapped = np.tile(rows, (4, 1))
        swapped[:, j] = rng.permutation(swapped[:, j])
        moves.append(np.mean((model.predict(swapped) - np.tile(model.predict(rows), 4)) ** 2))
    close(model.feature_importances_[:2], moves / np.sum(moves), 0.03)


def test_a_pickle_holds_no_rows_for_the_importances():
    model = fitted(backend="fourier")
    inner = np.sort(X[:, 0])[1:-1]  # it does hold each column's range
    assert not any(value.tobytes() in pickle.dumps(model) for value in inner)


def test_importances_follow_the_weights():
    rows = np.random.default_rng(0).standard_normal((600, 2)) * np.repeat([[3, 1], [1, 3]], 300, axis=0)
    model = fitted(data=(rows, rows.sum(axis=1), np.repeat([1, 1e-4], 300)), penalty=np.inf)
    close(model.feature_importances_, [0.9, 0.1], 0.04)


def test_importances_that_wait_are_those_of_the_rows_as_they_were():
    rows = X.copy()
    model = fitted(data=(rows, y))
    copied = pickle.loads(pickle.dumps(model))
    rows[:] = 0
    for late in model, copied:
        close(late.feature_importances_, fitted(data=(X, y)).feature_importances_, 0)


def test_importances_of_your_own_kernel_and_of_a_constant():
    model = fitted(laplacian, data=(X, np.cos(2 * X[:, 1])))
    moves = permutation_importance(model, X, model.predict(X), n_repeats=30, random_state=0).importances_mean
    close(model.feature_importances_, moves / moves.sum(), 0.08)
    assert not fitted(data=(X, np.full(80, 0.1))).feature_importances_.any()


@pytest.mark.parametrize("path", sorted(VERSION_1.glob("*.akrr")), ids=lambda path: path.stem)
def test_a_version_1_file_has_all_but_importances(path):
    model = akrr.load(path)
    with pytest.raises(AttributeError, match="refit"):
        model.feature_importances_  # noqa: B018
    assert "kernel" in repr(model.summary()) and "importance" not in repr(model.summary())


# The summary


def test_the_summary_tells_of_each_column_and_of_the_fit(table):
    frame, _, model = table
    lines = {line.split()[0]: line for line in repr(model.summary()).splitlines() if line}
    assert lines["city"].split()[1:4] == ["category", "(3)", f"{frame.city.isna().mean():.0%}"]
    assert lines["age"].split()[1:3] == ["number", f"{frame.age.isna().mean():.0%}"]
    assert lines["day"].split()[1:] == ["date", "0%", f"{model.coef_[2]:.4g}", f"{model.feature_importances_[2]:.3f}"]
    assert "warped Matern 5/2" in lines["kernel"] and "noise" in lines["bounded"] and "Exact" in lines["backend"]
    assert f"{np.sqrt(-model.best_score_):.4g}" in lines["validation"]


def test_the_summary_of_many_odd_columns_is_short_and_escaped():
    names = ["<script>x</script>", "a\nb", "$x$" * 100, *map(str, range(97))]
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 100)), columns=names)
    with pytest.warns(UserWarning, match="left out"):
        model = fitted(data=(frame.assign(empty=np.nan), frame.iloc[:, :3].sum(axis=1)), linear_penalty=0.1)
    text, html = repr(model.summary()), model.summary()._repr_html_()
    assert len(text.splitlines()) < 40 and max(map(len, text.splitlines())) <= 100
    assert "81 more columns" in text and "empty, since all its values are missing" in text
    assert "<script>" not in html and "&lt;script&gt;" in html


def test_a_formula_in_a_name_stays_text():
    html = fitted(data=(pd.DataFrame(X, columns=[r"\(x\)", r"\begin{a}", "$y$"]), y)).summary()._repr_html_()
    assert not re.search(r"\\[(b]|\$y", html) and "mathjax_ignore" in html


@pytest.mark.parametrize(
    "topics",
    [
        ["price", "staff", "food"],
        ["1", "2", "12"],
        ["price", *(f"staff of the {k} desk in the hotel lobby" for k in (1, 2))],
        ["a\nb", "a b", "a\tb"],
    ],
)
def test_long_names_stay_distinct(topics):
    names = [f"On a scale of one to five, how did you like the {topic} on your last visit to us?" for topic in topics]
    frame = pd.DataFrame(X[:, :2], columns=names[:2]).assign(**{names[2]: np.resize(names, 80)})
    model = fitted(data=(frame, y))
    lines = [re.split(r"  +(?:number|category)", line)[0] for line in repr(model.summary()).splitlines()[4:7]]
    panels = EffectsDisplay.from_estimator(model, frame, [0, 1, 2]).axes_
    levels = [label.get_text() for label in panels[2].get_xticklabels()]
    for labels in lines, [panel.get_xlabel() for panel in panels], *[levels] * ("a b" not in topics):
        assert len(set(labels)) == 3 and max(map(len, labels)) <= 44
        assert "a b" in topics or all(
            any(max(re.findall(r"\d+|^\w+$", topic)) in label for label in labels) for topic in topics
        )


# The picture


def test_an_effect_is_the_partial_dependence_with_the_variance_of_its_mean():
    model, rows = fitted(error_bars=True, backend="nystrom"), X[:25]
    (effect,) = EffectsDisplay.from_estimator(model, rows, [1]).effects
    close(effect.whole.T, partial_dependence(model, rows, [1], method="brute")["average"])
    close(np.diff(effect.linear[:, 0]) / np.diff(effect.grid), np.full(24, model.coef_[1]))
    moved = np.column_stack([rows[:, 0], np.full(25, effect.grid[3]), rows[:, 2]])
    close(effect.std[3, 0] ** 2, model.predict(moved, return_cov=True)[1].mean())


def test_the_picture_of_a_mixed_table(table):
    frame, _, model = table
    display = EffectsDisplay.from_estimator(model, frame[:60])
    display.figure_.canvas.draw()
    panels = {panel.get_xlabel(): panel for panel in display.axes_}
    assert list(panels) == list(frame.columns[np.argsort(-model.feature_importances_)])
    assert {label.get_text() for label in panels["city"].get_xticklabels()} == {"Oslo", "Málaga", "Rome", "(missing)"}
    assert "2022" in [label.get_text() for label in panels["day"].get_xticklabels()]
    assert panels["size"].collections and panels["size"].patches  # the band, and the data


@pytest.mark.parametrize("layout", [(1, 1), (1, 2)])
def test_it_draws_on_given_axes_and_takes_names_literally(layout):
    frame = pd.DataFrame({r"$\nope$": X[:, 0], "kind": np.where(X[:, 1] > 0, r"$\bad{$", "_b")})
    figure, axes = plt.subplots(*layout)
    display = EffectsDisplay.from_estimator(fitted(data=(frame, np.column_stack([y, y]))), frame, ax=axes)
    figure.canvas.draw()
    assert display.figure_ is figure and len(display.axes_) == 2
    with pytest.raises(ValueError, match="3 axes for 2 columns"):
        display.plot(plt.subplots(3)[1])


def test_matplotlib_is_not_imported_until_it_is_needed():
    code = "import sys, akrr.plotting; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
