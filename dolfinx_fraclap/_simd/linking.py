"""Optimising a kernel once, as a whole.

Numba would optimise each function that it calls and make machine code of it, along with all that
this calls in turn. So a function ten calls deep would be optimised ten times, though only its copy
in the kernel ever runs.
"""

import copy
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler


class LinkedOnly(compiler.Compiler):
    """For what only kernels call: Numba's usual passes, which end with LLVM's intermediate code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.targetctx = context = copy.copy(self.state.targetctx)
        self.state.library = _Unfinished(context.codegen(), "linked")
        context.get_executable = _placeholder


class Whole(compiler.Compiler):
    """Numba's usual passes, for a kernel with all that it calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Whole(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()


class _Whole(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # Numba passes every field of a tuple. Only for its own functions may LLVM drop the unused.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class _Unfinished(_Whole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def _placeholder(library: _Unfinished, *_: object) -> object:
    """It stands for the machine code, by which Numba tells the versions of a function apart."""
    library.finalize()
    return object().__sizeof__  # Numba wants a built-in function, and each must be a new one
