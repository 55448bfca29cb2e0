"""Looking up rows of a table for each lane of a pack, or for a scalar."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfinx_fraclap._simd.packs import DOUBLE, INT32, INT64, PackType, address_of, shuffled

PANELS_PER_OCTAVE, ROW = 32, 8

_ONE, _PANEL_BITS, _LOCAL_BITS = 0x3FF0000000000000, 5, 47


def _like(value: ir.Value, element: ir.Type) -> ir.Type:
    is_pack = isinstance(value.type, ir.VectorType)
    return ir.VectorType(element, value.type.count) if is_pack else element


@intrinsic
def split_panel(typing: Any, x: Any) -> Any:
    """The panel of x ≥ 1, with each octave cut evenly, and x's place in it from −½ to ½."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        doubles, integer = values[0].type, _like(values[0], INT64)
        bits = builder.sub(builder.bitcast(values[0], integer), integer(_ONE))
        panel = builder.trunc(builder.lshr(bits, integer(_LOCAL_BITS)), _like(bits, INT32))
        rest = builder.shl(builder.and_(bits, integer(2**_LOCAL_BITS - 1)), integer(_PANEL_BITS))
        place = builder.bitcast(builder.or_(rest, integer(_ONE)), doubles)
        parts = [builder.sitofp(panel, doubles), builder.fsub(place, doubles(1.5))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), emit


@intrinsic
def row_at(typing: Any, table: Any, part: Any, panel: Any) -> Any:
    """table[part, panel] as a tuple, for a contiguous array (part, panel, ROW).

    Loading whole rows and transposing them is several times as fast as the processor's gather.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        array = context.make_array(table)(context, builder, values[0])
        row = ir.VectorType(DOUBLE, ROW)
        first = builder.mul(
            context.cast(builder, values[1], part, types.intp),
            builder.extract_value(array.shape, 1),
        )
        start = builder.gep(array.data, [builder.mul(first, INT64(ROW))])
        panels = builder.fptosi(values[2], _like(values[2], INT32))

        def load(index: ir.Value) -> ir.Value:
            address = builder.gep(start, [builder.mul(builder.zext(index, INT64), INT64(ROW))])
            return builder.load(builder.bitcast(address, row.as_pointer()), align=8, typ=row)

        if panel == types.float64:
            loaded = load(panels)
            columns = [builder.extract_element(loaded, INT32(k)) for k in range(ROW)]
        else:
            rows = [load(builder.extract_element(panels, INT32(k))) for k in range(panel.width)]
            halves = _transposed(builder, rows[:ROW]), _transposed(builder, rows[ROW:])
            both = list(range(2 * ROW))
            columns = [shuffled(builder, *pair, both) for pair in zip(*halves, strict=True)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(panel, ROW)(table, part, panel), emit


@intrinsic
def four_rows(typing: Any, table: Any, offset: Any, starts: Any, at: Any) -> Any:
    """The columns of the four rows of four numbers at the flat indices starts[at:] + offset."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first, row = address_of(context, builder, signature, values, 4)
        first = builder.bitcast(first, DOUBLE.as_pointer())
        places, index = address_of(context, builder, types.none(starts, at), values[2:], 1)
        rows = []
        for k in range(4):
            start = builder.load(builder.gep(places, [INT32(k)]), align=4, typ=index)
            start = builder.zext(builder.extract_element(start, INT32(0)), INT64)
            address = builder.bitcast(builder.gep(first, [start]), row.as_pointer())
            rows.append(builder.load(address, align=8, typ=row))
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return types.UniTuple(PackType(4), 4)(table, offset, starts, at), emit


def _transposed(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    size = len(rows)
    for bit in (2**k for k in range(size.bit_length() - 1)):
        low = [size + k - bit if k & bit else k for k in range(size)]
        high = [size + k if k & bit else k + bit for k in range(size)]
        rows = [
            shuffled(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
            for i in range(size)
        ]
    return rows
