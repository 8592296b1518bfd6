"""Turning the scalar rules, the row programs and the team programs into CUDA C++.

It knows a small part of Python, and refuses the rest. Arguments are numbers, flat arrays or None. A variable
is first set in a block that encloses all its uses, and keeps its type, which the C++ compiler checks.
`generated.cu` has the functions that the result calls.
"""

import ast
import builtins
import inspect
import math
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

from gpucg.kernels import elementwise
from gpucg.kernels.rowwise import team

_INFIX = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_DIVISIONS = {
    ast.Div: "({} / divisor({}))",
    ast.FloorDiv: "floor_divide({}, {})",
    ast.Mod: "floor_modulo({}, {})",
}
# The name in C++ of each function that is not translated, and the numbers of arguments that it takes.
_PROVIDED: dict[Any, tuple[str, tuple[int, ...]]] = {
    int: ("Offset", (1,)),
    abs: ("absolute", (1,)),
    min: ("lesser", (2,)),
    max: ("greater", (2,)),
    range: ("range", (1, 2, 3)),
    math.sqrt: ("sqrt", (1,)),
    elementwise.sqrt: ("sqrt", (1,)),
    elementwise.where: ("where", (3,)),
    team.my_entries: ("my_entries", (1,)),
    team.my_rows: ("my_rows", (1,)),
    team.my_columns: ("my_columns", (1,)),
    team.is_leader: ("is_leader", (0,)),
    team.barrier: ("barrier", (0,)),
    team.team_sum: ("team_sum", (1,)),
}


class TranslationError(ValueError):
    """The function holds something that has no sure meaning in C++."""


def device_functions(functions: Iterable[Callable[..., Any]]) -> str:
    """Templates in the namespace ``generated``, for these functions and for all that they call."""
    written: dict[Any, str] = {}
    for function in functions:
        _write(function, written)
    return "namespace generated {\n" + "\n".join(written.values()) + "\n}\n"


def kernel_source(program: Callable[..., None], types: list[str]) -> str:
    """A kernel in which each thread is a worker. `types` are those after the row and the worker, in C++."""
    names = [f"argument{number}" for number in range(len(types))]
    parameters = ", ".join(f"{kind} {name}" for kind, name in zip(types, names, strict=True))
    return f"""{device_functions([program])}
__global__ void {program.__name__}(Offset rows, Offset workers, {parameters}) {{
  const Offset worker = Offset(blockIdx.x) * blockDim.x + threadIdx.x;
  for (Offset row = worker; worker < workers && row < rows; row += workers)
    generated::{_name_of(program)}(row, worker, {", ".join(names)});
}}
"""


def entrywise_source(rules: list[elementwise.Rule]) -> str:
    """A kernel for each rule. An argument is an array and its kind; or null, and a number in its place."""
    kernels = []
    for rule in rules:
        *given, _ = ("double" if dtype.kind == "f" else "Offset" for dtype in elementwise.dtypes_of(rule))
        parameters = "".join(
            f", const void* array{i}, int kind{i}, {kind} number{i}" for i, kind in enumerate(given)
        )
        values = ", ".join(
            f"array{i} ? load_any<{kind}>(array{i}, kind{i}, at) : number{i}" for i, kind in enumerate(given)
        )
        kernels.append(f"""
extern "C" __global__ void each_{rule.__name__.lstrip("_")}(Offset n, void* out, int out_kind{parameters}) {{
  const Offset at = Offset(blockIdx.x) * blockDim.x + threadIdx.x;
  if (at < n) store_any(out, out_kind, at, generated::{_name_of(rule)}({values}));
}}""")
    return device_functions(rules) + "".join(kernels)


def _name_of(function: Callable[..., Any]) -> str:
    """Two modules may each have a function of one name."""
    return f"{function.__module__.rpartition('.')[2]}_{function.__name__.lstrip('_')}"


def _write(function: Callable[..., Any], written: dict[Any, str], callers: tuple[Any, ...] = ()) -> None:
    """C++ needs a function before its callers, so it is added to `written` last."""
    if function in callers:
        raise TranslationError(f"{function.__name__} calls itself, which cannot be translated.")
    if function not in written:
        writer = _Writer(function)
        text = writer.definition()
        for callee in writer.callees:
            _write(callee, written, (*callers, function))
        written[function] = text


class _Writer:
    """Writes one function. Its variables get a trailing underscore, since some are keywords in C++."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.callees: list[Callable[..., Any]] = []
        self.visible: set[str] = set()
        self.counters: set[str] = set()

    def definition(self) -> str:
        node = ast.parse(textwrap.dedent(inspect.getsource(self.function))).body[0]
        match node:
            case ast.FunctionDef(
                args=ast.arguments(posonlyargs=[], vararg=None, kwonlyargs=[], kwarg=None, defaults=[]),
                decorator_list=[] | [ast.Name("entrywise")],
            ):
                names = [argument.arg for argument in node.args.args]
                template = ", ".join(f"class Type_{name}" for name in names)
                parameters = ", ".join(f"Type_{name} {name}_" for name in names)
                body = self.block(node.body, names)
                return f"template <{template}> __device__ auto {_name_of(self.function)}({parameters}) {body}"
        raise self.refusal(node)

    def block(self, statements: list[ast.stmt], new_names: Iterable[str] = ()) -> str:
        outer = self.visible
        self.visible = outer | set(new_names)
        lines = [self.statement(statement) for statement in statements]
        self.visible = outer
        return "{\n" + "\n".join(lines) + "\n}"

    def statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Assign([ast.Name(name)], value):
                return self.assignment(node, name, self.expression(value))
            case ast.Assign([ast.Subscript() as entry], value):
                return f"store({self.expression(entry)}, {self.expression(value)});"
            case ast.AugAssign(ast.Name() | ast.Subscript() as target, operator, value):
                return self.statement(ast.Assign([target], ast.BinOp(target, operator, value), lineno=0))
            case ast.For(ast.Name(name), ast.Call() as values, body, []) if name not in self.visible:
                return self.loop(name, values, body)
            case ast.While(test, body, []):
                return f"while ({self.condition(test)}) {self.block(body)}"
            case ast.If(test, body, otherwise):
                return f"if ({self.condition(test)}) {self.block(body)} else {self.block(otherwise)}"
            case ast.Continue() | ast.Break() | ast.Return(None):
                return f"{ast.unparse(node)};"
            case ast.Return(ast.expr() as value):
                return f"return {self.expression(value)};"
            case ast.Expr(ast.Call() as call):
                return f"{self.expression(call)};"
            case ast.Expr(ast.Constant(str())):
                return ""
        raise self.refusal(node)

    def assignment(self, node: ast.stmt, name: str, value: str) -> str:
        if name in self.counters:
            raise self.refusal(node, "it changes the counter of a loop")
        if name in self.visible:
            return f"rebind({name}_, {value});"
        self.visible.add(name)
        return f"auto {name}_ = promoted({value});"

    def loop(self, name: str, values: ast.Call, body: list[ast.stmt]) -> str:
        span = f"{name}_span"
        head = f"const Range {span} = {self.expression(values)};"
        goes_on = f"{span}.step > 0 ? {name}_ < {span}.stop : {name}_ > {span}.stop"
        self.counters.add(name)
        inside = self.block(body, [name])
        self.counters.remove(name)
        return f"{{ {head} for (Offset {name}_ = {span}.start; {goes_on}; {name}_ += {span}.step) {inside} }}"

    def condition(self, node: ast.expr) -> str:
        """Python's `and` and `or` give an operand, and C++'s a truth value, so they agree only in a test."""
        if isinstance(node, ast.BoolOp):
            word = " && " if isinstance(node.op, ast.And) else " || "
            return f"({word.join(map(self.condition, node.values))})"
        return self.expression(node)

    def expression(self, node: ast.expr) -> str:
        text = self.expression
        match node:
            case ast.Constant(value):
                return self.number(node, value)
            case ast.Name(name) if name in self.visible:
                return f"{name}_"
            case ast.Attribute(value, "real"):
                return f"real_part({text(value)})"
            case ast.Name() | ast.Attribute():
                return self.number(node, self.global_value(node))
            case ast.Subscript(ast.Name() as array, index):
                return f"{text(array)}[{text(index)}]"
            case ast.Call(ast.Attribute(value, "conjugate"), [], []):
                return f"conjugate({text(value)})"
            case ast.Call(function, arguments, []):
                return f"{self.callee(function, len(arguments))}({', '.join(map(text, arguments))})"
            case ast.UnaryOp(ast.USub(), value):
                return f"(-{text(value)})"
            case ast.UnaryOp(ast.Not(), value):
                return f"(!{self.condition(value)})"
            case ast.BinOp(left, operator, right) if type(operator) in _DIVISIONS:
                return _DIVISIONS[type(operator)].format(text(left), text(right))
            case ast.BinOp(left, operator, right) if type(operator) in _INFIX:
                return f"({text(left)} {_INFIX[type(operator)]} {text(right)})"
            case ast.Compare(left, [ast.Is()], [ast.Constant(None)]):
                return f"({text(left)} == nullptr)"
            case ast.Compare(left, [relation], [right]) if type(relation) in _INFIX:
                return f"({text(left)} {_INFIX[type(relation)]} {text(right)})"
            case ast.IfExp(test, value, otherwise):
                return f"({self.condition(test)} ? {text(value)} : {text(otherwise)})"
        raise self.refusal(node)

    def number(self, node: ast.expr, value: object) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int):
            return f"({int(value)}LL)"
        if not isinstance(value, float):
            raise self.refusal(node, "it is not a real number")
        if math.isnan(value):
            return "__longlong_as_double(-1)"
        if math.isinf(value):
            return f"({'-' if value < 0 else ''}__longlong_as_double(0x7ff0000000000000))"
        return f"({float(value)!r})"

    def callee(self, node: ast.expr, arguments: int) -> str:
        function = self.global_value(node)
        if function in _PROVIDED and arguments in _PROVIDED[function][1]:
            return _PROVIDED[function][0]
        if function in _PROVIDED or not inspect.isfunction(function):
            raise self.refusal(node, f"C++ has no such function of {arguments} arguments")
        self.callees.append(function)
        return _name_of(function)

    def global_value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name) if name in self.function.__code__.co_varnames:
                raise self.refusal(node, "it is first set in a block that does not enclose this use")
            case ast.Name(name) if name in self.function.__globals__:
                return self.function.__globals__[name]
            case ast.Name(name) if hasattr(builtins, name):
                return getattr(builtins, name)
            case ast.Attribute(ast.Name("math"), name):
                return getattr(math, name)
        raise self.refusal(node)

    def refusal(self, node: ast.AST, reason: str = "it is not in the known part of Python") -> Exception:
        first_line = ast.unparse(node).partition("\n")[0]
        return TranslationError(f"{first_line!r} in {self.function.__name__} cannot be translated: {reason}.")
