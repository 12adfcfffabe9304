"""The cache of compiled code. Most tests compile a tiny loop, and a new dispatcher stands for a new process."""

import compileall
import errno
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from subprocesses import run

import akrr
from akrr._machine import jit


def double(values):
    for i in range(len(values)):
        values[i] *= 2


def is_loaded_from_disk(dtype=np.float64):
    """Use `double` afresh, and check its result."""
    loop, values = jit.compiled(double), np.arange(3, dtype=dtype)
    loop(values)
    assert values.tolist() == [0, 2, 4]
    return bool(loop.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_folders", lambda: [tmp_path])
    return tmp_path


@pytest.fixture
def package(tmp_path):
    """A copy of akrr that a test may change."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(akrr.__file__).parent, tmp_path / "site" / "akrr", ignore=ignored)


def test_each_kind_of_argument_has_a_file_of_its_own(folder):
    assert [is_loaded_from_disk(dtype) for dtype in "dfdf"] == [False, False, True, True]
    first, second = folder.iterdir()
    shutil.copyfile(first, second)
    assert sorted(is_loaded_from_disk(dtype) for dtype in "df") == [False, True]


def flip_a_bit(contents):
    middle = len(contents) // 2
    return contents[:middle] + bytes([contents[middle] ^ 1]) + contents[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda contents: contents[:-100], flip_a_bit])
def test_a_damaged_file_is_replaced(damage, folder):
    is_loaded_from_disk()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]


def test_a_file_that_can_be_neither_read_nor_replaced_is_passed_over(folder):
    is_loaded_from_disk()
    (file,) = folder.iterdir()
    file.unlink()
    file.mkdir()
    assert not is_loaded_from_disk()
    assert list(folder.iterdir()) == [file]


def test_a_full_disk_leaves_no_file_and_no_error(folder, monkeypatch):
    def fill_the_disk(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert not is_loaded_from_disk()
    assert not list(folder.iterdir())


def test_the_next_folder_serves_where_one_is_not_writable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(jit, "_folders", lambda: [tmp_path / "file" / "cache", tmp_path / "cache"])
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]


@pytest.mark.parametrize(("setting", "value"), [("CPU_NAME", "another"), ("CPU_FEATURES", "+another")])
def test_another_processor_has_other_files(setting, value, folder, monkeypatch):
    is_loaded_from_disk()
    loop = jit.compiled(double)
    signature, generator = (numba.float64[::1],), loop.targetctx.codegen()
    assert (folder / loop._cache._file_name(signature, generator)).exists()
    monkeypatch.setattr(numba.config, setting, value)
    assert not (folder / loop._cache._file_name(signature, generator)).exists()


@pytest.mark.parametrize(("in_package", "files"), [(True, 1), (False, 2)])
def test_outdated_code_is_removed_from_the_package_alone(in_package, files, folder, monkeypatch):
    if in_package:
        monkeypatch.setattr(jit, "_PACKAGE_FOLDER", folder)
    is_loaded_from_disk()
    monkeypatch.setattr(jit, "_SOURCES", "changed")
    assert not is_loaded_from_disk()
    assert len(list(folder.iterdir())) == files


def test_a_change_to_a_called_file_takes_effect(package, tmp_path):
    code = "from akrr.kernels import Matern; print(Matern(1.0, nu=0.5)([[0.0], [4.0]])[0, 1])"
    environment = {"PYTHONPATH": package.parent, "NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert float(run(code, **environment)) == pytest.approx(np.exp(-4))
    assert list((tmp_path / "cache").rglob("*.nbc"))
    with open(package / "_machine" / "simd.py", "a") as source:
        source.write("\nValue.sqrt = lambda self: self._call('sqrt') * 2.0\n")
    assert float(run(code, **environment)) == pytest.approx(np.exp(-8))


def test_bytecode_in_a_zip_file_is_hashed_too(package, tmp_path):
    def hash_of_zipped(name):
        archive = shutil.make_archive(str(tmp_path / name), "zip", package.parent)
        return run("from akrr._machine import jit; print(jit._SOURCES)", PYTHONPATH=archive)

    assert compileall.compile_dir(package, legacy=True, quiet=1)
    for source in list(package.rglob("*.py")):
        source.unlink()
    before = hash_of_zipped("before")
    shutil.copyfile(package / "_machine" / "simd.pyc", package / "_machine" / "added.pyc")
    assert len({before, hash_of_zipped("after"), "None"}) == 3


def test_without_the_compiler_a_fit_names_the_variable():
    code = """
    import akrr
    try:
        akrr.AdaptiveKernelRidgeCV().fit(*akrr.datasets.make_spline(50))
    except RuntimeError as error:
        print(error)
    """
    assert "Unset NUMBA_DISABLE_JIT" in run(code, NUMBA_DISABLE_JIT=1)
