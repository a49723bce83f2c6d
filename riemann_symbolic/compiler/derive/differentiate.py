"""Forward derivative rules, and transposition of the linear maps they give.

There is no table of reverse rules: a gradient or an adjoint is a transposed forward derivative.
Adjoints are taken in the real inner product Re tr(aᴴb), so complex expressions need not be holomorphic.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ...errors import ExpressionError
from ..ir import MOVES, SHIFTS, Dim, Node, Phase, items_read, postorder
from ..ir import algebra as al
from ..ir.slopes import SLOPES

# Steps, and shifts that cancel out of the expression.
_CONSTANT = SHIFTS | {"indicator", "larger"}
_LINEAR = frozenset(
    {"add", "broadcast", "real", "conj", "transpose", "sum", "trace", "diag", "diagonal", "stack_sum"}
)


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for node in postorder(roots):
        if node not in new and any(a in new for a in node.args):
            new[node] = al.rebuild(node, [new.get(a, a) for a in node.args])
    return [new.get(root, root) for root in roots]


def forward(roots: Sequence[Node], directions: Mapping[Node, Node], in_ratios: bool = False) -> list[Node]:
    """The derivative of each root when each key of `directions` moves along its value.

    With `in_ratios`, that of 1/b is −(δb/b)/b in that order: b² overflows long before b does.
    """
    tangents = dict(directions)
    for node in postorder(roots):
        if node not in tangents and any(a in tangents for a in node.args):
            moves = [tangents.get(a, al.zero(a.shape)) for a in node.args]
            if in_ratios and _is_reciprocal(node):
                tangents[node] = al.mul(node, _relative_change(node, tangents))
            elif node.op == "times" and _is_reciprocal(divisor := node.args[1]):
                own = al.rebuild(node, [moves[0], divisor])
                tangents[node] = al.add(own, al.mul(node, _relative_change(divisor, tangents)))
            else:
                tangents[node] = _tangent(node, moves)
    return [tangents.get(root, al.zero(root.shape)) for root in roots]


def _is_reciprocal(node: Node) -> bool:
    return node.op == "power" and node.attr < 0


def _relative_change(power: Node, tangents: Mapping[Node, Node]) -> Node:
    """p·δb/b, for the power bᵖ."""
    base = power.args[0]
    move = tangents.get(base, al.zero(base.shape))
    return al.scale(power.attr, al.times(move, al.power(base, -1), _is_curved_offset(base)))


def _is_curved_offset(b: Node) -> bool:
    """Whether b is like 1 + u². Then δb/b is (2u/b)·δu, a weight that can be squared if b is finite."""
    varying = [term for term in b.args if term.phase != Phase.DATA]
    is_offset = b.op == "add" and not b.is_scalar and len(varying) == 1 < len(b.args)
    return is_offset and varying[0].op == "power" and varying[0].attr >= 2


def _one_at_a_time(node: Node, tangents: list[Node], first: int = 0) -> list[Node]:
    """The product rule, for a node that is linear in each argument from `first` on."""
    return [
        al.rebuild(node, [*node.args[:k], tangent, *node.args[k + 1 :]])
        for k, tangent in enumerate(tangents)
        if k >= first and tangent.op != "zero"
    ]


def _tangent(node: Node, tangents: list[Node]) -> Node:
    op, a, da = node.op, node.args[0], tangents[0]
    if op in _LINEAR:
        return al.rebuild(node, tangents)
    if op in MOVES:
        return al.rebuild(node, [da, *node.args[1:]])
    if op in ("mul", "matmul", "times"):
        return al.add(al.zero(node.shape), *_one_at_a_time(node, tangents))
    if op in _CONSTANT:
        return al.zero(node.shape)
    if op == "guard":
        return da
    if op == "exp_below":
        return al.mul(node, da)
    if op == "polynomial":
        return al.mul(al.polynomial(a, [k * c for k, c in enumerate(node.attr)][1:]), da)
    if op == "map" and node.attr == "log_of_base":
        # A power's second derivative has this slope twice, and their product alone may overflow.
        return al.times(da, SLOPES[node.attr](a, node))
    if op == "map":
        return al.mul(SLOPES[node.attr](a, node), da)
    if op == "power":
        return al.scale(node.attr, al.mul(al.power(a, node.attr - 1), da))
    if op == "function":
        return _function_tangent(node.attr, a, da)
    if op == "frechet" and len(node.args) == 2:
        return al.add(al.frechet(node.attr, a, node.args[1], da), *_one_at_a_time(node, tangents, first=1))
    if op in ("log_abs_det", "det_sign"):
        change = al.trace(al.matmul(al.matrix_power(a, -1), da))
        return al.real(change) if op == "log_abs_det" else al.mul(node, al.sub(change, al.real(change)))
    if op == "lyapunov":
        return al.rebuild(node, [a, al.sub(tangents[1], al.add(al.matmul(da, node), al.matmul(node, da)))])
    if op == "squared_log":
        # With the inverse, not the adjoint, it fits the value also if the data is unitary to a few digits.
        return al.scale(2, al.inner(node.args[1], al.matmul(al.matrix_power(a, -1), da)))
    if op == "polar":
        stretch, change = (al.matmul(al.adjoint(node), part) for part in (a, da))
        spin = al.lyapunov(al.sym(stretch), al.scale(2, al.skew(change)), None if a.is_complex else "skew")
        return al.matmul(node, spin)
    raise ExpressionError(f"there is no derivative rule for the operation {op!r}")


def _function_tangent(function: al.Function, a: Node, da: Node) -> Node:
    name, exponent = function
    if name != "power" or not exponent.is_integer():
        return al.frechet(function, a, da)
    # Whole powers stay products, which the Sylvester analysis can read.
    e = int(exponent)
    lefts = range(e) if e > 0 else range(e, 0)
    terms = [al.matmul(al.matrix_power(a, k), da, al.matrix_power(a, e - 1 - k)) for k in lefts]
    return al.scale(math.copysign(1, e), al.add(*terms))


def transpose_linear(
    outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]
) -> list[Node]:
    """Apply the adjoint of the linear map inputs → outputs to `cotangents`."""
    received: dict[Node, list[Node]] = defaultdict(list)
    for output, cotangent in zip(outputs, cotangents, strict=True):
        received[output].append(_fitted(cotangent, output, cotangent.stack))
    totals = {}
    for node in reversed(postorder(outputs)):
        if node.phase != Phase.DIRECTION:
            continue
        cotangent = al.add(al.zero(node.shape), *received[node])
        totals[node] = cotangent = cotangent if node.is_complex else al.real(cotangent)
        for arg, share in _pull_back(node, cotangent):
            received[arg].append(_fitted(share, arg, items_read(node)))
    return [totals.get(node, al.zero(node.shape)) for node in inputs]


def _fitted(share: Node, receiver: Node, count: Dim | None) -> Node:
    """A value that served every item of a stack receives the shares of all."""
    return al.stack_sum(share, count) if count is not None and receiver.stack is None else share


def _pull_back(node: Node, c: Node) -> Iterator[tuple[Node, Node]]:
    for k, arg in enumerate(node.args):
        if arg.phase == Phase.DIRECTION:
            yield arg, _share(node, k, c)


def _share(node: Node, k: int, c: Node) -> Node:
    op, arg, before, after = node.op, node.args[k], node.args[:k], node.args[k + 1 :]
    if op == "add":
        return al.scale(node.attr[k].conjugate(), c)
    if op == "mul":
        return al.reduce_to(al.mul(c, *map(al.conj, before + after)), arg.shape)
    if op == "times":
        return al.times(c, al.conj(node.args[1 - k]))
    if op == "matmul":
        return al.matmul(*map(al.adjoint, reversed(before)), c, *map(al.adjoint, reversed(after)))
    if op in ("real", "stack_sum"):
        return c
    if op in ("conj", "transpose"):
        return al.rebuild(node, [c])
    if op in ("take", "collect"):
        return (al.collect if op == "take" else al.take)(c, node.args[1])
    if op == "unstack":
        return al.restack(c, node.stack or 1, arg.shape)
    if op == "restack":
        return al.unstack(c, None if (node.attr, arg.cols) == node.shape else node.attr)
    if op == "broadcast":
        return al.reduce_to(c, arg.shape)
    if op == "sum":
        return al.broadcast(c, arg.shape)
    if op == "trace":
        return al.mul(c, al.identity(arg.rows))
    if op == "diag":
        return al.diagonal(c)
    if op == "diagonal":
        return al.diag(c)
    if op == "frechet":
        return al.frechet(node.attr, *map(al.adjoint, before + after), c)
    if op == "lyapunov":
        return al.rebuild(node, [node.args[0], c])
    raise ExpressionError(f"there is no transposition rule for the operation {op!r}")


def gradient(cost: Node, variables: Sequence[Node], in_ratios: bool = False) -> list[Node]:
    """The Euclidean gradient of a real scalar."""
    probes = [direction_of(variable, "probe") for variable in variables]
    change = forward([cost], dict(zip(variables, probes, strict=True)), in_ratios)
    return transpose_linear(change, [al.ONE], probes)


def direction_of(variable: Node, role: str) -> Node:
    """An input that moves `variable`: symmetric or Hermitian if it is, but no longer definite."""
    flags = [role, *filter(variable.declared, ("symmetric", "hermitian"))]
    return al.symbol(
        variable.name, variable.shape, Phase.DIRECTION, flags, variable.stack, variable.is_complex
    )
