"""
A numba type that holds one value for each of 16 or 32 pixels, and computes on them at once.

Written with it, a kernel reads as the loop for one pixel, and runs on the processor's vector units. Compilers do
not do that by themselves for a loop with many sums.
"""

import inspect
import operator
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, make_attribute_wrapper, models, overload, register_jitable, register_model
from numpy.polynomial import Chebyshev, Polynomial

from stokeserr.compiled.caching import OPTIONS
from stokeserr.compiled.caching import compiled as compiled

# Two registers of single precision: more would leave too few for the sums, and fewer would wait on each other.
# These are the features that numba's cache goes by, so a kernel is never loaded for another number of lanes.
LANES = 32 if "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES) else 16
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
inlined = njit(**_INLINED)


def share(*modules: ModuleType) -> None:
    """Let kernels call the functions of modules of plain arithmetic, which NumPy uses as they are."""
    for module in modules:
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                register_jitable(**_INLINED)(function)


class _Lanes(types.Type):
    def __init__(self, real: types.Float) -> None:
        self.real = real
        super().__init__(f"Lanes({real})")


class _ComplexLanes(types.Type):
    def __init__(self, part: _Lanes) -> None:
        self.part = part
        super().__init__(f"Complex{part}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), LANES))


@register_model(_ComplexLanes)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ComplexLanes) -> None:
        super().__init__(manager, kind, [("real", kind.part), ("imag", kind.part)])


make_attribute_wrapper(_ComplexLanes, "real", "real")
make_attribute_wrapper(_ComplexLanes, "imag", "imag")


def _spread(context: Any, builder: Any, value: Any, given: types.Type, kind: _Lanes) -> Any:
    """Copy a number to every lane."""
    if given == kind:
        return value
    empty = context.get_value_type(kind)(None)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.real), cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, LANES)(None))


@intrinsic
def grouped(_: Any, array: Any) -> Any:
    """View a contiguous array as one of lanes, each of which takes `LANES` values from its last axis."""
    kind = types.Array(_Lanes(array.dtype), array.ndim, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        old, new = context.make_array(array)(context, builder, arguments[0]), context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each) for each in (old.shape, old.strides))
        size = cgutils.intp_t(LANES * array.dtype.bitwidth // 8)
        shape[-1], strides[-1] = builder.udiv(shape[-1], cgutils.intp_t(LANES)), size
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(new, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return new._getvalue()  # noqa: SLF001

    return (kind(array), generate) if array.layout == "C" else None


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Return zeros of the type that a `grouped` array holds."""
    return array.dtype(array), lambda context, *_: context.get_value_type(array.dtype)(None)


def _lanewise(emit: Callable[..., Any], given: tuple[types.Type, ...]) -> Any:
    """Return the signature and the code of an operation on lanes, or on lanes and numbers."""
    kind = next(argument for argument in given if isinstance(argument, _Lanes))

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in zip(arguments, given, strict=True)))

    return kind(*given), generate


def _define(emit: Callable[..., Any], *operators: Callable[..., Any], mixed: Callable[..., Any] | None = None) -> None:
    """Define operators on real lanes by `emit`, and on complex ones by `mixed`, a formula for the two parts."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        if not any(isinstance(each, _ComplexLanes | types.Complex) for each in (a, b)):
            return _lanewise(emit, (a, b))
        kind: Any = next(getattr(each, "part", each) for each in (a, b) if isinstance(each, _Lanes | _ComplexLanes))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def parts(value: Any, given: Any) -> list[_Value]:
                if not isinstance(given, _ComplexLanes | types.Complex):
                    return [_Value(builder, _spread(context, builder, value, given, kind)), _Value(builder, None)]
                real = given.part if isinstance(given, _ComplexLanes) else given.underlying_float
                return [
                    _Value(builder, _spread(context, builder, builder.extract_value(value, k), real, kind))
                    for k in (0, 1)
                ]

            result = mixed(*parts(arguments[0], a), *parts(arguments[1], b))  # type: ignore[misc]
            return cgutils.make_anonymous_struct(builder, [part.value for part in result])

        return _ComplexLanes(kind)(a, b), generate

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if any(isinstance(x, _Lanes | _ComplexLanes) for x in (a, b)) else None

    for function in operators:
        overload(function, strict=False, jit_options=_INLINED)(choose)


# Products may fuse with sums, and a product with the 0 in 1j may be dropped. So a kernel must not rely on NaN in them.
_FUSED, _LOOSE = ["contract"], ["contract", "nnan", "nsz"]


class _Value(NamedTuple):
    """A part of complex lanes, whose arithmetic emits instructions. None stands for the 0 of a real number."""

    builder: Any
    value: Any

    def __add__(self, other: Any) -> Any:
        if self.value is None or other.value is None:
            return other if self.value is None else self
        return self._replace(value=self.builder.fadd(self.value, other.value, flags=_LOOSE))

    def __neg__(self) -> Any:
        return self if self.value is None else self._replace(value=self.builder.fneg(self.value, flags=_LOOSE))

    def __mul__(self, other: Any) -> Any:
        absent = self.value is None or other.value is None
        return self._replace(value=None if absent else self.builder.fmul(self.value, other.value, flags=_LOOSE))


def _quotient(a: _Value, b: _Value, c: _Value, d: _Value) -> tuple[_Value, _Value]:
    norm = (c * c + d * d).value
    scale = _Value(a.builder, a.builder.fdiv(norm.type([1.0] * LANES), norm))
    return (a * c + b * d) * scale, (b * c + -(a * d)) * scale


_define(partial(ir.IRBuilder.fadd, flags=_FUSED), operator.add, operator.iadd, mixed=lambda a, b, c, d: (a + c, b + d))
_define(partial(ir.IRBuilder.fsub, flags=_FUSED), operator.sub, mixed=lambda a, b, c, d: (a + -c, b + -d))
_define(
    partial(ir.IRBuilder.fmul, flags=_FUSED), operator.mul, mixed=lambda a, b, c, d: (a * c + -(b * d), a * d + b * c)
)
_define(ir.IRBuilder.fdiv, operator.truediv, mixed=_quotient)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), np.fmin)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), np.fmax)


@intrinsic
def _root(_: Any, x: Any) -> Any:
    def emit(builder: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(values.type, [values.type]), f"llvm.sqrt.v{LANES}f{x.real.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])

    return _lanewise(emit, (x,))


overload(np.sqrt)(lambda x: (lambda x: _root(x)) if isinstance(x, _Lanes) else None)


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose `then` where a > b, and `otherwise` elsewhere."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _lanewise(emit, (a, b, then, otherwise))


@intrinsic
def _exp(_: Any, x: Any) -> Any:
    """Return e⁻ˣ, for 0 ≤ x ≤ 30, as 2ᵏ times a polynomial. The library's exp takes one value at a time."""
    bits, fraction, degree = (32, 23, 5) if x.real == types.float32 else (64, 52, 11)
    series = Chebyshev.interpolate(np.exp2, degree, (-0.5, 0.5)).convert(kind=Polynomial).coef
    rounder = 1.5 * 2**fraction  # added to a number, it leaves the nearest integer in the last bits

    def emit(builder: Any, x: Any) -> Any:
        integers = ir.VectorType(ir.IntType(bits), LANES)

        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

        def number(value: float) -> Any:
            return x.type([float(value)] * LANES)

        k = fused(x, number(-1 / np.log(2)), number(rounder))
        rest, total = fused(x, number(-1 / np.log(2)), builder.fsub(number(rounder), k)), number(series[-1])
        for coefficient in series[-2::-1]:
            total = fused(total, rest, number(coefficient))
        exponent = builder.shl(builder.bitcast(k, integers), integers([fraction] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(total, integers), exponent), x.type)

    return _lanewise(emit, (x,))


@inlined
def decay(x: Any) -> Any:
    """Return exp(−x), for x ≥ 0, as `grid.decay` does."""
    return _exp(np.fmin(x, 30))
