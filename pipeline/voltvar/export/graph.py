"""ONNX graphs, built by NumPy expressions on `Value`s. Every number is a float64 or an int64."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
import onnx
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper, numpy_helper

from voltvar import __version__

_OPSET, _IR_VERSION = 17, 8
_OPERATORS = {
    **{"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "matmul": "MatMul", "negative": "Neg"},
    **{
        "minimum": "Min",
        "maximum": "Max",
        "absolute": "Abs",
        "sign": "Sign",
        "exp": "Exp",
        "tanh": "Tanh",
        "sqrt": "Sqrt",
        "log": "Log",
        "rint": "Round",
    },
    **{"less": "Less", "less_equal": "LessOrEqual", "greater": "Greater", "greater_equal": "GreaterOrEqual"},
    **{"equal": "Equal", "bitwise_and": "And", "bitwise_or": "Or", "invert": "Not"},
}
_DERIVED = {
    "not_equal": lambda a, b: ~(a == b),
    "isnan": lambda a: ~(a == a),
    "isinf": lambda a: abs(a) == np.inf,
    "isfinite": lambda a: abs(a) < np.inf,
}


def example(given: Any) -> Any:
    """An array of its shape and type."""
    array = np.asarray(given.example if isinstance(given, Value) else given)
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


class Graph:
    def __init__(self) -> None:
        self._nodes, self._inputs, self._numbers = list[onnx.NodeProto](), list[onnx.ValueInfoProto](), count()
        self._constants: dict[tuple, onnx.TensorProto] = {}

    def new(self, like: Any, name: str | None = None) -> "Value":
        return Value(self, name or f"v{next(self._numbers)}", example(like))

    def input(self, name: str, size: int) -> "Value":
        self._inputs.append(_declared(value := self.new(np.zeros(size), name)))
        return value

    def name(self, given: Any, kind: Any = None) -> str:
        """Of a value or a constant, as a tensor of the type `kind`."""
        array = example(given).astype(kind or example(given).dtype)
        if not isinstance(given, Value):
            key = array.dtype, array.shape, array.tobytes()
            return self._constants.setdefault(key, numpy_helper.from_array(array, f"c{len(self._constants)}")).name
        same = array.dtype == given.example.dtype
        return given.name if same else self.op("Cast", [given], array, to=_type(array)).name

    def op(self, kind: str, inputs: Sequence[Any], like: Any, **attributes: Any) -> "Value":
        return self.node(kind, inputs, [like], **attributes)[0]

    def node(self, kind: str, inputs: Sequence[Any], likes: Sequence[Any], **attributes: Any) -> list["Value"]:
        names, outputs = (
            [each if isinstance(each, str) else self.name(each) for each in inputs],
            [*map(self.new, likes)],
        )
        # onnxruntime names the nodes that it fuses after ours. Up to 1.21 it then refuses two of the same name.
        label = f"{kind}_{next(self._numbers)}"
        self._nodes.append(helper.make_node(kind, names, [output.name for output in outputs], label, **attributes))
        return outputs

    @contextmanager
    def inside(self, nodes: list[onnx.NodeProto]) -> Iterator[None]:
        """Add to the nodes of a branch, or of a loop's body."""
        outer, self._nodes = self._nodes, nodes
        yield
        self._nodes = outer

    def body(self, nodes: list[onnx.NodeProto], inputs: Sequence["Value"], outputs: Sequence[Any]) -> onnx.GraphProto:
        with self.inside(nodes):
            declared = [_declared(self.op("Identity", [each], each)) for each in outputs]
        return helper.make_graph(nodes, f"g{next(self._numbers)}", [*map(_declared, inputs)], declared)

    def to_bytes(self, named: Mapping[str, "Value"], metadata: Mapping[str, str]) -> bytes:
        self._nodes += [helper.make_node("Identity", [output.name], [name]) for name, output in named.items()]
        outputs = [_declared(self.new(output, name)) for name, output in named.items()]
        constants = list(self._constants.values())
        model = helper.make_model(
            helper.make_graph(self._nodes, "voltvar", self._inputs, outputs, constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="voltvar",
            producer_version=__version__,
        )
        helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())

    def apply(self, function: Any, *given: Any) -> "Value":
        """A NumPy function of values and constants."""
        if (name := function.__name__) in _DERIVED:
            return _DERIVED[name](*given)  # type: ignore[operator]
        given = given[0] if name == "concatenate" else given
        examples = [example(each) for each in given]
        like = example(function(examples) if name == "concatenate" else function(*examples))
        if name == "where":
            return self.op("Where", [given[0], *(self.name(each, like.dtype) for each in given[1:])], like)
        inputs = [self.name(each, like.dtype if name == "sum" else np.result_type(*examples)) for each in given]
        if name in ("sum", "argmax"):
            return self.op("ReduceSum" if name == "sum" else "ArgMax", inputs, like, keepdims=0)
        return (
            self.op("Concat", inputs, like, axis=0)
            if name == "concatenate"
            else self.op(_OPERATORS[name], inputs, like)
        )

    def gather(self, array: Any, index: Any) -> "Value":
        positions = np.arange(len(array))[index] if isinstance(index, slice) else index
        return self.op("Gather", [array, positions], example(array)[0 * example(positions)])

    def scatter(self, array: Any, index: Any, entries: Any) -> "Value":
        """A copy of `array`, with other entries at a position or at several."""
        positions = self.op("Reshape", [index, [-1, 1]], example(index).reshape(-1, 1))
        shape = (len(positions), *example(array).shape[1:])
        return self.op("ScatterND", [array, positions, self.op("Reshape", [entries, shape], example(entries))], array)


def _type(array: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(array.dtype)


def _declared(value: "Value") -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(value.name, _type(value.example), value.shape)


class Value(NDArrayOperatorsMixin):
    """A tensor of a graph. `example` has its shape and type."""

    def __init__(self, graph: Graph, name: str, example: Any) -> None:
        self.graph, self.name, self.example, self.shape = graph, name, example, example.shape

    def __array_ufunc__(self, function: Any, method: str, *given: Any) -> "Value":
        return self.graph.apply(function, *given)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> "Value":
        return self.graph.apply(function, *given)

    def __bool__(self) -> bool:
        raise TypeError("A traced condition belongs in an `if`. Use & and | in place of `and` and `or`.")

    def __len__(self) -> int:
        return len(self.example)

    def astype(self, kind: Any = None) -> "Value":
        return self

    copy = astype

    def reshape(self, shape: tuple[int, ...]) -> "Value":
        return self.graph.op("Reshape", [self, shape], self.example.reshape(shape))

    @property
    def T(self) -> "Value":
        """Of a matrix. Up to 1.25, onnxruntime would fuse a `Transpose` into a product that it lacks for float64."""
        return self.graph.op("Einsum", [self], self.example.T, equation="ij->ji")
