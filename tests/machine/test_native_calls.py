"""What reaches BLAS and the compiled loops, neither of which checks its arguments."""

import ctypes
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from akrr._machine import blas, routines
from akrr._machine.interpreter import Op, Step
from akrr._machine.tiles import CompiledTiles, Tiles

rng = np.random.default_rng(0)
ROWS = rng.random((9, 4))
SQUARE = ROWS.T @ ROWS + np.eye(4)
FACTOR = np.linalg.cholesky(SQUARE)
X, CENTRES = rng.random((9, 2)), rng.random((5, 2))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[:] = array
    return moved


BAD_LAYOUTS = {
    "float32": lambda a: a.astype(np.float32),
    "integers": lambda a: a.astype(np.int64),
    "swapped bytes": lambda a: a.astype(a.dtype.newbyteorder()),
    "reversed columns": lambda a: a.copy()[:, ::-1],
    "every other column": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "unaligned": unaligned,
    "a vector": lambda a: a[0].copy(),
    "three dimensions": lambda a: a[:, :, None].copy(),
    "a column short": lambda a: a[:, 1:].copy(),
}
BAD_BETWEEN_ROWS = {
    "Fortran order": np.asfortranarray,
    "reversed rows": lambda a: a.copy()[::-1],
    "overlapping rows": lambda a: np.lib.stride_tricks.as_strided(a.copy(), strides=(0, 8)),
}
# Each function, with good arguments, and the position of the one that it overwrites.
BLAS_CALLS = {
    "add_square": (blas.add_square, [SQUARE, ROWS], 0),
    "add_product": (blas.add_product, [SQUARE, ROWS, ROWS], 0),
    "cholesky": (blas.cholesky, [SQUARE], 0),
    "pivoted_cholesky": (blas.pivoted_cholesky, [SQUARE], 0),
    "whiten": (blas.whiten, [FACTOR, ROWS], 1),
    "whiten one row": (blas.whiten, [FACTOR, ROWS[:1]], 1),
    "whiten_partly": (lambda factor, rows: blas.whiten_partly(factor, rows, 2), [FACTOR, ROWS], 1),
    "times": (lambda factor: blas.multiply_by_factor(factor, ROWS.T), [FACTOR], None),
    "whiten_square": (blas.whiten_square, [FACTOR, SQUARE], 1),
    "inverse_diagonal": (blas.inverse_diagonal, [FACTOR], None),
}


@pytest.mark.parametrize("name", BLAS_CALLS)
def test_blas_refuses_a_bad_matrix_before_changing_any(name):
    function, good, written = BLAS_CALLS[name]
    for position, matrix in enumerate(good):
        faults = BAD_LAYOUTS | (BAD_BETWEEN_ROWS if len(matrix) > 1 else {})
        for spoil in [*faults.values(), *([read_only] if position == written else [])]:
            arguments = [spoil(matrix) if k == position else other.copy() for k, other in enumerate(good)]
            before = [argument.copy() for argument in arguments]
            with pytest.raises((TypeError, ValueError), match="must"):
                function(*arguments)
            assert all(map(np.array_equal, arguments, before))


def test_blas_refuses_sizes_that_disagree():
    with pytest.raises(ValueError, match=r"right must have shape \(9, 4\), not \(8, 4\)"):
        blas.add_product(SQUARE.copy(), ROWS, ROWS[1:])
    for count in -1, 5:
        with pytest.raises(ValueError, match="count must be between 0 and 4"):
            blas.whiten_partly(FACTOR, ROWS.copy(), count)


def test_blas_takes_submatrices_and_empty_ones(capfd):
    total = np.zeros((6, 6))
    blas.add_product(total[1:3, 2:5], read_only(ROWS)[::2, :2], ROWS[::2, 1:])
    blas.add_product(total[:4, :4], ROWS[:0], ROWS[:0])
    assert_allclose(total, np.pad(ROWS[::2, :2].T @ ROWS[::2, 1:], [(1, 3), (2, 1)]))
    empty = np.zeros((0, 0))
    assert blas.cholesky(empty).size == blas.pivoted_cholesky(empty)[1] == 0
    assert capfd.readouterr() == ("", "")  # BLAS prints its complaints


def test_lapacks_info_is_heeded(monkeypatch):
    with pytest.raises(np.linalg.LinAlgError):
        blas.cholesky(np.diag([1.0, 0.0]))
    monkeypatch.setattr(routines, "call", lambda name, *arguments: arguments[-1].fill(-4))
    for name in "cholesky", "pivoted_cholesky", "whiten_square":
        function, good, _ = BLAS_CALLS[name]
        with pytest.raises(ValueError, match="refused its argument number 4"):
            function(*[matrix.copy() for matrix in good])


@pytest.mark.parametrize(
    ("n", "vector", "error"),
    [
        (4, np.ones(4, np.float32), TypeError),
        (4, np.ones(4)[::-1], TypeError),
        (4, np.ones(8)[::2], TypeError),
        (4.0, np.ones(4), TypeError),
        (2**64 + 4, np.ones(4), OverflowError),
    ],
)
def test_a_routine_checks_its_vectors_and_integers(n, vector, error):
    with pytest.raises(error):
        routines.call("dtrsv", "U", "T", "N", n, FACTOR, vector, 1)


@pytest.fixture
def publish(monkeypatch):
    """A function that makes SciPy seem to spell its integers otherwise, and perhaps to have other routines."""
    published = routines._published

    def pretend(integer, address_of=None):
        def changed(name):
            signature, address = published(name)
            signature = re.sub(r"\b(int|\w*int64_t|\w*blas_int) \*", f"{integer} *", signature)
            return signature, address_of(name) if address_of else address

        monkeypatch.setattr(routines, "_published", changed)
        routines._routine.cache_clear()

    yield pretend
    routines._routine.cache_clear()


@pytest.mark.parametrize("integer", ["int64_t", "__pyx_t_5scipy_6linalg_11cython_blas_blas_int"])
def test_a_scipy_with_64_bit_integers(integer, publish, monkeypatch):
    handles = [library.dynlib for library in ThreadpoolController().lib_controllers]
    wide = next((handle for handle in handles if hasattr(handle, "scipy_dpstrf_64_")), None)
    if wide is None:
        pytest.skip("needs the 64-bit OpenBLAS of NumPy's wheels")
    build = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(routines.scipy, "show_config", lambda mode: build)
    publish(integer, lambda name: ctypes.cast(getattr(wide, f"scipy_{name}_64_"), ctypes.c_void_p).value)
    assert routines.integers("dpstrf", 1).dtype == np.int64
    total = np.eye(4)
    blas.add_square(total, ROWS)
    assert_allclose(blas.inverse_diagonal(blas.cholesky(total)), np.linalg.inv(SQUARE).diagonal())
    assert_allclose(FACTOR @ blas.solve(FACTOR, ROWS.T), ROWS.T)
    factor = SQUARE.copy()
    order, rank = blas.pivoted_cholesky(factor)
    assert rank == 4
    assert_allclose(np.tril(factor) @ np.tril(factor).T, SQUARE[order][:, order])


def test_an_integer_of_unknown_size_is_not_guessed(publish):
    publish("mystery_int")
    with pytest.raises(RuntimeError, match="mystery_int"):
        blas.cholesky(SQUARE.copy())


def gaussian(rows):
    return 2.0 ** -cdist(rows, CENTRES, "sqeuclidean")


@pytest.fixture(params=["compiled", "through BLAS"])
def tiles(request):
    if request.param == "compiled":
        return CompiledTiles([Step(Op.EUCLIDEAN, 2, formula="gaussian")], lambda rows: rows, CENTRES)
    return Tiles(gaussian, len(CENTRES))


@pytest.mark.parametrize("spoil", [*(BAD_LAYOUTS | BAD_BETWEEN_ROWS).values(), read_only])
def test_tiles_refuse_a_bad_output(tiles, spoil):
    with pytest.raises((TypeError, ValueError), match="out must"):
        tiles.matrix(X, spoil(np.zeros((9, 5))))
    with pytest.raises((TypeError, ValueError), match="values must"):
        tiles.sweep(X, np.ones((5, 3)), spoil(np.zeros((9, 3))))
    with pytest.raises((TypeError, ValueError), match="out must"):
        tiles.scatter(X, np.ones(9), np.arange(9) % 3, spoil(np.zeros((3, 5))))


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        *[("vectors", np.ones(shape)) for shape in [(4, 3), (6, 3), 5]],
        ("vectors", np.ones((5, 3), complex)),
        ("values", np.zeros((8, 3))),
        *[("weights", np.ones(shape)) for shape in [0, 8, (9, 1)]],
        ("factors", np.ones(8)),
        *[("buckets", bad) for bad in [np.zeros(8, int), np.zeros(9), np.full(9, 3), np.full(9, -1)]],
    ],
)
def test_tiles_refuse_arrays_that_do_not_match(tiles, name, bad):
    sweep = {"vectors": np.ones((5, 3)), "values": np.zeros((9, 3)), "weights": np.ones(9)}
    scatter = {"factors": np.ones(9), "buckets": np.zeros(9, int), "out": np.zeros((3, 5))}
    method, good = (tiles.sweep, sweep) if name in sweep else (tiles.scatter, scatter)
    with pytest.raises((TypeError, ValueError), match=f"{name} must"):
        method(X, **good | {name: bad})


def test_tiles_convert_what_they_only_read(tiles):
    K, vectors, weights = gaussian(X), np.arange(15).reshape(3, 5).T, np.arange(18, dtype=np.float32)[::-2]
    values, out, buckets = np.zeros((9, 3)), np.zeros((3, 5)), np.arange(9, dtype=np.uint8) % 3
    assert_allclose(tiles.sweep(unaligned(X), vectors, values, weights), K.T @ (weights[:, None] * (K @ vectors)))
    tiles.scatter(np.asfortranarray(X), weights, buckets, out)
    assert_allclose(out, np.eye(3)[buckets].T @ (weights[:, None] * K))


@pytest.mark.parametrize("rows", [0, 3, 9, 1001])
@pytest.mark.parametrize("targets", [1, 5, 30])
@pytest.mark.parametrize("in_float32", [False, True])
def test_factors_may_depend_on_the_values_of_the_same_pass(tiles, rows, targets, in_float32, monkeypatch):
    monkeypatch.setattr("akrr._machine.tiles._KEPT_BYTES", 2**13)
    rng = np.random.default_rng(0)
    X, vectors, values = rng.random((rows, 2)), rng.random((5, targets)), np.ones((rows, targets))
    sums = tiles.sweep_through(X, vectors, values, lambda span: np.sin(values[span]), in_float32=in_float32)
    assert_allclose(values, 1 + gaussian(X) @ vectors, rtol=1e-5 if in_float32 else 1e-12)
    assert_allclose(sums, gaussian(X).T @ np.sin(values), atol=1e-3 if in_float32 else 1e-10)


def test_tiles_are_laid_out_afresh_on_the_machine_that_gets_them():
    tiles = CompiledTiles([Step(Op.EUCLIDEAN, 2, formula="gaussian")], np.asarray, CENTRES)
    unused = pickle.dumps(tiles)
    assert_allclose(pickle.loads(unused).matrix(X), tiles.matrix(X))
    assert len(pickle.dumps(tiles)) == len(unused)


def test_the_lower_triangle_of_a_tall_matrix_stays_in_bounds(tiles):
    room = np.zeros((10, 5))
    assert_allclose(np.tril(tiles.matrix(X, room[:9], lower=True)), np.tril(gaussian(X)))
    assert_array_equal(room[9], 0)


@pytest.mark.parametrize("op", Op)
def test_every_step_changes_the_tile(op):
    first, step = Step(Op.EUCLIDEAN, 1, formula="gaussian"), Step(op, 1, constants=(3.0, 1 / 3, 0.5, 1.0, 1.0), power=2)
    if op in (Op.SCALE, Op.POWER):
        program = [first, step]
    else:  # a tile starts at 0, so adding a step that is passed over changes nothing
        program = (
            [first, first, step._replace(columns=0)] if op in (Op.ADD, Op.MULTIPLY) else [first, step, Step(Op.ADD)]
        )
    with_it, without = (CompiledTiles(steps, lambda rows: rows, CENTRES).matrix(X) for steps in (program, [first]))
    assert not np.allclose(with_it, without)


@pytest.mark.parametrize("embed", [lambda rows: rows[:, :1], lambda rows: np.r_[rows, rows], np.ravel])
def test_rows_that_embed_in_another_shape_are_refused(embed):
    with pytest.raises(ValueError, match="embedded rows must have shape"):
        CompiledTiles([Step(Op.EUCLIDEAN, 2, formula="gaussian")], embed, CENTRES).matrix(X)


@pytest.mark.parametrize(
    "program",
    [
        [],
        [Step(Op.EUCLIDEAN, 3, formula="gaussian")],
        [Step(Op.SPLINE)],
        [Step(Op.WAVE, 1), Step(Op.ADD)],
        [Step(Op.WAVE, 1)] * 2,
        [Step(99, 1)],
        [Step(Op.EUCLIDEAN, 1, formula="cauchy")],
    ],
)
def test_a_program_that_is_not_well_formed_is_refused(program):
    with pytest.raises(ValueError, match="program"):
        CompiledTiles(program, lambda rows: rows, CENTRES)
