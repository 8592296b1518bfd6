"""Turning a row program into a CUDA kernel, in which each thread is a worker."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "/",
    ast.Mod: "%",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.USub: "-",
    ast.Not: "!",
    ast.And: "&&",
    ast.Or: "||",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_NAMES = {
    "int": "Offset",
    "abs": "modulus",
    "min": "lesser",
    "max": "greater",
    "math.sqrt": "sqrt",
    "math.inf": "__longlong_as_double(0x7ff0000000000000)",
    "math.nan": "__longlong_as_double(-1)",
}


def kernel_source(program: Callable[..., None], types: list[str]) -> str:
    """`types` are those of the arguments after the row and the worker, in C++."""
    [function] = ast.parse(inspect.getsource(program)).body
    assert isinstance(function, ast.FunctionDef)
    names = [argument.arg for argument in function.args.args]
    parameters = ", ".join(f"{kind} {name}" for kind, name in zip(types, names[2:], strict=True))
    body = _Writer(program.__globals__).block(function.body, set(names))
    return f"""
__device__ inline void one_row(Offset {names[0]}, Offset {names[1]}, {parameters}) {body}

__global__ void {function.name}(Offset all_rows, Offset all_workers, {parameters}) {{
  const Offset me = Offset(blockIdx.x) * blockDim.x + threadIdx.x;
  for (Offset next = me; me < all_workers && next < all_rows; next += all_workers)
    one_row(next, me, {", ".join(names[2:])});
}}
"""


class _Writer:
    def __init__(self, constants: dict[str, Any]) -> None:
        self.constants = constants

    def block(self, statements: list[ast.stmt], outer: set[str]) -> str:
        declared = set(outer)
        return "{\n" + "\n".join(self.statement(statement, declared) for statement in statements) + "\n}"

    def statement(self, node: ast.stmt, declared: set[str]) -> str:
        text = self.expression
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):  # No target is read by a later value.
                pairs = zip(targets, values, strict=True)
                return " ".join(
                    self.statement(ast.Assign([target], value), declared) for target, value in pairs
                )
            case ast.Assign([ast.Name(name)], value) if name not in declared:
                declared.add(name)
                return f"auto {name} = {text(value)};"
            case ast.Assign([ast.Subscript() as target], value):
                return f"assign({text(target)}, {text(value)});"
            case ast.Assign([target], value):
                return f"{text(target)} = {text(value)};"
            case ast.AugAssign(target, operator, value):
                return f"{text(target)} {_OPERATORS[type(operator)]}= {text(value)};"
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), [*start, stop]), body):
                head = f"Offset {name} = {text(start[0]) if start else 0}, {name}_stop = {text(stop)}"
                return f"for ({head}; {name} < {name}_stop; ++{name}) {self.block(body, declared | {name})}"
            case ast.While(test, body):
                return f"while ({text(test)}) {self.block(body, declared)}"
            case ast.If(test, body, otherwise):
                return (
                    f"if ({text(test)}) {self.block(body, declared)} else {self.block(otherwise, declared)}"
                )
            case ast.Continue() | ast.Return(None):
                return f"{ast.unparse(node)};"
            case ast.Expr(ast.Constant()):
                return ""
        raise NotImplementedError(f"A row program cannot hold {ast.unparse(node)!r}.")

    def expression(self, node: ast.expr) -> str:
        text = self.expression
        if ast.unparse(node) in _NAMES:
            return _NAMES[ast.unparse(node)]
        match node:
            case ast.Constant(number):
                return f"{number!r}{'LL' * isinstance(number, int)}"
            case ast.Name(name):
                return f"{self.constants[name]}LL" if isinstance(self.constants.get(name), int) else name
            case ast.Subscript(array, index):
                return f"{text(array)}[{text(index)}]"
            case ast.Attribute(value, "real"):
                return f"real_part({text(value)})"
            case ast.Call(ast.Attribute(value, "conjugate")):
                return f"conjugate({text(value)})"
            case ast.Call(function, arguments):
                return f"{text(function)}({', '.join(map(text, arguments))})"
            case ast.UnaryOp(unary, value):
                return f"({_OPERATORS[type(unary)]}{text(value)})"
            case ast.BinOp(left, binary, right):
                return f"({text(left)} {_OPERATORS[type(binary)]} {text(right)})"
            case ast.Compare(left, [relation], [right]):
                return f"({text(left)} {_OPERATORS[type(relation)]} {text(right)})"
            case ast.BoolOp(logical, values):
                return f"({f' {_OPERATORS[type(logical)]} '.join(map(text, values))})"
            case ast.IfExp(test, value, otherwise):
                return f"({text(test)} ? {text(value)} : {text(otherwise)})"
        raise NotImplementedError(f"A row program cannot hold {ast.unparse(node)!r}.")
