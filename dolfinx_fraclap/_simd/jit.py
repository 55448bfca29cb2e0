"""The three ways to compile a function with Numba, and a choice of function by type."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from dolfinx_fraclap._simd.cache import KernelCache
from dolfinx_fraclap._simd.linking import LinkedOnly, Whole

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds only: the kernels rely on NaN and on the order of their sums.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_to_interpret)
    dispatcher = numba.njit(function, nogil=True, pipeline_class=Whole, **_OPTIONS)
    dispatcher._cache = cache = KernelCache(function, dispatcher.targetctx)
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn_to_compile(signature), _no_garbage_collection():
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call. It counts no references, so cannot allocate."""
    return _compile_for_kernels(function, forceinline=False)


def inline(function: Function) -> Function:
    """Like `routine`, for a function that must become part of its caller's loop."""
    return _compile_for_kernels(function, forceinline=True)


def by_type(
    default: Callable[..., Any], others: dict[type, Callable[..., Any]]
) -> Callable[..., Any]:
    """A function for kernels that is another one if its first argument is a named tuple of these.

    The choice is made when the caller is compiled, and only what is chosen gets compiled.
    """

    @intrinsic
    def chosen(typing: Any, *arguments: Any) -> Any:
        function = others.get(getattr(arguments[0], "instance_class", object), default)
        callee = typing.resolve_value_type(function)
        call = typing.resolve_function_type(callee, arguments, {})

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), arguments, call.args, strict=True)
            cast_values = [context.cast(builder, *argument) for argument in given]
            return context.get_function(callee, call)(builder, cast_values)

        return call.return_type(numba.types.StarArgTuple.from_types(arguments)), emit

    return chosen


def _compile_for_kernels(function: Function, forceinline: bool) -> Function:
    options = {"_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    dispatcher = numba.njit(function, forceinline=forceinline, pipeline_class=LinkedOnly, **options)
    if not numba.config.DISABLE_JIT:
        # Each constant that a caller passes would otherwise get a version of its own.
        compile_version = dispatcher.compile
        dispatcher.compile = lambda types: compile_version(tuple(map(numba.types.unliteral, types)))
    return cast(Function, dispatcher)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, which the collector would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _refuse_to_interpret(*arguments: object) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of dolfinx_fraclap use vector instructions "
        "that only exist compiled. Unset it."
    )
