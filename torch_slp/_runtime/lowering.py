"""Lowering Numba's IR to a fraction of the LLVM IR that Numba itself would emit.

Every later stage takes time in proportion to that IR. Numba keeps each variable and each array's
fields in memory, clears them for its reference counts, and leaves it to LLVM to undo all that.
Kernels count no references, so their values can stay in registers from the start.
"""

import collections
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.callconv import CPUCallConv
from numba.core.cpu import CPUContext
from numba.core.datamodel.packer import ArgPacker
from numba.core.lowering import Lower
from numba.core.pythonapi import NativeValue, PythonAPI


class DirectLowering(Lower):
    """Lowers variables, indexing and loops over ranges, and leaves the rest to Numba."""

    def _find_singly_assigned_variable(self) -> None:
        """Find the variables with one assignment, which is lowered and run before each use."""
        assigned, used = collections.defaultdict(list), collections.defaultdict(set)
        for label, block in self.blocks.items():
            for statement in block.body:
                variables = statement.list_vars()
                if isinstance(statement, ir.Assign):
                    variables.remove(statement.target)
                    assigned[statement.target.name].append(label)
                for variable in variables:
                    used[variable.name].add(label)
        dominators = compute_cfg_from_blocks(self.blocks).dominators()
        self._in_registers = {
            name
            for name, (label, *others) in assigned.items()
            if not others and all(label <= use and label in dominators[use] for use in used[name])
        }
        self._values: dict[str, Any] = {}

    def pre_block(self, block: Any) -> None:
        self._cur_ir_block = block

    def _cell(self, llvm_type: Any) -> Any:
        with self.builder.goto_entry_block():
            return self.builder.alloca(llvm_type)

    def getvar(self, name: str) -> Any:
        if name not in self.varmap:
            self.varmap[name] = self._cell(self.context.get_value_type(self.typeof(name)))
        return self.varmap[name]

    def loadvar(self, name: str) -> Any:
        if name in self._in_registers:
            return self._values[name]
        return self.builder.load(self.getvar(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._in_registers:
            self._values[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def delvar(self, name: str) -> None:
        pass

    def _field(self, variable: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        return model.get(self.builder, self.loadvar(variable.name), name)

    def _length(self, array: Any, axis: int) -> Any:
        return self.builder.extract_value(self._field(array, "shape"), axis)

    def _pointer(self, array: Any, index: Any) -> Any:
        """Return the address of `array[index]`, or None unless that is one contiguous element."""
        typ, index_type = self.typeof(array.name), self.typeof(index.name)
        builder = self.builder
        several = isinstance(index_type, types.BaseTuple)
        kinds = list(index_type) if several else [index_type]
        plain = isinstance(typ, types.Array) and typ.layout == "C" and typ.ndim == len(kinds)
        if not plain or not all(isinstance(kind, types.Integer) for kind in kinds):
            return None
        given, offset = self.loadvar(index.name), None
        for axis, kind in enumerate(kinds):
            position = builder.extract_value(given, axis) if several else given
            position = self.context.cast(builder, position, kind, types.intp)
            if kind.signed and getattr(kind, "literal_value", -1) < 0:
                from_end = builder.add(position, self._length(array, axis))
                is_negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(is_negative, from_end, position)
            if offset is not None:
                position = builder.add(builder.mul(offset, self._length(array, axis)), position)
            offset = position
        return builder.gep(self._field(array, "data"), [offset])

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

    def lower_expr(self, result: Any, expr: Any) -> Any:
        if expr.op == "getiter" and isinstance(self.typeof(expr.value.name), types.RangeType):
            return self._start_range(result, expr.value) or super().lower_expr(result, expr)
        if expr.op == "iternext":
            if isinstance(self.typeof(expr.value.name), types.RangeIteratorType):
                return self._next_in_range(result, expr.value)
        elif expr.op in ("pair_first", "pair_second"):
            part = expr.op.removeprefix("pair_")
            kind = getattr(self.typeof(expr.value.name), f"{part}_type")
            return self.context.cast(self.builder, self._field(expr.value, part), kind, result)
        return super().lower_expr(result, expr)

    def _struct(self, typ: Any, *fields: Any) -> Any:
        value = llvm.Constant(self.context.get_value_type(typ), llvm.Undefined)
        for position, field in enumerate(fields):
            value = self.builder.insert_value(value, field, position)
        return value

    def _start_range(self, iterator_type: Any, span: Any) -> Any:
        """Return the iterator of a range, or None unless its step is known to be 1."""
        calls = self.func_ir._definitions[span.name]
        if len(calls) != 1 or getattr(calls[0], "op", "") != "call" or len(calls[0].args) > 2:
            return None
        if self.typeof(calls[0].func.name).typing_key is not range:
            return None
        builder = self.builder
        start, stop = self._field(span, "start"), self._field(span, "stop")
        position, remaining = self._cell(start.type), self._cell(start.type)
        builder.store(start, position)
        builder.store(builder.sub(stop, start), remaining)
        return self._struct(iterator_type, position, stop, start.type(1), remaining)

    def _next_in_range(self, pair_type: Any, iterator: Any) -> Any:
        builder = self.builder
        position, remaining = self._field(iterator, "iter"), self._field(iterator, "count")
        value, count = builder.load(position), builder.load(remaining)
        builder.store(builder.add(value, self._field(iterator, "step")), position)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), remaining)
        return self._struct(pair_type, value, builder.icmp_signed(">", count, count.type(0)))


class _UncheckedArguments(PythonAPI):
    """Unboxes arrays and tuples without the checks that the dispatcher has made already."""

    def to_native_value(self, typ: Any, obj: Any) -> NativeValue:
        if isinstance(typ, types.Array):
            with self.builder.goto_entry_block():
                cell = self.builder.alloca(self.context.get_value_type(typ))
            self.numba_array_adaptor(obj, self.builder.bitcast(cell, self.voidptr))
            return NativeValue(self.builder.load(cell))
        if isinstance(typ, types.BaseTuple):
            items = [self.to_native_value(t, self.tuple_getitem(obj, k)) for k, t in enumerate(typ)]
            failed = llvm.IntType(1)(0)
            for item in items:
                if not isinstance(item.is_error, llvm.Constant):
                    failed = self.builder.or_(failed, item.is_error)
            values = [item.value for item in items]
            return NativeValue(self.context.make_tuple(self.builder, typ, values), failed)
        return super().to_native_value(typ, obj)


class _WholeValue:
    """A data model that passes a value as one argument, and not field by field."""

    def __init__(self, model: Any) -> None:
        self.get_argument_type = model.get_value_type

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


class _WholeRecords:
    """Looks up data models. Only our functions take named tuples, so these may be passed whole."""

    def __init__(self, manager: Any) -> None:
        self.manager = manager

    def lookup(self, typ: Any) -> Any:
        model = self.manager.lookup(typ)
        return _WholeValue(model) if isinstance(typ, types.BaseNamedTuple) else model


class _BriefErrors(CPUCallConv):
    def raise_error(self, builder: Any, api: Any, status: Any) -> None:
        """Kernels raise nothing, and Numba's code for exceptions would outweigh a small kernel."""
        api.err_set_string("PyExc_RuntimeError", "a kernel of torch_slp failed")


class KernelContext(CPUContext):
    """Numba's target context, with shorter ways to pass arguments."""

    @property
    def call_conv(self) -> CPUCallConv:
        return _BriefErrors(self)

    def get_arg_packer(self, argument_types: Any) -> ArgPacker:
        return ArgPacker(_WholeRecords(self.data_model_manager), argument_types)

    def get_python_api(self, builder: Any) -> PythonAPI:
        return _UncheckedArguments(self, builder)

    def post_lowering(self, module: Any, library: Any) -> None:
        """Leave out the runtime library for reference counts, which Numba would link in."""
