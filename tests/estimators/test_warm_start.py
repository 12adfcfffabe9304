"""A search that starts from the last one's kernel."""

import numpy as np
import pytest
from oracles import close, mixed, rms, wavy

import akrr
from akrr import AdaptiveKernelClassifierCV, AdaptiveKernelRidgeCV

pytestmark = pytest.mark.filterwarnings("ignore::akrr.exceptions.UnfamiliarRowsWarning")
FRAME, y = mixed(1220, noise=0.3)
IS_NEW = (np.arange(1220) >= 200) & (np.arange(1220) % 3 == 0)
FRAME, y = FRAME.assign(city=FRAME.city.mask(IS_NEW, "Bern")), y + 4 * IS_NEW - 3 * IS_NEW * (FRAME.city == "Rome")


def search(**options):
    return AdaptiveKernelRidgeCV(random_state=0, warm_start=True, **options)


def has_kept(model, kernel):
    return repr(model.kernel_) == repr(kernel)


@pytest.mark.parametrize("options", [{}, {"loss": "gamma"}, {"backend": "fourier", "n_components": 200}], ids=str)
def test_it_learns_a_new_level_and_is_about_as_good_as_a_new_search(options, tmp_path):
    target = y - y.min() + 1
    akrr.save(search(**options).fit(FRAME[:200], target[:200]), tmp_path / "model")
    warm, cold = (own.fit(FRAME[:240], target[:240]) for own in (akrr.load(tmp_path / "model"), search(**options)))
    assert warm._search.lineage.rows == 200 and "city = Bern" in warm.encoder_.get_feature_names_out()
    errors = [rms(own.predict(FRAME[240:]) - target[240:]) for own in (warm, cold)]
    assert errors[0] < 1.15 * errors[1]


def test_its_band_covers_new_rows_as_well_as_a_new_searchs():
    held = []
    for seed in range(6):
        X, y = wavy(2110, d=6, seed=seed, noise=0.3)
        for model in search().fit(X[:100], y[:100]), search():
            lower, upper = model.fit(X[:110], y[:110]).predict_interval(X[110:])
            held.append(np.mean((lower <= y[110:]) & (y[110:] <= upper)))
    assert np.mean(held[::2]) > np.mean(held[1::2]) - 0.025


X, t = wavy(200)


@pytest.mark.parametrize(
    ("options", "rows", "target"),
    [
        ({"kernel": "matern"}, X[:100], t[:100]),
        ({"loss": "huber"}, X[:100], t[:100]),
        ({"warm_start": False}, X[:110], t[:110]),
        ({}, X[:100, :2], t[:100]),
        ({}, X[:100], np.column_stack([t, -t])[:100]),
        ({}, X[:100], np.cos(3 * X[:100, 2]) * X[:100, 0]),
        ({}, X, t),
    ],
    ids=["kernel", "loss", "not asked", "columns", "targets", "another y", "twice the rows"],
)
def test_after_a_change_it_is_a_new_search(options, rows, target):
    again = search().fit(X[:100], t[:100]).set_params(**options).fit(rows, target)
    close(again.predict(rows), search().set_params(**options).fit(rows, target).predict(rows))


def test_a_classifier_keeps_its_kernel_until_the_classes_change():
    model = AdaptiveKernelClassifierCV(random_state=0, warm_start=True).fit(X[:100], t[:100] > t.mean())
    kernel = model.kernel_
    assert has_kept(model.fit(X[:110], t[:110] > t.mean()), kernel)
    assert not has_kept(model.fit(X[:110], np.where(t[:110] > t.mean(), "yes", "no")), kernel)


def test_a_failed_fit_leaves_the_last_one():
    model = search().fit(X[:100], t[:100])
    expected = model.predict(X)
    with pytest.raises(ValueError, match="missing"):
        model.fit(X[:100], np.r_[np.nan, t[1:100]])
    close(model.predict(X), expected, 0)
