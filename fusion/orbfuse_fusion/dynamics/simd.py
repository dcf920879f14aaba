"""Two number types that let a kernel work on several lanes with each instruction.

A ``Pack`` is one float for each of ``WIDTH`` lanes, and a ``Vector`` is three packs, ``x``, ``y``
and ``z``. Both take ``+``, ``-``, ``*`` and ``/`` with each other and with floats, so a force
is written as for one state. They exist only in compiled code, where they live in the
processor's vector registers; loops over arrays of lanes would pass every value through memory.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.datamodel.models import PrimitiveModel
from numba.core.typing import templates

Pack: TypeAlias = Any
Vector: TypeAlias = Any

try:
    WIDTH = 8 if binding.get_host_cpu_features().get("avx512f") else 4
except RuntimeError:
    WIDTH = 4

_PACK_IR = ir.VectorType(ir.DoubleType(), WIDTH)
_VECTOR_IR = ir.ArrayType(_PACK_IR, 3)
_INT32 = ir.IntType(32)
# A product and a sum may fuse into one rounding. Nothing is reordered.
_FLAGS = ("contract",)
_Emit: TypeAlias = Callable[..., Any]


class _LanesType(types.Type):  # type: ignore[misc]
    """Numba's name for a pack or a vector."""


_PACK, _VECTOR, _FLOAT, _INDEX = _LanesType("Pack"), _LanesType("Vector"), types.float64, types.intp
extending.register_model(_LanesType)(
    lambda manager, kind: PrimitiveModel(manager, kind, _PACK_IR if kind == _PACK else _VECTOR_IR)
)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _PACK_IR:
        return value
    first = builder.insert_element(_PACK_IR(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))


def _split(builder: Any, value: Any) -> list[Any]:
    if value.type == _VECTOR_IR:
        return [builder.extract_value(value, axis) for axis in range(3)]
    return 3 * [_widen(builder, value)]


def _join(builder: Any, *packs: Any) -> Any:
    return cgutils.pack_array(builder, [_widen(builder, pack) for pack in packs])


def _sum_of_products(builder: Any, left: Any, right: Any) -> Any:
    pairs = zip(_split(builder, left), _split(builder, right), strict=True)
    x, y, z = (builder.fmul(a, b, flags=_FLAGS) for a, b in pairs)
    return builder.fadd(builder.fadd(x, y, flags=_FLAGS), z, flags=_FLAGS)


def _llvm(name: str, result: Any = _PACK_IR) -> _Emit:
    def emit(builder: Any, *values: Any) -> Any:
        packs = [_widen(builder, value) for value in values]
        kind = ir.FunctionType(result, [_PACK_IR] * len(packs))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, packs)

    return emit


def _define(function: Any, typer: Callable[..., Any], lower: _Emit, *patterns: Any) -> Any:
    """Teach Numba a function: the signature for given types, and the code to emit."""

    def generic(_self: Any, arguments: Any, _keywords: Any) -> Any:
        return typer(*arguments)

    templates.infer_global(function, types.Function(_template(function, generic)))
    for pattern in patterns:
        extending.lower_builtin(function, *pattern)(lower)
    return function


def _template(function: Any, generic: Any) -> Any:
    members = {"key": staticmethod(function), "generic": generic}
    return templates.infer(type("Template", (templates.AbstractTemplate,), members))


def _compiled_only(name: str) -> Any:
    def function(*_arguments: Any) -> Any:
        raise TypeError(f"{name} works only inside a kernel")

    function.__name__ = function.__qualname__ = name
    return function


def _primitive(name: str, result: Any, emit: _Emit) -> Any:
    """Define a function of packs, vectors and floats."""
    return _define(
        _compiled_only(name),
        lambda *kinds: result(*map(types.unliteral, kinds)),
        lambda _context, builder, _signature, values: emit(builder, *values),
        [types.VarArg(types.Any)],
    )


def _arithmetic(function: Any, instruction: str) -> None:
    def generic(_self: Any, kinds: Any, _keywords: Any) -> Any:
        if not any(isinstance(kind, _LanesType) for kind in kinds):
            return None
        operands = [kind if isinstance(kind, _LanesType) else _FLOAT for kind in kinds]
        return (_VECTOR if _VECTOR in operands else _PACK)(*operands)

    def lower(_context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(_split(builder, value) for value in values), strict=True)
        if signature.return_type == _PACK:
            return getattr(builder, instruction)(*next(pairs), flags=_FLAGS)
        return _join(builder, *(getattr(builder, instruction)(*p, flags=_FLAGS) for p in pairs))

    templates.infer_global(function, types.Function(_template(function, generic)))
    for pattern in itertools.product((_LanesType, types.Float), repeat=2):
        if _LanesType in pattern:
            extending.lower_builtin(function, *pattern)(lower)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():  # noqa: C408
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


class _Components(templates.AttributeTemplate):  # type: ignore[misc]
    key = _VECTOR

    def generic_resolve(self, _kind: Any, name: str) -> Any:
        return _PACK if name in ("x", "y", "z") else None


templates.infer_getattr(_Components)
extending.lower_getattr_generic(_LanesType)(
    lambda _context, builder, _kind, value, name: builder.extract_value(value, "xyz".index(name))
)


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


# load(array, i, ...) reads the float, pack or vector that the remaining axes hold, unchecked.
load = _define(_compiled_only("load"), _load_type, _load, [types.VarArg(types.Any)])
# store(value, array, i, ...) is its inverse.
store = _define(
    _compiled_only("store"),
    lambda value, array, *indices: types.none(value, array, *[_INDEX] * len(indices)),
    _store,
    [types.VarArg(types.Any)],
)

pack = _primitive("pack", _PACK, _widen)
vector = _primitive("vector", _VECTOR, _join)
dot = _primitive("dot", _PACK, _sum_of_products)
sqrt = _primitive("sqrt", _PACK, _llvm("sqrt"))
exp = _primitive("exp", _PACK, _llvm("exp"))
floor = _primitive("floor", _PACK, _llvm("floor"))
# These four pass over a NaN.
minimum = _primitive("minimum", _PACK, _llvm("minnum"))
maximum = _primitive("maximum", _PACK, _llvm("maxnum"))
least = _primitive("least", _FLOAT, _llvm("vector.reduce.fmin", ir.DoubleType()))
greatest = _primitive("greatest", _FLOAT, _llvm("vector.reduce.fmax", ir.DoubleType()))
# lane(values, i) reads one lane, and with_lane(values, i, value) replaces it.
lane = _primitive("lane", _FLOAT, lambda builder, values, i: builder.extract_element(values, i))
with_lane = _primitive(
    "with_lane", _PACK, lambda builder, values, i, value: builder.insert_element(values, value, i)
)
# if_less(a, b, x, y) is x in the lanes where a < b, and y in the others.
if_less = _primitive(
    "if_less",
    _PACK,
    lambda builder, a, b, x, y: builder.select(
        builder.fcmp_ordered("<", _widen(builder, a), _widen(builder, b)),
        _widen(builder, x),
        _widen(builder, y),
    ),
)
