"""The values of `simd` as vectors of eight, built on numba's internals.

Numba's cache does not notice a change to this file: delete `__pycache__` after one.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])


class _Vector(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(name="ComplexVector" if is_complex else "RealVector")


_REAL = _Vector(False)
_COMPLEX = _Vector(True)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """The real and imaginary vectors of a value or a plain number; None for no imaginary part."""
    if kind == _COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if kind == _REAL:
        return value, None
    number = context.cast(builder, value, kind, types.float64)
    vector = _VECTOR(None)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector, None


def _joined(builder: Any, real: Any, imag: Any) -> Any:
    if imag is None:
        return real
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imag, 1)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, vectors)


# Arithmetic on parts, in which None stands for zero.
def _plus(builder: Any, a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    # Products are fused here. Left to the optimiser, a kernel that has just been compiled and the
    # same kernel from the cache would round differently, and a seed would not reproduce.
    for product, other in ((a, b), (b, a)):
        if getattr(product, "opname", "") == "fmul":
            return _call(builder, "fmuladd", *product.operands, other)
    return builder.fadd(a, b)


def _minus(builder: Any, a: Any, b: Any) -> Any:
    if getattr(b, "opname", "") == "fmul":
        return _plus(builder, a, builder.fmul(builder.fneg(b.operands[0]), b.operands[1]))
    return a if b is None else _plus(builder, a, builder.fneg(b))


def _times(builder: Any, a: Any, b: Any) -> Any:
    return None if a is None or b is None else builder.fmul(a, b)


def _sum(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _plus(builder, a[0], b[0]), _plus(builder, a[1], b[1])


def _difference(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _minus(builder, a[0], b[0]), _minus(builder, a[1], b[1])


def _product(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    real = _minus(builder, _times(builder, a[0], b[0]), _times(builder, a[1], b[1]))
    return real, _plus(builder, _times(builder, a[0], b[1]), _times(builder, a[1], b[0]))


def _define(operation: Any, rule: Any) -> None:
    def result(a: Any, b: Any) -> _Vector | None:
        numbers = all(isinstance(v, _Vector | types.Float | types.Integer) for v in (a, b))
        if not numbers or not any(isinstance(v, _Vector) for v in (a, b)):
            return None
        return _COMPLEX if _COMPLEX in (a, b) else _REAL

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_parts(context, builder, *v) for v in zip(signature.args, values, strict=True))
        return _joined(builder, *rule(builder, a, b))

    type_callable(operation)(lambda context: result)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(lower)


for _operation, _rule in (
    (operator.add, _sum),
    (operator.iadd, _sum),
    (operator.sub, _difference),
    (operator.isub, _difference),
    (operator.mul, _product),
    (operator.imul, _product),
):
    _define(_operation, _rule)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _COMPLEX

    def resolve_real(self, kind: Any) -> _Vector:
        return _REAL

    resolve_imag = resolve_real


lower_getattr(_COMPLEX, "real")(lambda context, builder, kind, z: builder.extract_value(z, 0))
lower_getattr(_COMPLEX, "imag")(lambda context, builder, kind, z: builder.extract_value(z, 1))


def _address(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> Any:
    """A pointer to `array[index]`, from the first two arguments of a call."""
    kind, index_kinds = signature.args[:2]
    given = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, value, was, types.intp) for value, was in given]
    array = context.make_array(kind)(context, builder, values[0])
    last = context.get_constant(types.intp, 0)
    shape = [*cgutils.unpack_tuple(builder, array.shape)[:-1], last.type(WIDTH)]
    pointer = cgutils.get_item_pointer2(
        context, builder, array.data, shape, None, "C", [*index, last]
    )
    return builder.bitcast(pointer, context.get_value_type(result).as_pointer())


def _indexes(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float64 and len(index) == array.ndim - 1


def _reader(result: _Vector) -> Any:
    def read(typing: Any, array: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, result), align=8)

        return (result(array, index), lower) if _indexes(array, index) else None

    return intrinsic(read)


real_at = _reader(_REAL)
"""The real value at `array[index]`."""
complex_at = _reader(_COMPLEX)
"""The complex value that begins at `array[index]`."""


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a value at `array[index]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, value), align=8)

    return (types.void(array, index, value), lower) if _indexes(array, index) else None


@intrinsic
def pair(typing: Any, real: Any, imag: Any) -> Any:
    """The complex value with these parts, each a real value or a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_parts(context, builder, *v) for v in zip(signature.args, values, strict=True))
        return _joined(builder, a[0], b[0])

    return _COMPLEX(real, imag), lower


@intrinsic
def conj(typing: Any, value: Any) -> Any:
    """The complex conjugate."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = _parts(context, builder, value, values[0])
        return _joined(builder, real, builder.fneg(imag))

    return _COMPLEX(_COMPLEX), lower


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Re(conj(a) b), of two complex values."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        u, v = (_parts(context, builder, _COMPLEX, value) for value in values)
        return _plus(builder, _times(builder, u[0], v[0]), _times(builder, u[1], v[1]))

    return _REAL(_COMPLEX, _COMPLEX), lower


@intrinsic
def inverse(typing: Any, value: Any) -> Any:
    """One over a real value."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fdiv(_VECTOR([1.0] * WIDTH), values[0])

    return _REAL(_REAL), lower


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root of a real value."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "sqrt", *values)

    return _REAL(_REAL), lower
