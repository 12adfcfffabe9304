"""Explicit vector arithmetic for Numba.

Numba has no vector ``exp`` or ``cos``, and its optimiser will not hold a block of sums in registers. So the
innermost loops are written with the values below, whose operators emit LLVM vector instructions. LLVM maps
those onto whatever registers the processor has.

A function marked `emitted` runs once, while its caller compiles. In it, a Python ``for`` is unrolled, and a
``for`` over `Value.range` becomes a loop of the compiled code.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from akrr._machine.jit import processor_features

T = TypeVar("T")

REGISTER_BYTES = 64 if "+avx512f" in processor_features() else 32
"""The width of a vector. On a processor with narrower registers, LLVM splits each one."""


class Value:
    """An integer, or a vector of floats, in the code being emitted."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    @property
    def in_float32(self) -> bool:
        """Whether the lanes are float32."""
        return isinstance(self.value.type.element, ir.FloatType)

    def like(self, other: Value | float) -> Value:
        """Return ``other`` as a `Value`: a number becomes a constant of this value's type."""
        if isinstance(other, Value):
            return other
        kind = self.value.type
        return self._new(kind([float(other)] * kind.count if isinstance(kind, ir.VectorType) else other))

    def _new(self, value: ir.Value) -> Value:
        return Value(self.builder, value)

    def _apply(self, name: str, other: Value | float) -> Value:
        operands = self.value, self.like(other).value
        if isinstance(self.value.type, ir.IntType):
            return self._new(getattr(self.builder, name)(*operands))
        # "contract" allows fused multiply-adds. Nothing is reordered: `rounded` relies on that.
        return self._new(getattr(self.builder, "f" + name)(*operands, flags=["contract"]))

    def _call(self, name: str) -> Value:
        kind = self.value.type
        symbol = f"llvm.{name}.v{kind.count}f{32 if self.in_float32 else 64}"
        function = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), symbol)
        return self._new(self.builder.call(function, [self.value]))

    def __add__(self, other: Value | float) -> Value:
        return self._apply("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._apply("sub", other)

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Value | float) -> Value:
        return self._apply("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._apply("div", other)

    def __abs__(self) -> Value:
        return self._call("fabs")

    def sqrt(self) -> Value:
        return self._call("sqrt")

    def choose(self, comparison: str, bound: Value | float, yes: Value | float, no: Value | float) -> Value:
        """Return ``yes`` where ``self <comparison> bound``, and ``no`` elsewhere."""
        compare = self.builder.icmp_signed if isinstance(self.value.type, ir.IntType) else self.builder.fcmp_ordered
        holds = compare(comparison, self.value, self.like(bound).value)
        return self._new(self.builder.select(holds, self.like(yes).value, self.like(no).value))

    def at_most(self, bound: Value | float) -> Value:
        return self.choose("<", bound, self, bound)

    def at_least(self, bound: Value | float) -> Value:
        return self.choose(">", bound, self, bound)

    def polynomial(self, coefficients: Sequence[Value | float]) -> Value:
        """Evaluate a polynomial at this value by Horner's rule. The constant term is first in ``coefficients``."""
        total = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * self + coefficient
        return total

    # Adding 1.5 * 2^mantissa pushes the fraction out of a float, and leaves the integer in its low bits.

    @property
    def _mantissa(self) -> int:
        return 23 if self.in_float32 else 52

    def _bits(self, constant: int | None = None) -> ir.Value:
        kind = ir.VectorType(ir.IntType(32 if self.in_float32 else 64), self.value.type.count)
        return self.builder.bitcast(self.value, kind) if constant is None else kind([constant] * kind.count)

    def _from_bits(self, bits: ir.Value) -> Value:
        return self._new(self.builder.bitcast(bits, self.value.type))

    def rounded(self) -> Value:
        """The nearest whole number."""
        magic = 1.5 * 2.0**self._mantissa
        return (self + magic) - magic

    def halved(self, times: Value) -> Value:
        """``self / 2 ** times.rounded()``, which must stay a normal number."""
        whole = (times + 1.5 * 2.0**self._mantissa)._bits()
        exponent = self.builder.shl(whole, self._bits(self._mantissa))
        return self._from_bits(self.builder.sub(self._bits(), exponent))

    def exponent(self) -> Value:
        """``floor(log2(self))`` of a positive normal number."""
        biased = self.builder.lshr(self._bits(), self._bits(self._mantissa))
        shift = 2.0**self._mantissa
        as_float = self._from_bits(self.builder.or_(biased, self.like(shift)._bits()))
        return as_float - (shift + (127 if self.in_float32 else 1023))

    def range(self, start: Value | int = 0, step: int = 1) -> Iterator[Value]:
        """A compiled loop over ``range(start, self, step)``."""
        first = self.like(start).value
        stride = self.like(step).value
        with cgutils.for_range_slice(self.builder, first, self.value, stride) as (index, _):
            yield self._new(index)

    def branches(self, cases: Mapping[Any, T]) -> Iterator[T]:
        """A compiled switch. The code emitted while a case is yielded runs only if this integer is that case's key."""
        end = self.builder.append_basic_block()
        switch = self.builder.switch(self.value, end)
        for key, case in cases.items():
            block = self.builder.append_basic_block()
            switch.add_case(self.like(int(key)).value, block)
            self.builder.position_at_end(block)
            yield case
            self.builder.branch(end)
        self.builder.position_at_end(end)


class Variable:
    """A vector that a compiled loop can update."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = cgutils.alloca_once(self._builder, initial.value.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    def set(self, value: Value) -> None:
        self._builder.store(value.value, self._slot)

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


Index = tuple[Value | int, ...]


class Memory:
    """A C-ordered array, read and written a vector at a time along its last axis, without bounds checks."""

    def __init__(self, context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> None:
        self._context = context
        self._builder = builder
        self._kind = kind
        self._array = context.make_array(kind)(context, builder, value)
        self._element = context.get_data_type(kind.dtype)
        self._size = kind.dtype.bitwidth // 8
        self.shape = [Value(builder, n) for n in cgutils.unpack_tuple(builder, self._array.shape)]
        self.register = REGISTER_BYTES // self._size
        """The lanes that one register holds."""

    def _pointer(self, index: Index, lanes: int | None = None) -> ir.Value:
        positions = [self.shape[0].like(i).value for i in index]
        pointer = cgutils.get_item_pointer(self._context, self._builder, self._kind, self._array, positions)
        if lanes is None:
            return pointer
        return self._builder.bitcast(pointer, ir.VectorType(self._element, lanes).as_pointer())

    def zeros(self, lanes: int) -> Value:
        return Value(self._builder, ir.VectorType(self._element, lanes)([0.0] * lanes))

    def load(self, index: Index, lanes: int) -> Value:
        return Value(self._builder, self._builder.load(self._pointer(index, lanes), align=self._size))

    def store(self, index: Index, vector: Value) -> None:
        self._builder.store(vector.value, self._pointer(index, vector.value.type.count), align=self._size)

    def spread(self, index: Index, lanes: int) -> Value:
        """One element, copied to every lane."""
        one = self.load(index, 1).value
        return Value(self._builder, self._builder.shuffle_vector(one, one, _positions([0] * lanes)))

    def integer(self, index: Index) -> Value:
        """One element of an array of integers."""
        return Value(self._builder, self._builder.load(self._pointer(index)))

    def store_sum(self, index: Index, vector: Value) -> None:
        """Write the sum of the lanes to one element."""
        total = vector.value
        while (half := total.type.count // 2) > 0:
            low = self._builder.shuffle_vector(total, total, _positions(range(half)))
            high = self._builder.shuffle_vector(total, total, _positions(range(half, 2 * half)))
            total = self._builder.fadd(low, high)
        self.store(index, Value(self._builder, total))


def _positions(positions: Sequence[int]) -> ir.Constant:
    return ir.VectorType(ir.IntType(32), len(positions))(list(positions))


def emitted(body: Callable[..., None]) -> Any:
    """Make ``body`` callable from compiled code. It gets arrays as `Memory` and integers as `Value`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        body(
            *(
                Memory(context, builder, kind, value)
                if isinstance(kind, numba.types.Array)
                else Value(builder, context.cast(builder, value, kind, numba.intp))
                for kind, value in zip(signature.args, values, strict=True)
            )
        )
        return context.get_dummy_value()

    def typer(context: Any, *kinds: Any) -> Any:
        return numba.void(*map(numba.types.unliteral, kinds)), generate

    # Numba matches the arguments of a call against the typer's signature.
    names = ["context", *inspect.signature(body).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(typer)
