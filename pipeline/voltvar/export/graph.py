"""ONNX graphs, written as array expressions. Every number is a float64."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from voltvar import __version__

_OPSET, _IR_VERSION = 17, 8


class Graph:
    def __init__(self) -> None:
        self._nodes, self._inputs, self._numbers = list[onnx.NodeProto](), list[onnx.ValueInfoProto](), count()

    def _new(self) -> "Value":
        return Value(self, f"v{next(self._numbers)}")

    def input(self, name: str, size: int) -> "Value":
        self._inputs.append(helper.make_tensor_value_info(name, TensorProto.DOUBLE, [size]))
        return Value(self, name)

    def value(self, given: Any) -> "Value":
        if isinstance(given, Value):
            return given
        array = np.asarray(given, float if isinstance(given, int | float) and not isinstance(given, bool) else None)
        return self.op(
            "Constant", value=numpy_helper.from_array(array.astype(float) if array.dtype.kind == "f" else array)
        )

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> "Value":
        names, output = [self.value(each).name for each in inputs], self._new()
        self._nodes.append(helper.make_node(kind, names, [output.name], **attributes))
        return output

    def loop(self, most: int, go_on: Any, state: Sequence[Any], body: Callable[..., Sequence[Any]]) -> list["Value"]:
        """`body(turn, *state)` returns whether to go on, and then the new state."""
        given = [self.value(each).name for each in (np.int64(most), go_on, *state)]
        outer, self._nodes = self._nodes, []
        inputs = [self._new() for _ in given]
        outputs = [self.op("Identity", each) for each in body(inputs[0].number(), *inputs[2:])]
        types = [TensorProto.INT64, TensorProto.BOOL, *[TensorProto.DOUBLE] * len(state)]

        def declared(values: list[Value], kinds: list[Any]) -> list[onnx.ValueInfoProto]:
            shapes: list[list[int] | None] = [None if kind == TensorProto.DOUBLE else [] for kind in kinds]
            return list(map(helper.make_tensor_value_info, [value.name for value in values], kinds, shapes))

        graph = helper.make_graph(self._nodes, self._new().name, declared(inputs, types), declared(outputs, types[1:]))
        self._nodes, results = outer, [self._new() for _ in state]
        self._nodes.append(helper.make_node("Loop", given, [result.name for result in results], body=graph))
        return results

    def to_bytes(self, name: str, output: "Value", size: int, metadata: Mapping[str, str]) -> bytes:
        self._nodes.append(helper.make_node("Identity", [output.name], [name]))
        outputs = [helper.make_tensor_value_info(name, TensorProto.DOUBLE, [size])]
        model = helper.make_model(
            helper.make_graph(self._nodes, "voltvar", self._inputs, outputs),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="voltvar",
            producer_version=__version__,
        )
        helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())


def _binary(kind: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda self, other: self.graph.op(kind, *((other, self) if swapped else (self, other)))


class Value:
    __array_ufunc__ = None  # so that NumPy leaves `array + value` to us

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    __add__, __radd__, __sub__, __rsub__ = _binary("Add"), _binary("Add", True), _binary("Sub"), _binary("Sub", True)
    __mul__, __rmul__ = _binary("Mul"), _binary("Mul", True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", True)
    __matmul__, __rmatmul__ = _binary("MatMul"), _binary("MatMul", True)
    __lt__, __gt__, __le__, __ge__ = map(_binary, ("Less", "Greater", "LessOrEqual", "GreaterOrEqual"))
    __and__, __or__, equals = _binary("And"), _binary("Or"), _binary("Equal")
    at_least, at_most = _binary("Max"), _binary("Min")

    def __neg__(self) -> "Value":
        return self.graph.op("Neg", self)

    def __abs__(self) -> "Value":
        return self.graph.op("Abs", self)

    def __invert__(self) -> "Value":
        return self.graph.op("Not", self)

    def __getitem__(self, positions: Any) -> "Value":
        return self.graph.op(
            "Gather", self, positions if isinstance(positions, Value) else np.asarray(positions, np.int64)
        )

    def apply(self, kind: str) -> "Value":
        return self.graph.op(kind, self)

    def number(self) -> "Value":
        return self.graph.op("Cast", self, to=TensorProto.DOUBLE)

    def pick(self, if_true: Any, if_false: Any) -> "Value":
        return self.graph.op("Where", self, if_true, if_false)

    def known(self) -> "Value":
        """Whether it is finite."""
        return abs(self) < np.inf

    def sum(self) -> "Value":
        return self.graph.op("ReduceSum", self, keepdims=0)

    def any(self) -> "Value":
        return self.number().sum() > 0

    def argmax(self) -> "Value":
        return self.graph.op("ArgMax", self, keepdims=0)

    def reshape(self, *shape: int) -> "Value":
        return self.graph.op("Reshape", self, np.array(shape, np.int64))

    def join(self, *others: Any) -> "Value":
        return self.graph.op("Concat", self, *others, axis=0)
