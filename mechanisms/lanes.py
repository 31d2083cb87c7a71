"""Compare several numbers at once. LLVM does not vectorise loops this short by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16


@intrinsic  # type: ignore[untyped-decorator]
def count_above(typing: Any, values: Any, first: Any, bar: Any) -> Any:
    """How many of the LANES values from position `first` of a contiguous float array are above `bar`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, bar = arguments
        vector = ir.VectorType(ir.DoubleType(), LANES)
        start = builder.gep(context.make_array(signature.args[0])(context, builder, array).data, [first])
        loaded = builder.load(builder.bitcast(start, vector.as_pointer()), align=8)
        bars = builder.insert_element(ir.Constant(vector, None), bar, ir.IntType(32)(0))
        bars = builder.shuffle_vector(bars, bars, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        above = builder.bitcast(builder.fcmp_ordered(">", loaded, bars), ir.IntType(LANES))
        return builder.zext(builder.ctpop(above), ir.IntType(64))

    return types.int64(values, types.int64, types.float64), generate
