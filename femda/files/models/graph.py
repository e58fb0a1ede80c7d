"""Writes ONNX graphs as NumPy's formulas are written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

OPSET, IR = 17, 8  # which runtimes since 2022 read
_KINDS: dict[str, Any] = dict.fromkeys(["Less", "Greater", "Equal", "And", "Or", "Not"], bool) | {"ArgMax": np.int64}


def _operator(name: str, is_turned: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda one, other: one.graph.node(name, *((other, one) if is_turned else (one, other)))


@dataclass(frozen=True, eq=False)
class Value:
    """An array in a graph."""

    graph: "Graph"
    name: str
    kind: Any

    __array_ufunc__ = None  # so that NumPy's arrays leave their operators to these
    __add__, __radd__, __mul__, __rmul__ = _operator("Add"), _operator("Add"), _operator("Mul"), _operator("Mul")
    __sub__, __rsub__, __truediv__ = _operator("Sub"), _operator("Sub", True), _operator("Div")
    __matmul__, __rmatmul__ = _operator("MatMul"), _operator("MatMul", True)
    __lt__, __gt__, __and__, __or__ = _operator("Less"), _operator("Greater"), _operator("And"), _operator("Or")

    def __invert__(self) -> "Value":
        return self.graph.node("Not", self)

    def apply(self, name: str, *others: Any, **attributes: Any) -> "Value":
        return self.graph.node(name, self, *others, **attributes)

    def where(self, then: Any, otherwise: Any) -> "Value":
        return self.graph.node("Where", self, then, otherwise, kind=float)

    def astype(self, kind: Any) -> "Value":
        return self.graph.node("Cast", self, kind=kind, to=self.graph.code(kind))

    def take(self, indices: Any, axis: int = 0) -> "Value":
        return self.apply("Gather", indices, axis=axis)

    def columns(self, start: int, stop: int) -> "Value":
        return self.apply("Slice", [start], [stop], [-1])

    def reshape(self, *shape: int) -> "Value":
        return self.apply("Reshape", shape)

    def transpose(self, *axes: int) -> "Value":
        return self.apply("Transpose", perm=axes or (1, 0))

    def sum(self, axis: int | None = None) -> "Value":
        """Along an axis, which is kept; or of all."""
        return self.apply("ReduceSum", keepdims=0) if axis is None else self.apply("ReduceSum", [axis])

    def max(self) -> "Value":
        return self.apply("ReduceMax", keepdims=0)

    def argmax(self) -> "Value":
        """The first of the largest entries."""
        return self.reshape(-1).apply("ArgMax", keepdims=0)


class Graph:
    """Bodies of loops and branches are functions, which may use the values around them."""

    def __init__(self, onnx: Any) -> None:
        self._onnx, self._make, self._count = onnx, onnx.helper, 0
        self._inputs, self._constants, self._scopes = list[Any](), list[Any](), [list[Any]()]

    def code(self, kind: Any) -> int:
        return self._make.np_dtype_to_tensor_dtype(np.dtype(kind))

    def _new(self, kind: Any) -> Value:
        self._count += 1
        return Value(self, f"v{self._count}", kind)

    def _declared(self, value: Value, shape: Sequence[int | str] | None = None) -> Any:
        return self._make.make_tensor_value_info(value.name, self.code(value.kind), shape)

    def input(self, name: str, *shape: int | str) -> Value:
        self._inputs.append(self._declared(value := Value(self, name, float), shape))
        return value

    def value(self, given: Any) -> Value:
        """Numbers become a constant."""
        if isinstance(given, Value):
            return given
        array = np.asarray(given)
        value = self._new(array.dtype)
        self._constants.append(self._onnx.numpy_helper.from_array(array, value.name))
        return value

    def _nodes(self, name: str, inputs: Sequence[Any], outputs: list[Value], **attributes: Any) -> list[Value]:
        names = ["" if given is None else self.value(given).name for given in inputs]
        self._scopes[-1].append(self._make.make_node(name, names, [own.name for own in outputs], **attributes))
        return outputs

    def node(self, name: str, *inputs: Any, kind: Any = None, **attributes: Any) -> Value:
        values = list(map(self.value, inputs))
        return self._nodes(name, values, [self._new(kind or _KINDS.get(name, values[0].kind))], **attributes)[0]

    def _body(self, work: Callable[..., Sequence[Any]], kinds: Sequence[Any]) -> tuple[Any, list[Value]]:
        """Its graph, and new values like its results."""
        self._scopes.append([])
        inputs = list(map(self._new, kinds))
        results = [self.node("Identity", own) for own in work(*inputs)]
        ends = ([self._declared(own) for own in some] for some in (inputs, results))
        body = self._make.make_graph(self._scopes.pop(), f"body{self._count}", *ends)
        return body, [self._new(own.kind) for own in results]

    def loop(self, most: int, going: Any, start: Sequence[Any], turn: Callable[..., Sequence[Any]]) -> list[Value]:
        """`turn` takes its number and the values, and gives whether to go on and the next values."""
        values = list(map(self.value, start))
        body, results = self._body(lambda k, _, *own: turn(k, *own), [np.int64, bool, *(own.kind for own in values)])
        for declared in (*body.input[:2], body.output[0]):
            declared.type.tensor_type.shape.SetInParent()  # they are scalars
        return self._nodes("Loop", [most, going, *values], results[1:], body=body)

    def scan(
        self, state: Sequence[Value], rows: Sequence[Value], turn: Callable[..., Sequence[Any]], shapes: Sequence[Any]
    ) -> list[Value]:
        """`turn` takes the state and one row of each, and gives the next state and one row of each result. Those have
        these `shapes`."""
        body, results = self._body(turn, [own.kind for own in (*state, *rows)])
        for declared, shape in zip(body.output, shapes, strict=True):
            declared.type.CopyFrom(self._make.make_tensor_type_proto(declared.type.tensor_type.elem_type, shape))
        return self._nodes("Scan", [*state, *rows], results, body=body, num_scan_inputs=len(rows))

    def branch(self, test: Value, then: Callable[[], Sequence[Any]], otherwise: Sequence[Any]) -> list[Value]:
        (one, results), (other, _) = self._body(then, []), self._body(lambda: otherwise, [])
        return self._nodes("If", [test], results, then_branch=one, else_branch=other)

    def serialised(self, outputs: Mapping[str, tuple[Value, Sequence[int | str]]], facts: Mapping[str, str]) -> bytes:
        ends = []
        for name, (value, shape) in outputs.items():
            ends.append(self._declared(self._nodes("Identity", [value], [Value(self, name, float)])[0], shape))
        graph = self._make.make_graph(self._scopes[0], "twin", self._inputs, ends, self._constants)
        versions = {"opset_imports": [self._make.make_opsetid("", OPSET)], "ir_version": IR}
        model = self._make.make_model(graph, producer_name="femda", **versions)
        self._make.set_model_props(model, dict(facts))
        return model.SerializeToString()
