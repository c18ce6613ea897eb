"""ONNX graphs, built by NumPy expressions on `Value`s. Every number is a float64 or an int64."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
import onnx
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper, numpy_helper

from voltvar import __version__
from voltvar.runtime.rows import arrays_in, mapped

_OPSET, _IR_VERSION = 17, 8
# NumPy's functions that are one ONNX operator each.
_OPERATORS = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "matmul": "MatMul",
    "negative": "Neg",
    "minimum": "Min",
    "maximum": "Max",
    "absolute": "Abs",
    "sign": "Sign",
    "exp": "Exp",
    "tanh": "Tanh",
    "sqrt": "Sqrt",
    "log": "Log",
    "rint": "Round",
    "less": "Less",
    "less_equal": "LessOrEqual",
    "greater": "Greater",
    "greater_equal": "GreaterOrEqual",
    "equal": "Equal",
    "bitwise_and": "And",
    "bitwise_or": "Or",
    "invert": "Not",
}
# Those that are written with the others.
_DERIVED: dict[str, Callable[..., Any]] = {
    "not_equal": lambda one, other: ~(one == other),
    "isnan": lambda values: ~(values == values),
    "isinf": lambda values: abs(values) == np.inf,
    "isfinite": lambda values: abs(values) < np.inf,
    "sum": lambda values: values.sum(),
    "argmax": lambda values: values.argmax(),
}


def example(given: Any) -> Any:
    """An array of the shape and the type that a value or a constant has in a graph."""
    array = np.asarray(given.example if isinstance(given, Value) else given)
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


class Graph:
    """The nodes so far. Wherever it takes a `Value`, it also takes a constant."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._constants: dict[tuple, onnx.TensorProto] = {}
        self._numbers = count()

    def input(self, name: str, size: int) -> "Value":
        value = self.new(np.zeros(size), name)
        self._inputs.append(_declared(value))
        return value

    def new(self, like: Any, name: str | None = None) -> "Value":
        return Value(self, name or f"v{next(self._numbers)}", example(like))

    def constant(self, array: Any) -> "Value":
        return self.node("Identity", [array], [array])[0]

    def literal(self, array: Any) -> "Value":
        """A constant with no node of its own, so that nothing is left of it if nothing reads it."""
        return self.new(array, self._name(array))

    def op(self, kind: str, inputs: Sequence[Any], like: Any, **attributes: Any) -> "Value":
        """Add a node with one output, which has the shape and the type of `like`.

        An output without elements is a constant, since operators such as `Reshape` give a size of 0 another meaning.
        """
        if not example(like).size:
            return self.literal(example(like))
        return self.node(kind, inputs, [like], **attributes)[0]

    def node(self, kind: str, inputs: Sequence[Any], likes: Sequence[Any], **attributes: Any) -> list["Value"]:
        names = [each if isinstance(each, str) else self._name(each) for each in inputs]
        outputs = [self.new(like) for like in likes]
        # onnxruntime names the nodes that it fuses after ours. Up to 1.21 it then refuses two of the same name.
        label = f"{kind}_{next(self._numbers)}"
        self._nodes.append(helper.make_node(kind, names, [output.name for output in outputs], label, **attributes))
        return outputs

    def apply(self, function: Any, *given: Any, axis: int = 0) -> "Value":
        """A NumPy function of values and constants."""
        name = function.__name__
        if name in _DERIVED:
            return _DERIVED[name](*given)
        if name == "where":
            return self._where(*given)
        if name == "concatenate":
            like = np.concatenate([example(each) for each in given[0]], axis)
            return self.op("Concat", [self._name(each, like.dtype) for each in given[0]], like, axis=axis)
        examples = [example(each) for each in given]
        if not all(each.size for each in examples):  # a product over no terms is zero
            return self.literal(function(*examples))
        inputs = [self._name(each, np.result_type(*examples)) for each in given]
        return self.op(_OPERATORS[name], inputs, function(*examples))

    def gather(self, array: Any, index: Any, axis: int = 0) -> "Value":
        return self.op("Gather", [array, index], example(array).take(0 * example(index), axis), axis=axis)

    def scatter(self, array: Any, index: Any, entries: Any) -> "Value":
        """A copy of `array`, with other entries at a position or at several."""
        if not example(entries).size:
            return array if isinstance(array, Value) else self.literal(array)
        positions = self.op("Reshape", [index, [-1, 1]], example(index).reshape(-1, 1))
        shape = (len(positions), *example(array).shape[1:])
        return self.op("ScatterND", [array, positions, self.op("Reshape", [entries, shape], example(entries))], array)

    def branch(self, test: "Value", yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """What `yes` or `no` returns, which are records of one form. Only the one that is chosen is run."""
        with self.inside() as yes_nodes:
            if_yes = yes()
        with self.inside() as no_nodes:
            if_no = no()
        return self.chosen(test, yes_nodes, if_yes, no_nodes, if_no)

    def chosen(self, test: "Value", yes_nodes: list, if_yes: Any, no_nodes: list, if_no: Any) -> Any:
        """The same, for branches whose nodes have been made."""
        branches = {"then_branch": self.body(yes_nodes, [], if_yes), "else_branch": self.body(no_nodes, [], if_no)}
        outputs = iter(self.node("If", [test], list(arrays_in(if_yes)), **branches))
        return mapped(lambda _: next(outputs), if_yes)

    @contextmanager
    def inside(self, nodes: list[onnx.NodeProto] | None = None) -> Iterator[list[onnx.NodeProto]]:
        """Collect the nodes of a branch, or of a loop's body."""
        outer, self._nodes = self._nodes, [] if nodes is None else nodes
        yield self._nodes
        self._nodes = outer

    def body(self, nodes: list[onnx.NodeProto], inputs: Sequence["Value"], outputs: Any) -> onnx.GraphProto:
        with self.inside(nodes):
            declared = [_declared(self.constant(each)) for each in arrays_in(outputs)]
        return helper.make_graph(nodes, f"g{next(self._numbers)}", [_declared(each) for each in inputs], declared)

    def to_bytes(self, named: Mapping[str, "Value"], metadata: Mapping[str, str]) -> bytes:
        """The model whose outputs have these names."""
        self._nodes += [helper.make_node("Identity", [output.name], [name]) for name, output in named.items()]
        outputs = [_declared(self.new(output, name)) for name, output in named.items()]
        used = set(_names_read_by(self._nodes))
        constants = [constant for constant in self._constants.values() if constant.name in used]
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

    def _where(self, test: Any, yes: Any, no: Any) -> "Value":
        like = np.where(example(test), example(yes), example(no))
        return self.op("Where", [test, self._name(yes, like.dtype), self._name(no, like.dtype)], like)

    def _name(self, given: Any, kind: Any = None) -> str:
        """The name of a value or a constant, as a tensor of the type `kind`. Equal constants are stored once."""
        array = example(given).astype(kind or example(given).dtype)
        if not isinstance(given, Value):
            key = array.dtype, array.shape, array.tobytes()
            return self._constants.setdefault(key, numpy_helper.from_array(array, f"c{len(self._constants)}")).name
        if array.dtype == given.example.dtype:
            return given.name
        return self.op("Cast", [given], array, to=_type(array)).name


def _names_read_by(nodes: Sequence[onnx.NodeProto]) -> Iterator[str]:
    """The inputs of these nodes, and of those in their branches and loops."""
    for node in nodes:
        yield from node.input
        for attribute in node.attribute:
            yield from _names_read_by(attribute.g.node)


def _type(array: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(array.dtype)


def _declared(value: "Value") -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(value.name, _type(value.example), value.shape)


class Value(NDArrayOperatorsMixin):
    """A tensor of a graph, with as much of an array's interface as the controller uses.

    `example` has its shape and its type.
    """

    def __init__(self, graph: Graph, name: str, example: Any) -> None:
        self.graph, self.name, self.example = graph, name, example
        self.shape, self.ndim = example.shape, example.ndim

    def __array_ufunc__(self, function: Any, method: str, *given: Any) -> "Value":
        return self.graph.apply(function, *given)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> "Value":
        return self.graph.apply(function, *given, **options)

    def __bool__(self) -> bool:
        raise TypeError("An `if` cannot branch on a tensor. Use `np.where` or `on_rows`, and & and | to combine tests.")

    def __len__(self) -> int:
        return len(self.example)

    def __iter__(self) -> Iterator["Value"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """Any constant index is a choice among the elements in their flat order."""
        flat = np.arange(self.example.size)
        chosen = np.asarray(flat.reshape(self.shape)[index])
        if np.array_equal(chosen.ravel(), flat):
            return self.reshape(chosen.shape)
        return self.graph.gather(self.reshape((-1,)), chosen)

    def reshape(self, shape: tuple[int, ...]) -> "Value":
        like = self.example.reshape(shape)
        if like.shape == self.shape:
            return self
        return self.graph.op("Reshape", [self, np.array(like.shape, np.int64)], like)

    def swapaxes(self, one: int, other: int) -> "Value":
        """Up to 1.25, onnxruntime would fuse a `Transpose` into a product that it lacks for float64."""
        axes = list("ijkl"[: self.ndim])
        swapped = axes.copy()
        swapped[one], swapped[other] = axes[other], axes[one]
        equation = f"{''.join(axes)}->{''.join(swapped)}"
        return self.graph.op("Einsum", [self], self.example.swapaxes(one, other), equation=equation)

    @property
    def T(self) -> "Value":
        return self.swapaxes(0, 1)

    def diagonal(self) -> "Value":
        return self[np.diag_indices(len(self))]

    def astype(self, kind: Any = None) -> "Value":
        """A graph has one precision. Nothing changes a tensor in place, so it needs no copy either."""
        return self

    copy = astype

    def clip(self, lowest: Any, highest: Any) -> "Value":
        return self.graph.apply(np.minimum, self.graph.apply(np.maximum, self, lowest), highest)

    def sum(self, axis: int = -1, keepdims: bool = False) -> "Value":
        like = self.example.sum(axis, keepdims=keepdims)
        if not self.example.size:
            return self.graph.literal(like)
        summed = self + 0 if self.example.dtype == bool else self
        return self.graph.op("ReduceSum", [summed, [axis % self.ndim]], like, keepdims=int(keepdims))

    def any(self, axis: int, keepdims: bool = False) -> "Value":
        return self.sum(axis, keepdims) > 0

    def all(self, axis: int, keepdims: bool = False) -> "Value":
        return (~self).sum(axis, keepdims) == 0

    def argmax(self, axis: int = -1, keepdims: bool = False) -> "Value":
        like = self.example.argmax(axis, keepdims=keepdims)
        return self.graph.op("ArgMax", [self], like, axis=axis, keepdims=int(keepdims))
