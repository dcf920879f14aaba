"""Two number types that let a kernel work on several lanes with each instruction.

A ``Pack`` is one float for each of ``WIDTH`` lanes, and a ``Vector`` is three packs, ``x``, ``y``
and ``z``. Both take ``+``, ``-``, ``*`` and ``/`` with each other and with floats, so a force
is written as for one state. In compiled code they live in the processor's vector registers; loops
over arrays of lanes would pass every value through memory. In plain Python they are small arrays.

Each primitive is a Python function, which says what it means, under the code to emit for it.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

Pack: TypeAlias = Any
Vector: TypeAlias = Any

try:
    WIDTH = 8 if binding.get_host_cpu_features().get("avx512f") else 4
except RuntimeError:
    WIDTH = 4

_PACK_IR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
# A product and a sum may fuse into one rounding. Nothing is reordered.
_FLAGS = ("contract",)
_Function: TypeAlias = Callable[..., Any]


class _Lanes(np.ndarray[Any, Any]):
    """A pack, shape (WIDTH,), or a vector, shape (3, WIDTH). Like a float, it never changes."""

    x, y, z = (property(operator.itemgetter(axis)) for axis in range(3))
    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]
    __imul__, __itruediv__ = np.ndarray.__mul__, np.ndarray.__truediv__  # type: ignore[assignment]


class _LanesType(types.Type):  # type: ignore[misc]
    """Numba's name for a pack or a vector."""


class _VectorType(_LanesType):
    """And for a vector alone."""


_PACK, _VECTOR = _LanesType("Pack"), _VectorType("Vector")
_FLOAT, _INDEX = types.float64, types.intp
extending.register_model(_LanesType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _PACK_IR)
)
extending.register_model(_VectorType)(
    lambda manager, kind: extending.models.StructModel(manager, kind, [(a, _PACK) for a in "xyz"])
)
for _axis in "xyz":
    extending.make_attribute_wrapper(_VectorType, _axis, _axis)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _PACK_IR:
        return value
    first = builder.insert_element(_PACK_IR(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


def _split(builder: Any, value: Any) -> list[Any]:
    if isinstance(value.type, ir.LiteralStructType):
        return [builder.extract_value(value, axis) for axis in range(3)]
    return 3 * [_widen(builder, value)]


def _join(builder: Any, *packs: Any) -> Any:
    return cgutils.pack_struct(builder, [_widen(builder, pack) for pack in packs])


def _sum_of_products(builder: Any, left: Any, right: Any) -> Any:
    pairs = zip(_split(builder, left), _split(builder, right), strict=True)
    x, y, z = (builder.fmul(a, b, flags=_FLAGS) for a, b in pairs)
    return builder.fadd(builder.fadd(x, y, flags=_FLAGS), z, flags=_FLAGS)


def _select(builder: Any, *values: Any) -> Any:
    a, b, x, y = (_widen(builder, value) for value in values)
    return builder.select(builder.fcmp_ordered("<", a, b), x, y)


def _llvm(name: str, result: Any = _PACK_IR) -> _Function:
    def emit(builder: Any, *values: Any) -> Any:
        packs = [_widen(builder, value) for value in values]
        kind = ir.FunctionType(result, [_PACK_IR] * len(packs))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, packs)

    return emit


def _defined(typer: _Function, lower: _Function, *patterns: Any) -> _Function:
    """Return a decorator that teaches Numba a function: its signature, and the code to emit."""

    # Numba takes defaults here, but no star.
    def signature(a, b=None, c=None, d=None, e=None, f=None):  # type: ignore[no-untyped-def]
        return typer(*(types.unliteral(kind) for kind in (a, b, c, d, e, f) if kind is not None))

    def define(function: _Function) -> _Function:
        extending.type_callable(function)(lambda _context: signature)
        for pattern in patterns or [[types.VarArg(types.Any)]]:
            extending.lower_builtin(function, *pattern)(lower)
        return function

    return define


def _primitive(result: Any, emit: _Function) -> Callable[[_Function], _Function]:
    """Likewise, for a function of packs, vectors and floats."""
    return _defined(result, lambda _context, builder, _signature, values: emit(builder, *values))


def _arithmetic(function: _Function, instruction: str) -> None:
    def typer(*kinds: Any) -> Any:
        if not any(isinstance(kind, _LanesType) for kind in kinds):
            return None
        operands = [kind if isinstance(kind, _LanesType) else _FLOAT for kind in kinds]
        return (_VECTOR if _VECTOR in operands else _PACK)(*operands)

    def lower(_context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(_split(builder, value) for value in values), strict=True)
        if signature.return_type == _PACK:
            return getattr(builder, instruction)(*next(pairs), flags=_FLAGS)
        return _join(builder, *(getattr(builder, instruction)(*p, flags=_FLAGS) for p in pairs))

    patterns = itertools.product((_LanesType, types.Float), repeat=2)
    _defined(typer, lower, *(pattern for pattern in patterns if _LanesType in pattern))(function)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():  # noqa: C408
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, indices: Any, item: Any) -> Any:
    """Return where an item starts; the axes that are not indexed make up the item."""
    start = [*indices, *[context.get_constant(_INDEX, 0)] * (kind.ndim - len(indices))]
    view = context.make_array(kind)(context, builder, array)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, view, start), item.as_pointer()
    )


def _load_type(array: Any, *indices: Any) -> Any:
    if array.layout != "C" or array.dtype != _FLOAT:
        return None
    return (_FLOAT, _PACK, _VECTOR)[array.ndim - len(indices)](array, *[_INDEX] * len(indices))


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def read(indices: Any, item: Any) -> Any:
        address = _address(context, builder, signature.args[0], values[0], indices, item)
        return builder.load(address, align=8)

    if signature.return_type == _VECTOR:
        axes = [context.get_constant(_INDEX, axis) for axis in range(3)]
        return _join(builder, *(read([*values[1:], axis], _PACK_IR) for axis in axes))
    return read(values[1:], context.get_value_type(signature.return_type))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value, array, *indices = values
    address = _address(context, builder, signature.args[1], array, indices, value.type)
    builder.store(value, address, align=8)
    return context.get_dummy_value()


@_defined(_load_type, _load)
def load(array: Any, *indices: int) -> Any:
    """Read the float, pack or vector that the remaining axes hold. A kernel checks no index."""
    item = array[indices]
    return item.copy().view(_Lanes) if item.ndim else item


@_defined(lambda value, array, *at: types.none(value, array, *[_INDEX] * len(at)), _store)
def store(value: Any, array: Any, *indices: int) -> None:
    """Write what `load` reads."""
    array[indices] = value


@_primitive(_PACK, _widen)
def pack(value: Pack | float) -> Pack:
    """Return a float in every lane."""
    return np.full(WIDTH, value, dtype=np.float64).view(_Lanes)


@_primitive(_VECTOR, _join)
def vector(x: Pack | float, y: Pack | float, z: Pack | float) -> Vector:
    """Join three packs or floats."""
    return np.array([pack(x), pack(y), pack(z)]).view(_Lanes)


@_primitive(_PACK, _sum_of_products)
def dot(left: Vector, right: Vector) -> Pack:
    """Return the scalar product."""
    return (left * right).sum(axis=0)


@_primitive(_PACK, _llvm("sqrt"))
def sqrt(values: Pack) -> Pack:
    """Return the square root."""
    return np.sqrt(pack(values))


@_primitive(_PACK, _llvm("exp"))
def exp(values: Pack) -> Pack:
    """Return the exponential."""
    return np.exp(pack(values))


@_primitive(_PACK, _llvm("floor"))
def floor(values: Pack) -> Pack:
    """Round down."""
    return np.floor(pack(values))


@_primitive(_PACK, _llvm("minnum"))
def minimum(one: Pack, other: Pack) -> Pack:
    """Return the lesser in each lane. This and the next three pass over a NaN."""
    return np.fmin(pack(one), other)


@_primitive(_PACK, _llvm("maxnum"))
def maximum(one: Pack, other: Pack) -> Pack:
    """Return the greater in each lane."""
    return np.fmax(pack(one), other)


@_primitive(_FLOAT, _llvm("vector.reduce.fmin", ir.DoubleType()))
def least(values: Pack) -> Any:
    """Return the least lane."""
    return np.fmin.reduce(np.asarray(values))


@_primitive(_FLOAT, _llvm("vector.reduce.fmax", ir.DoubleType()))
def greatest(values: Pack) -> Any:
    """Return the greatest lane."""
    return np.fmax.reduce(np.asarray(values))


@_primitive(_FLOAT, ir.IRBuilder.extract_element)
def lane(values: Pack, index: int) -> Any:
    """Return one lane."""
    return values[index]


@_primitive(_PACK, lambda builder, values, i, value: builder.insert_element(values, value, i))
def with_lane(values: Pack, index: int, value: float) -> Pack:
    """Return a pack with one lane replaced."""
    return pack(np.where(np.arange(WIDTH) == index, value, values))


@_primitive(_PACK, _select)
def if_less(a: Pack, b: Pack, x: Pack, y: Pack) -> Pack:
    """Return x in the lanes where a < b, and y in the others."""
    return pack(np.where(a < b, x, y))
