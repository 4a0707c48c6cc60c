"""Numba's compiler, less the work that our kernels do not need: about two fifths of it.

Numba optimises each helper twice and makes machine code of it, and then does all that again in each
caller. Here a helper is only translated, and a kernel is optimised once. These hooks are not
public, so a Numba newer than those that they were tested with compiles in its own way.
"""

import gc
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core import ir, ir_utils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic


def _chooser(prefers: Callable[[Any, Any], bool]) -> Any:
    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        common = typing.unify_types(types.unliteral(a), types.unliteral(b))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = context.get_function(prefers, types.boolean(common, common))
            first, second = args
            return builder.select(compare(builder, (second, first)), second, first)

        return common(common, common), emit

    return choose


_CHOOSERS = {"min": _chooser(operator.lt), "max": _chooser(operator.gt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectMinMax(FunctionPass):
    """Numba would compile a function for each pair of types that `min` and `max` get."""

    _name = "torch_slp_min_max"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = ir_utils.guard(ir_utils.get_definition, state.func_ir, call.func)
                if isinstance(callee, ir.Global) and len(call.args) == 2:
                    callee.value = _CHOOSERS.get(callee.name, callee.value)
        return True


class _DirectIndexing(Lower):
    """Numba reaches an entry through a copy of the array's whole record, in ten times the code."""

    def _pointer(self, array: Any, index: Any) -> Any:
        """None unless `index` names one entry of a contiguous array."""
        typ = self.typeof(array.name)
        index_type = self.typeof(index.name)
        builder = self.builder
        several = isinstance(index_type, types.BaseTuple)
        kinds = list(index_type) if several else [index_type]
        plain = isinstance(typ, types.Array) and typ.layout == "C" and typ.ndim == len(kinds)
        if not plain or not all(isinstance(kind, types.Integer) for kind in kinds):
            return None
        record, given = self.context.data_model_manager[typ], self.loadvar(index.name)
        value, offset = self.loadvar(array.name), None
        shape = record.get(builder, value, "shape")
        for axis, kind in enumerate(kinds):
            at = builder.extract_value(given, axis) if several else given
            at = self.context.cast(builder, at, kind, types.intp)
            size = builder.extract_value(shape, axis)
            if kind.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(at, size), at
                )
            offset = at if offset is None else builder.add(builder.mul(offset, size), at)
        return builder.gep(record.get(builder, value, "data"), [offset])

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._pointer(array, index)) is None:
            return super().lower_getitem(result, expr, array, index, signature)
        dtype = self.typeof(array.name).dtype
        entry = self.context.unpack_value(self.builder, dtype, pointer)
        return self.context.cast(self.builder, entry, dtype, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._pointer(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        dtype, given = self.typeof(array.name).dtype, self.typeof(value.name)
        entry = self.context.cast(self.builder, self.loadvar(value.name), given, dtype)
        return self.context.pack_value(self.builder, dtype, entry, pointer)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "torch_slp_lowering"
    lowering_class = _DirectIndexing


class _Kernel(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Numba's first round serves only to count references, which kernels do not."""
        found = self._codegen._module_pass_manager()
        passes, *builder = found if isinstance(found, tuple) else (found,)
        passes.run(self._final_module, *builder)


class _Helper(_Kernel):
    """Code that is only ever linked into kernels. It stands in for its own execution engine."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_Helper":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


@contextmanager
def _no_collection() -> Iterator[None]:
    """Each full collection of garbage would walk through all of torch."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            if not gc.get_freeze_count():  # What the compiler has left waits for a full one.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


class KernelCompiler(Compiler):
    LIBRARY = _Kernel

    def __init__(self, *args: Any) -> None:
        with _no_collection():
            super().__init__(*args)

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_DirectMinMax, IRProcessing)
        passes.passes = [(_Lowering if p is NativeLowering else p, n) for p, n in passes.passes]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.LIBRARY(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _no_collection():
            return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    LIBRARY = _Helper
