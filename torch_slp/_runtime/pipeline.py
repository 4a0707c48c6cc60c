"""A Numba compiler pipeline that skips about 40 % of the work, which our kernels do not need.

Numba optimises each helper twice and generates its machine code, and then repeats all that in each
caller. Here a helper is only translated to LLVM IR, and a kernel is optimised once. The hooks are
private, so `compile.py` uses this module only with versions of Numba that have been tested.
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


def _select_intrinsic(prefers: Callable[[Any, Any], bool]) -> Any:
    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        common = typing.unify_types(types.unliteral(a), types.unliteral(b))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = context.get_function(prefers, types.boolean(common, common))
            first, second = args
            return builder.select(compare(builder, (second, first)), second, first)

        return common(common, common), emit

    return choose


_MIN_AND_MAX = {"min": _select_intrinsic(operator.lt), "max": _select_intrinsic(operator.gt)}


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectMinMax(FunctionPass):
    """Lowers `min` and `max` directly. Numba would compile a function for each pair of types."""

    _name = "torch_slp_min_max"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = ir_utils.guard(ir_utils.get_definition, state.func_ir, call.func)
                if isinstance(callee, ir.Global) and len(call.args) == 2:
                    callee.value = _MIN_AND_MAX.get(callee.name, callee.value)
        return True


class _DirectIndexing(Lower):
    """Lowers array indexing to pointer arithmetic.

    Numba's own lowering emits ten times the code.
    """

    def _pointer(self, array: Any, index: Any) -> Any:
        """Return the address of `array[index]`, or None unless that is one contiguous element."""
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
            position = builder.extract_value(given, axis) if several else given
            position = self.context.cast(builder, position, kind, types.intp)
            size = builder.extract_value(shape, axis)
            if kind.signed:
                position = builder.select(
                    builder.icmp_signed("<", position, position.type(0)),
                    builder.add(position, size),
                    position,
                )
            offset = (
                position if offset is None else builder.add(builder.mul(offset, size), position)
            )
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


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise once.

        Numba's first round only prunes reference counts, and kernels have none.
        """
        found = self._codegen._module_pass_manager()
        passes, *builder = found if isinstance(found, tuple) else (found,)
        passes.run(self._final_module, *builder)


class _HelperLibrary(_KernelLibrary):
    """Holds code that is only linked into kernels. It acts as its own dummy execution engine."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_HelperLibrary":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the garbage collector, since each full collection would traverse all of torch."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            if not gc.get_freeze_count():  # Move the compiler's garbage to the oldest generation.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


class KernelCompiler(Compiler):
    LIBRARY = _KernelLibrary

    def __init__(self, *args: Any) -> None:
        with _garbage_collection_paused():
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
        with _garbage_collection_paused():
            return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    LIBRARY = _HelperLibrary
