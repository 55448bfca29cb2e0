"""Stacks of packs: as many as fill some registers, so twice as many in single precision.

A stack is just a wider pack. It gives the processor more work that does not wait for other work,
and shares out the cost of a loop and of what the layers have in common.
"""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from dolfinx_fraclap._simd.packs import INT32, LANES, PackType, address_of, broadcast, shuffled


def stack_functions(nbytes: int) -> tuple[Any, Any, Any]:
    """Make three functions of an array and a flat index, which give stacks of this size.

    The first loads a whole stack. The second fills each layer with one element, and the third
    loads one pack into all the layers.
    """

    def loader(step: int, layer_width: int) -> Any:
        @intrinsic
        def load(typing: Any, array: Any, index: Any) -> Any:
            width = 8 * nbytes // array.dtype.bitwidth

            def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
                start, vector = address_of(context, builder, signature, values, layer_width)
                places = [builder.gep(start, [INT32(step * k)]) for k in range(width // LANES)]
                layers = [builder.load(place, align=4, typ=vector) for place in places]
                if layer_width == 1:
                    scalars = [builder.extract_element(layer, INT32(0)) for layer in layers]
                    layers = [broadcast(builder, scalar, LANES) for scalar in scalars]
                while len(layers) > 1:
                    both = range(2 * layers[0].type.count)
                    pairs = zip(layers[::2], layers[1::2], strict=True)
                    layers = [shuffled(builder, *pair, both) for pair in pairs]
                return layers[0]

            return PackType(width, array.dtype)(array, index), emit

        return load

    return loader(1, LANES), loader(1, 1), loader(0, LANES)
