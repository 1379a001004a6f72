"""Loops that only compiled code calls, left as LLVM's input until the loop that Python calls takes them in.

Numba optimises each function and makes machine code of it, and then does both again inside every caller, which is
nearly half of its time. Doing so once takes some of its inner classes, so it is done only under tested releases.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

IS_TESTED = (0, 61) <= numba.version_info.short <= (0, 68) and not numba.config.DISABLE_JIT


def linked(function: Callable[..., Any], **options: Any) -> Any:
    """Python, should it call the result, runs the function as it is written."""
    options |= {"no_cpython_wrapper": True}
    if not IS_TESTED:
        return register_jitable(**options)(function)
    return _Dispatcher(function, {}, {"nopython": True, **options}, _Compiler)


if IS_TESTED:
    from numba.core import codegen, compiler, compiler_machinery, registry, typed_passes
    from numba.core.types.misc import unliteral

    class _Library(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            """The caller's library does."""

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
    class _Lowering(typed_passes.NativeLowering):
        _name = "svcqr_lowering"

        def run_pass(self, state: Any) -> bool:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.flags.no_compile = True
            super().run_pass(state)
            state.flags.no_compile = False
            state.cr = state.cr._replace(cfunc=object())  # only a key, under which callers find the library
            state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
            return True

    class _Compiler(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [
                (_Lowering if step is typed_passes.NativeLowering else step, name) for step, name in manager.passes
            ]
            manager.finalize()
            return [manager]

    class _Dispatcher(registry.CPUDispatcher):
        def __call__(self, *arguments: Any) -> Any:
            return self.py_func(*arguments)

        def get_call_template(self, args: Any, kws: Any) -> Any:
            """A constant argument gets no version of its own."""
            return super().get_call_template(tuple(map(unliteral, args)), kws)

        def add_overload(self, result: Any) -> None:
            self.overloads[tuple(result.signature.args)] = result
