"""From the source of a function with loops and branches to ONNX, so that an export has no definition of its own.

The controller's path needs none of this: it is simply called with a graph's `Value`s. But three functions under it
loop until their data say stop: the quadratic program, the search over positions, and the estimate without some of its
readings. No exporter reads Numba or NumPy code, so this module steps through their statements. What does not depend on
a `Value` is worked out now, and the rest becomes nodes.

Such a function may use `=`, `if`, `for`, `break`, `return`, other compiled functions, and what `Value` knows of NumPy.
A loop over `every` position may not branch on its values, and only its sums and the entries that it assigns outlive it.
An array that gets an entry assigned must have no second name, since here the assignment makes a copy.
"""

import ast
import inspect
from functools import partial
from typing import Any

import numpy as np

from voltvar.export.graph import Graph, Value, example
from voltvar.runtime.arrays import IN_NUMPY

_Scope = dict[str, Any]
_RESULT, _GOES_ON = "the result", "the loop goes on"  # entries of a scope that no variable can be named like


def trace(graph: Graph, function: Any, *arguments: Any) -> Any:
    """Add the nodes of `function(*arguments)` to the graph, and return its result."""
    source = getattr(function, "py_func", function)
    scope = {
        name: partial(trace, graph, found) if hasattr(found, "py_func") else found
        for name, found in source.__globals__.items()
    }
    scope |= IN_NUMPY | {"with_row": graph.scatter, "min": np.minimum, "max": np.maximum, "range": _range}
    scope |= {"_pick": _pick, "_Indexed": partial(_Indexed, graph)}
    scope |= zip(inspect.signature(source).parameters, arguments, strict=True)
    (definition,) = ast.fix_missing_locations(_Rewriter().visit(ast.parse(inspect.getsource(source)))).body
    with np.errstate(all="ignore"):
        _run(graph, definition.body, scope)
    return scope[_RESULT]


class _Rewriter(ast.NodeTransformer):
    """Python lets no `Value` take part in `array[value]` or `a if value else b`, so those become calls."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Load):
            node.value = ast.Call(ast.Name("_Indexed", ast.Load()), [node.value], [])
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        return ast.Call(ast.Name("_pick", ast.Load()), [node.test, node.body, node.orelse], [])


class _Indexed:
    def __init__(self, graph: Graph, array: Any) -> None:
        self._graph, self._array = graph, array

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            first, second = index
            return _Indexed(self._graph, self[first])[second]
        return self._graph.gather(self._array, index) if isinstance(index, Value) else self._array[index]


def _range(*ends: Any) -> Any:
    """A count that is only known at run time stands for itself."""
    return ends[0] if isinstance(ends[0], Value) else range(*ends)


def _pick(test: Any, yes: Any, no: Any) -> Any:
    if isinstance(test, Value | np.ndarray):
        return np.where(test, yes, no)  # type: ignore[arg-type]
    return yes if test else no


def _run(graph: Graph, statements: list[ast.stmt], scope: _Scope) -> None:
    def value(node: Any) -> Any:
        return eval(compile(ast.Expression(node), "<traced>", "eval"), scope)

    for done, statement in enumerate(statements, 1):
        match statement:
            case ast.Return(result):
                scope[_RESULT] = value(result)
                return
            case ast.Break():
                scope[_GOES_ON] = False
                return
            case ast.If(test, yes, no) if _has(statement, ast.Return, ast.Break):
                rest = statements[done:]  # only a branch that does not leave gets to these
                _branch(graph, value(test), yes + rest, no + rest, scope)
                return
            case ast.If(test, yes, no):
                _branch(graph, value(test), yes, no, scope)
            case ast.For(ast.Name(name), ast.Call(ast.Name("every"), [count]), body):
                _all_at_once(graph, name, value(count), body, scope)
            case ast.For(ast.Name(name), turns, body):
                _loop(graph, name, value(turns), body, scope)
            case ast.AugAssign(ast.Name(name), ast.Add(), terms):
                scope[name] = scope[name] + np.sum(value(terms))
            case ast.Assign([ast.Subscript(ast.Name(name), index)], entry):
                scope[name] = _assigned(graph, scope[name], value(index), value(entry))
            case _:
                exec(compile(ast.Module([statement], []), "<traced>", "exec"), scope)


def _assigned(graph: Graph, array: Any, index: Any, entries: Any) -> Any:
    if not isinstance(index, np.ndarray):
        return graph.scatter(array, index, entries)
    if (example(entries).shape, example(entries).dtype) != (index.shape, float):
        entries = entries + np.zeros(index.shape)
    return entries if np.array_equal(index, np.arange(len(array))) else graph.scatter(array, index, entries)


def _changed(body: list[ast.stmt], *kinds: type) -> set[str]:
    """The names that nodes of these kinds store to, or into."""
    found = (node for each in body for node in ast.walk(each) if isinstance(node, kinds))
    targets: list[Any] = [getattr(node, "target", node) for node in found]
    return {getattr(node, "value", node).id for node in targets if isinstance(node.ctx, ast.Store)}


def _has(statement: ast.stmt, *kinds: type) -> bool:
    return any(isinstance(node, kinds) for node in ast.walk(statement))


def _branch(graph: Graph, test: Any, yes: list[ast.stmt], no: list[ast.stmt], scope: _Scope) -> None:
    """The names that both branches know, and that either changes, are the outputs of an `If`."""
    if not isinstance(test, Value):
        return _run(graph, yes if test else no, scope)
    if_yes, if_no = dict(scope), dict(scope)
    with graph.inside() as yes_nodes:
        _run(graph, yes, if_yes)
    with graph.inside() as no_nodes:
        _run(graph, no, if_no)
    names = [name for name in if_yes if name in if_no and if_yes[name] is not if_no[name]]
    yes_outputs, no_outputs = (tuple(own[name] for name in names) for own in (if_yes, if_no))
    scope.update(zip(names, graph.chosen(test, yes_nodes, yes_outputs, no_nodes, no_outputs), strict=True))


def _all_at_once(graph: Graph, counter: str, count: int, body: list[ast.stmt], scope: _Scope) -> None:
    """A loop over `every` position, with the vector of all positions for its counter."""
    inner = scope | {counter: np.arange(count)}
    _run(graph, body, inner)
    scope.update({name: inner[name] for name in _changed(body, ast.Subscript, ast.AugAssign)})


def _loop(graph: Graph, counter: str, turns: Any, body: list[ast.stmt], scope: _Scope) -> None:
    """A loop of a fixed length is written out. Any other is a `Loop`, which carries the names that its body changes."""
    if not isinstance(turns, Value) and not any(_has(statement, ast.Break) for statement in body):
        for scope[counter] in turns:
            _run(graph, body, scope)
        return
    carried = sorted(_changed(body, ast.Name, ast.Subscript) & scope.keys())
    start = [scope[name] for name in carried]
    inputs = [graph.new(like) for like in (0, True, *start)]
    inner = scope | dict(zip([counter, _GOES_ON, *carried], inputs, strict=True))
    with graph.inside() as nodes:
        _run(graph, body, inner)
    turn = graph.body(nodes, inputs, tuple(inner[name] for name in (_GOES_ON, *carried)))
    count = turns if isinstance(turns, Value) else len(turns)
    scope.update(zip(carried, graph.node("Loop", [count, True, *start], start, body=turn), strict=True))
