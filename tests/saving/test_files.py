"""A saved model loads as it was, and a damaged file is refused."""

import inspect
import io
import json
import os
import pickle
import stat
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, SPECTRAL_KERNELS, EveryOther, Quadratic, close, laplacian, wavy
from outputs import OUTPUTS, basic_outputs
from sklearn import model_selection
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, PredefinedSplit, RepeatedKFold, ShuffleSplit, TimeSeriesSplit

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, KernelRidge, PartiallyLinear, TwoStepKernelRidge
from akrr._saving import splitters
from akrr._saving.values import Encoder, is_known
from akrr.backends import Nystrom
from akrr.kernels import Gaussian, Warped

X, y = wavy(40)
FRAME = pd.DataFrame(X, columns=["a", "b", "größe"])
BUILT_IN = [
    getattr(module, name)
    for module in (akrr.kernels, akrr.backends)
    for name in module.__all__
    if name not in ("Kernel", "Backend")
]


def outputs(model, X):
    return {name: OUTPUTS[name](model, X) for name in basic_outputs(model)}


def assert_same(loaded, model):
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    np.testing.assert_equal(outputs(loaded, FRAME), outputs(model, FRAME))
    for name in "kernel_", "backend_", "penalty_", "n_components_", "solver_", "feature_names_in_", "cv_results_":
        assert repr(getattr(loaded, name, None)) == repr(getattr(model, name, None))


@pytest.fixture
def path(tmp_path):
    akrr.save(AdaptiveKernelRidge(error_bars=True).fit(X, y), tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "model",
    [
        *(AdaptiveKernelRidge(kernel, error_bars=True) for kernel, _ in SPECTRAL_KERNELS.values()),
        AdaptiveKernelRidge(
            Gaussian([1, np.inf], columns=("a", "b")), penalty=np.inf, linear_penalty=[0, 1, np.inf], error_bars=True
        ),
        AdaptiveKernelRidgeCV(["auto", Gaussian(1.0)], cv=3, error_bars=True),
        TwoStepKernelRidge(fit_intercept=False, linear_columns=["b"]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_comes_back_whole(model, backend, path):
    model.set_params(backend=backend, n_components=15, random_state=0).fit(
        FRAME, np.c_[y, y**2] if backend == "sketch" else y
    )
    akrr.save(model, path)
    assert_same(akrr.load(path), model)
    assert repr(akrr.load(path)) == repr(model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    assert os.listdir(path.parent) == ["model"]


def test_every_built_in_kernel_and_backend_is_known_to_the_format():
    """A backend that is not would be saved as a user's own, and be lost."""
    assert [kind for kind in BUILT_IN if not is_known(object.__new__(kind))] == []


def test_the_format_stores_every_argument_of_a_kernel_or_backend():
    """One that it left out would load as its default, with no error."""
    kinds = [kind for kind in BUILT_IN if hasattr(kind, "get_params")]
    assert Gaussian in kinds and Nystrom in kinds
    for kind in kinds:
        arguments = dict.fromkeys(inspect.signature(kind).parameters)
        assert Encoder()(kind(**arguments)) == {"type": kind.__name__, **arguments}


@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3, gap=2),
        KFold(3, shuffle=True, random_state=4),
        RepeatedKFold(n_splits=2, n_repeats=2, random_state=1),
        ShuffleSplit(2, test_size=0.3, random_state=0),
        PredefinedSplit(np.arange(40) % 3),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_scikit_learns_splitters_are_saved(cv, path):
    model = AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=1e-3, cv=cv, random_state=0).fit(X, y)
    akrr.save(model, path)
    close(akrr.load(path).fit(X, y).predict_interval(X), model.predict_interval(X), 0)


@pytest.mark.parametrize("name", splitters.ARGUMENTS)
def test_the_format_stores_every_argument_of_a_splitter(name):
    assert splitters.ARGUMENTS[name].split() == list(inspect.signature(getattr(model_selection, name)).parameters)


SPLITS = list(KFold(3).split(X))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (AdaptiveKernelRidgeCV(Gaussian(1.0), cv=SPLITS), "cv"),
        (AdaptiveKernelRidgeCV(Gaussian(1.0), cv=type("KFold", (KFold,), {})()), "cv"),
        (AdaptiveKernelRidgeCV(Gaussian(1.0), backend=EveryOther(), n_components=5), "backend"),
        (KernelRidge(kernel="rbf", backend=EveryOther(), n_components=5), "backend"),
        (PartiallyLinear([0], estimator=KernelRidge(), cv=SPLITS), "cv"),
    ],
)
def test_a_refit_asks_for_what_the_file_could_not_hold(model, name, path):
    akrr.save(model.set_params(random_state=np.random.default_rng(0)).fit(X, y), path)
    akrr.save(akrr.load(path), path)
    loaded = akrr.load(path)
    with pytest.raises(ValueError, match=rf"could not hold its {name}.*set_params\({name}="):
        clone(loaded).fit(X, y)
    assert loaded.random_state is None
    close(loaded.predict(X), model.predict(X), 0)
    loaded.set_params(**{name: getattr(model, name)}, random_state=0)
    close(loaded.fit(X, y).predict(X), model.set_params(random_state=0).fit(X, y).predict(X), 0)


@pytest.mark.filterwarnings("ignore:Column 'mail' of X is left out")
@pytest.mark.parametrize("backend", BACKENDS)
def test_no_cell_of_an_unused_column_is_saved(backend, path):
    salaries = np.random.default_rng(0).uniform(1e4, 1e5, 40)
    frame = FRAME.assign(mail=[f"secret{k}@example.org" for k in range(40)], boss=["secret", "Y secret"] * 20)
    frame = frame.assign(salary=np.r_[np.nan, salaries[1:]])
    model = AdaptiveKernelRidgeCV(Gaussian(columns=["a", "b"]), linear_columns=["a"], extrapolation="bounded")
    akrr.save(model.set_params(backend=backend, n_components=15, error_bars=True).fit(frame, y), path)
    content = path.read_bytes()
    assert b"secret" not in content and not any(salary.tobytes() in content for salary in salaries)
    np.testing.assert_equal(outputs(akrr.load(path), frame), outputs(model, frame))


def test_an_old_file_loses_the_cell_that_it_quoted_and_keeps_the_period_of_its_spline(tmp_path):
    def as_version_2(document, _):
        document["version"], document["parameters"]["kernel"] = 2, "periodic_spline"
        document["fitted"]["encoder"]["coded"] = [
            {"tuple": [2, {"type": "Ignored", "reason": "own, such as 'secret'"}]}
        ]

    akrr.save(AdaptiveKernelRidge().fit(X, y), tmp_path / "model")
    rewrite(tmp_path / "model", as_version_2)
    akrr.save(loaded := akrr.load(tmp_path / "model"), tmp_path / "model")
    assert b"secret" not in (tmp_path / "model").read_bytes()
    assert loaded.fit(X, y).kernel_.period == 1


posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@posix
def test_a_private_file_is_never_exposed(path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(stat.S_IMODE(os.fstat(file).st_mode)))
    path.chmod(0o640)
    akrr.save(AdaptiveKernelRidge().fit(X, y), path)
    assert modes == [0o600] and stat.S_IMODE(path.stat().st_mode) == 0o640


@posix
@pytest.mark.skipif(os.name == "posix" and os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_owner(path):
    os.chown(path, 1234, 5678)
    akrr.save(AdaptiveKernelRidge().fit(X, y), path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@posix
def test_a_read_only_file_is_refused_and_a_shared_one_is_written_in_place():
    model, is_root = AdaptiveKernelRidge().fit(X, y), os.geteuid() == 0
    with tempfile.TemporaryDirectory() as folder:
        read_only, shared = Path(folder, "read only"), Path(folder, "shared")
        for file, mode in (read_only, 0o444), (shared, 0o666):
            akrr.save(AdaptiveKernelRidge().fit(X, -y), file)
            file.chmod(mode)
        os.chmod(folder, 0o777)
        before, owner = read_only.read_bytes(), shared.stat().st_uid
        try:
            os.seteuid(1234 if is_root else os.geteuid())  # root may write to anything
            with pytest.raises(PermissionError):
                akrr.save(model, read_only)
            akrr.save(model, shared)
        finally:
            os.seteuid(os.getuid())
        assert (read_only.read_bytes(), shared.stat().st_uid, len(os.listdir(folder))) == (before, owner, 2)
        close(akrr.load(shared).predict(X), model.predict(X), 0)


def test_a_file_keeps_its_other_names_and_a_folder_is_no_file(path):
    os.link(path, other := path.with_name("other"))
    akrr.save(model := AdaptiveKernelRidge().fit(X, -y), path)
    close(akrr.load(other).predict(X), model.predict(X), 0)
    for folder in path.parent, f"{path.parent}/models/":
        with pytest.raises(OSError):
            akrr.save(model, folder)
    assert sorted(os.listdir(path.parent)) == ["model", "other"]


def test_a_search_in_a_given_basis_does_not_grow_with_the_rows():
    model = AdaptiveKernelRidgeCV(Gaussian(1.0), penalties=1e-4, backend=Nystrom(X), error_bars=True, random_state=0)
    few, many = (len(pickle.dumps(model.fit(*wavy(n)))) for n in (3000, 60_000))
    assert many < 1.01 * few


@pytest.mark.parametrize(
    "kernel", [laplacian, Quadratic(), Gaussian() + Quadratic(), type("Gaussian", (Gaussian,), {})()]
)
def test_a_users_kernel_is_refused_and_the_old_file_stays(kernel, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"built-in kernels.*pickle"):
        akrr.save(AdaptiveKernelRidge(kernel).fit(X, y), path)
    with pytest.raises(NotFittedError):
        akrr.save(AdaptiveKernelRidge(), path)
    assert path.read_bytes() == before


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        akrr.save(AdaptiveKernelRidge().fit(X, -y), path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["model"])


def test_truncated_and_foreign_files_are_refused(path):
    whole, foreign = path.read_bytes(), io.BytesIO()
    np.savez(foreign, X=X)
    for content in (
        b"",
        whole[:100],
        whole[:-5],
        whole[:3000] + b"\xff" * 64 + whole[3064:],
        pickle.dumps(X),
        foreign.getvalue(),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"damaged, or was not written by akrr\.save"):
            akrr.load(path)


def test_one_changed_bit_is_refused_or_harmless(path):
    X, y = wavy(1000)  # its points are longer than what zipfile reads, and so checks, at once
    model = AdaptiveKernelRidge().fit(X, y)
    akrr.save(model, path)
    whole, refused = path.read_bytes(), 0
    start = whole.index(b"(1000, 3)") - 110
    for position in [*range(start, start + 140), *range(len(whole) - 140, len(whole))]:
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1 << position % 8]) + whole[position + 1 :])
        try:
            loaded = akrr.load(path)
        except ValueError:
            refused += 1
        else:
            close(loaded.predict(X[:5]), model.predict(X[:5]), 0)
    assert refused > 100


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_special_file_is_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link").symlink_to(pipe)
    for target in pipe, link:
        with pytest.raises(ValueError, match="ordinary file"):
            akrr.save(AdaptiveKernelRidge().fit(X, y), target)
    assert stat.S_ISFIFO(pipe.stat().st_mode)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "edit",
    [
        lambda model: getattr(model.basis_, "points", getattr(model.basis_, "frequencies", None)).fill(0),
        lambda model: setattr(getattr(model.basis_, "kernel", None) or model.basis_.warp, "width", 9.0),
        lambda model: setattr(model.kernel_, "width", 9.0),
        lambda model: model.dual_coef_.fill(0.5),
        lambda model: model.coef_.fill(0),
        lambda model: model.set_params(fit_intercept=False, kernel="matern"),
    ],
    ids=["points", "basis", "kernel", "weights", "slopes", "arguments"],
)
@pytest.mark.parametrize("penalty", [1e-3, np.inf])
def test_an_edited_model_is_saved_as_it_predicts(backend, edit, penalty, path):
    model = AdaptiveKernelRidge(Warped(Gaussian()), penalty=penalty, backend=backend, n_components=15).fit(X, y)
    model.predict(X)
    edit(model)
    akrr.save(model, path)
    close(akrr.load(path).predict_parts(X), model.predict_parts(X), 0)


@pytest.mark.parametrize(
    "edit", [lambda model: setattr(model.kernel_, "length_scale", [1, 2]), lambda model: model.coef_.fill(np.nan)]
)
def test_a_good_file_is_never_replaced_by_one_that_would_not_load(edit, path):
    before, model = path.read_bytes(), AdaptiveKernelRidge().fit(X, y)
    edit(model)
    with pytest.raises(ValueError, match="would not load again"):
        akrr.save(model, path)
    assert path.read_bytes() == before


def test_editing_the_columns_of_the_fitted_kernel_leaves_the_model(path):
    model = AdaptiveKernelRidge(Gaussian(columns=[0, 1])).fit(X, y)
    model.kernel_.columns.reverse()
    akrr.save(model, path)
    close(akrr.load(path).predict(X), model.predict(X), 0)


def test_the_error_bars_of_slopes_that_no_row_reaches_are_saved(path):
    (X, y), T = wavy(8, 20), wavy(5, 20, seed=1)[0]
    model = AdaptiveKernelRidge(linear_penalty=np.r_[0, np.ones(19)], error_bars=True).fit(X, y)
    akrr.save(model, path)
    np.testing.assert_equal(outputs(akrr.load(path), T), outputs(model, T))


def header(shape, descr="<f8"):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": descr, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document, _: document.update(version=99), "newer.*Upgrade"),
        (lambda document, _: document["fitted"].update(penalty=float("inf")), "strict JSON"),
        (lambda document, _: document["fitted"].update(kernel={"type": "Function"}), "damaged"),
        (lambda document, _: document["fitted"].update(n_features=7), "shape"),
        (
            lambda document, _: document["fitted"]["posterior"].update(factor=document["fitted"]["model"]["slopes"]),
            "shape",
        ),
        (lambda _, members: members.update({"0.npy": header((10**6, 10**6))}), "claims the shape"),
        (lambda _, members: members.update({"0.npy": header((3,), "|O") + bytes(24)}), "not numeric"),
    ],
)
def test_a_file_that_is_not_what_it_claims_is_refused(path, change, message):
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        akrr.load(path)


def test_compressed_members_are_refused(path):
    rewrite(path, lambda *_: None, zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="compressed"):
        akrr.load(path)
