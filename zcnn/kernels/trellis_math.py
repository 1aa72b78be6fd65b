"""Exponentials and logarithms on lanes, and the three arithmetics that a trellis can run in.

LLVM has no vector exp or log of its own, so these are series, summed to the precision of the lanes.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from zcnn.kernels.jit import kernel
from zcnn.kernels.lanes import LANES, Parts, binary, maximum, unary

PROBABILITY, LOG, MAX_LOG = range(3)
IMPOSSIBLE = -1e36  # a logarithm of zero that stays finite when a few are added

# The recursions allocate nothing, and counting references to their arrays would cost more than a small step.
routine = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


class _Emitter:
    """Writes LLVM code for vectors of one precision."""

    def __init__(self, builder: Any, like: Any) -> None:
        self.builder, self.real = builder, like.type
        self.single = isinstance(like.type.element, ir.FloatType)
        self.mantissa, self.bias = (23, 127) if self.single else (52, 1023)
        self.integer = ir.VectorType(ir.IntType(32 if self.single else 64), LANES)

    def number(self, value: float) -> Any:
        return ir.Constant(self.real, [value] * LANES)

    def whole(self, value: int) -> Any:
        return ir.Constant(self.integer, [value] * LANES)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def series(self, x: Any, coefficients: list[float]) -> Any:
        total = self.number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.multiply_add(total, x, self.number(coefficient))
        return total

    def exp(self, x: Any) -> Any:
        builder = self.builder
        # Adding this rounds to a whole power of two, and leaves it biased in the lowest bits.
        magic = self.number(1.5 * 2**self.mantissa + self.bias)
        rounded = self.multiply_add(x, self.number(1 / math.log(2)), magic)
        rest = self.multiply_add(builder.fsub(rounded, magic), self.number(-math.log(2)), x)
        power = builder.shl(builder.bitcast(rounded, self.integer), self.whole(self.mantissa))
        terms = [1 / math.factorial(k) for k in range(7 if self.single else 13)]
        return builder.fmul(self.series(rest, terms), builder.bitcast(power, self.real))

    def add_log1p(self, base: Any, x: Any) -> Any:
        """Return base + ln(1 + x) for x from 0 to 1, as 2·atanh(x/(2 + x))."""
        ratio = self.builder.fdiv(x, self.builder.fadd(x, self.number(2.0)))
        terms = [2 / (2 * k + 1) for k in range(6 if self.single else 15)]
        return self.multiply_add(self.series(self.builder.fmul(ratio, ratio), terms), ratio, base)


def _log(builder: Any, a: Parts) -> Parts:
    emit = _Emitter(builder, a[0])
    raw = builder.bitcast(a[0], emit.integer)
    power = builder.sub(builder.lshr(raw, emit.whole(emit.mantissa)), emit.whole(emit.bias))
    mantissa = builder.bitcast(builder.sub(raw, builder.shl(power, emit.whole(emit.mantissa))), emit.real)
    base = builder.fmul(builder.sitofp(power, emit.real), emit.number(math.log(2)))
    return emit.add_log1p(base, builder.fsub(mantissa, emit.number(1.0))), None


def _log_add(builder: Any, a: Parts, b: Parts) -> Parts:
    emit = _Emitter(builder, a[0])
    high = emit.larger(a[0], b[0])
    low = builder.select(builder.fcmp_ordered("<", a[0], b[0]), a[0], b[0])
    # The floor keeps the series away from subnormal numbers, which are slow.
    gap = emit.larger(builder.fsub(low, high), emit.number(-30.0 if emit.single else -80.0))
    return emit.add_log1p(high, emit.exp(gap)), None


exp = unary(lambda builder, a: (_Emitter(builder, a[0]).exp(a[0]), None))  # for results that are normal numbers
log = unary(_log)
log_add = binary(_log_add)
exceeds = binary(lambda builder, a, b: (builder.uitofp(builder.fcmp_ordered(">", a[0], b[0]), a[0].type), None))


@intrinsic
def store_whole(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write lanes that hold whole numbers to one row of a contiguous ``[rows, LANES]`` integer array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(array.dtype), LANES)
        data = builder.bitcast(context.make_array(array)(context, builder, args[0]).data, vector.as_pointer())
        builder.store(builder.fptosi(args[2], vector), builder.gep(data, [args[1]]), align=2)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), generate


@inlined
def plus(a: Any, b: Any, mode: int) -> Any:
    """Return the weight of either of two paths."""
    if mode == PROBABILITY:
        return a + b
    return log_add(a, b) if mode == LOG else maximum(a, b)


@inlined
def times(a: Any, b: Any, mode: int) -> Any:
    """Return the weight of one stretch of a path followed by another."""
    return a * b if mode == PROBABILITY else a + b
