"""Constructors of the IR. Each checks shapes and returns a canonical, simplified node.

Transposes and conjugates are pushed down to the leaves and sums are sorted, so a matrix is provably
symmetric exactly when `transpose(a) == a`. Those of `terms` and `stacks` are also available here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...errors import ExpressionError
from .nodes import MOVES, SCALAR, Node, Phase, Shape, describe
from .stacks import (  # noqa: F401
    arithmetic,
    collect,
    collect_peak,
    coordinate,
    entries_at,
    places,
    restack,
    selection,
    stack_sum,
    stored,
    stored_count,
    take,
    unstack,
)
from .terms import (  # noqa: F401
    ONE,
    Number,
    Term,
    add,
    broadcast,
    combine,
    constant,
    counting,
    identity,
    indices,
    joint_shape,
    literal,
    mul,
    ones,
    peel,
    power,
    raw_product,
    raw_sum,
    scale,
    size,
    split_scalars,
    sub,
    symbol,
    terms_of,
    window,
    zero,
)

# Entrywise functions


def apply(function: str, node: Node) -> Node:
    """An elementary function of each entry, by its NumPy name."""
    if node.is_complex and function == "abs":
        return power(real(mul(conj(node), node)), 0.5)
    if node.is_complex and function in ("sign", "erf"):
        raise ExpressionError(f"{function} takes real arguments only; apply it to sp.re(...) or sp.Abs(...)")
    return Node("map", [node], node.shape, function)


def real(node: Node) -> Node:
    if not node.is_complex:
        return node
    coefficient, core = peel(node)
    if not core.is_complex:
        return scale(coefficient.real, core)
    if core.op == "add":
        # Of a term and its conjugate only one is kept, so that SymPy's (z + z̄)/2 is Re z.
        terms = [(c.conjugate(), conj(t)) if conj(t) < t else (c, t) for c, t in terms_of(node)]
        rest = combine(((c, t) for c, t in terms if t.is_complex), node.shape)
        parts = [(c.real, t) for c, t in terms if not t.is_complex]
        if rest != node:
            return combine([*parts, (1.0, real(rest))], node.shape)
        return Node("real", [node], node.shape, is_complex=False)
    if core.op == "mul" and (outside := [a for a in core.args if not a.is_complex]):
        # Real factors, masks and diagonals among them, stay visible to the other rules.
        return mul(*outside, real(scale(coefficient, mul(*(a for a in core.args if a.is_complex)))))
    return Node("real", [min(node, conj(node))], node.shape, is_complex=False)


def conj(node: Node) -> Node:
    if not node.is_complex:
        return node
    if "conj" not in node.memo:
        if node.op == "conj":
            result = node.args[0]
        elif node.op == "add":
            result = combine(((c.conjugate(), conj(t)) for c, t in terms_of(node)), node.shape)
        elif (node.args[0] if node.op == "transpose" else node).op in MOVES | {"input"}:
            result = Node("conj", [node], node.shape)
        else:
            result = rebuild(node, [conj(a) for a in node.args])
        node.memo["conj"] = result
    return node.memo["conj"]


# Safeguards against overflow, and against infinities that do not count


def _joined(op: str, nodes: Sequence[Node], attr: Any = None) -> Node:
    shape = joint_shape(nodes)
    return Node(op, [broadcast(node, shape) for node in nodes], shape, attr)


def times(a: Node, b: Node, at_point: bool = False) -> Node:
    """An entrywise product that is never regrouped, since its factors may be huge and tiny.

    With `at_point` a direction stays outside it, so that it is computed once for all directions.
    """
    if "zero" in (a.op, b.op):
        return zero(joint_shape([a, b]))
    early, late = sorted((a, b), key=lambda node: node.phase)
    if at_point and late.phase == Phase.DIRECTION:
        terms = []
        for c, term in terms_of(late):
            *known, moving = sorted(term.args if term.op == "mul" else [term], key=lambda node: node.phase)
            terms.append((1.0, mul(times(scale(c, mul(ONE, *known)), early, at_point), moving)))
        return combine(terms, joint_shape([a, b]))
    (c, first), (d, second) = peel(a), peel(b)
    if ONE in (first, second):
        return mul(a, b)
    # A modest coefficient moves out, so that equal products are seen to be equal.
    if all(1e-8 < abs(number) < 1e8 for number in (c, d)):
        return scale(c * d, _joined("times", [first, second], at_point))
    return _joined("times", [a, b], at_point)


def guard(node: Node, mask: Node, harmless: float) -> Node:
    """`harmless` where the mask is zero. Its derivative is not masked: another factor must vanish there."""
    return _joined("guard", [node, apply("abs", mask) if mask.is_complex else mask], harmless)


def indicator(node: Node, low: float, high: float, is_inside: bool) -> Node:
    """1 for the entries from `low` to `high`, or for all others."""
    return Node("indicator", [node], node.shape, (low, high, is_inside))


def polynomial(node: Node, coefficients: Sequence[float]) -> Node:
    """Σ coefficients[k]·nodeᵏ, entry by entry."""
    if not any(coefficients[1:]):
        return scale(coefficients[0], ones(node.shape))
    return Node("polynomial", [node], node.shape, tuple(coefficients))


def exp_below(exponent: Node, shift: Node) -> Node:
    """exp(exponent − shift), but at most e³⁰⁰. The shift counts as a constant in derivatives."""
    return _joined("exp_below", [exponent, shift])


def larger(a: Node, b: Node) -> Node:
    return _joined("larger", [a, b])


def peak(exponents: Node, mask: Node, shape: Shape) -> Node:
    """The largest entry that is not under a zero of the mask, along the axes in which `shape` is 1."""
    whole = joint_shape([exponents, mask])
    shape = (whole[0] if shape[0] != 1 else 1, whole[1] if shape[1] != 1 else 1)
    return Node("peak", [exponents, mask], shape, is_complex=False)


def reweighted(weights: Node, levels: Node, shifts: Node) -> Node:
    """weights∘exp(levels − shifts), for a row and a column that count as constants."""
    return Node("reweighted", [weights, levels, shifts], weights.shape)


def stack_peak(exponents: Node, mask: Node) -> Node:
    return Node("stack_peak", [exponents, mask], joint_shape([exponents, mask]), is_complex=False)


# Transposes, products and reductions


def transpose(node: Node) -> Node:
    if "transpose" not in node.memo:
        node.memo["transpose"] = node if node.is_scalar else _transposed(node)
    return node.memo["transpose"]


def _transposed(node: Node) -> Node:
    op, shape = node.op, (node.cols, node.rows)
    if op in ("identity", "diag") or node.declared("symmetric"):
        return node
    if node.declared("hermitian"):
        return conj(node)
    if op == "transpose":
        return node.args[0]
    if op == "zero":
        return zero(shape)
    if op in ("take", "collect") and transpose(node.args[0]) in (node.args[0], conj(node.args[0])):
        return node if transpose(node.args[0]) == node.args[0] else conj(node)
    if op in MOVES or op in (
        "input",
        "literal",
        "window",
        "selection",
        "counting",
        "diagonal",
        "eigenvectors",
    ):
        return Node("transpose", [node], shape)
    if op == "eigenvalue_table":
        return Node(op, node.args, shape, tuple(sorted((c, h, f, g) for c, g, f, h in node.attr)))
    flipped = [transpose(a) for a in node.args]
    if op == "add":
        return combine(zip(node.attr, flipped, strict=True), shape)
    if op == "matmul":
        return matmul(*reversed(flipped))
    if op == "broadcast":
        return broadcast(flipped[0], shape)
    if op == "sum":
        return reduce_to(flipped[0], shape)
    if op == "peak":
        return peak(flipped[0], flipped[1], shape)
    return rebuild(node, flipped)


def adjoint(node: Node) -> Node:
    return conj(transpose(node))


def sym(node: Node) -> Node:
    """The Hermitian part."""
    require_square(node, "sym")
    return scale(0.5, add(node, adjoint(node)))


def skew(node: Node) -> Node:
    return scale(0.5, sub(node, adjoint(node)))


def require_square(node: Node, what: str) -> None:
    if node.rows != node.cols:
        raise ExpressionError(f"{what} needs a square matrix, not {describe(node.shape)}")


def matmul(*nodes: Node) -> Node:
    """A chain of matrix products; the order of evaluation is chosen when it is lowered."""
    for left, right in zip(nodes, nodes[1:], strict=False):
        if left.cols != right.rows:
            raise ExpressionError(f"cannot multiply {describe(left.shape)} by {describe(right.shape)}")
    shape = (nodes[0].rows, nodes[-1].cols)
    scalars: list[Node] = []
    chain: list[Node] = []
    pending = list(reversed(nodes))
    while pending:
        if pending[-1].op == "zero":
            return zero(shape)
        scalar, factor = split_scalars(pending.pop())
        scalars.append(scalar)
        if factor.op == "matmul":
            pending.extend(reversed(factor.args))
        elif chain and (merged := _merge(chain[-1], factor)) is not None:
            chain.pop()
            pending.append(merged)
        elif factor.op not in ("identity", "one"):
            chain.append(factor)
            first = next((k for k, f in enumerate(chain) if f.rows == 1), None)
            if factor.cols == 1 and first is not None:
                scalars.append(_scalar_chain(chain[first:]))
                del chain[first:]
    core = Node("matmul", chain, shape) if len(chain) > 1 else chain[0] if chain else identity(shape[0])
    return mul(core, *scalars)


def _scalar_chain(chain: list[Node]) -> Node:
    mirrored = [transpose(factor) for factor in reversed(chain)]
    return min(Node("matmul", chain, SCALAR), Node("matmul", mirrored, SCALAR))


def _powers_in(node: Node) -> tuple[Node, list[tuple[Number, float]]] | None:
    """(P, [(c, e)]) if node is Σ c·Pᵉ for a positive definite P."""
    bases, powers = set(), []
    for coefficient, term in terms_of(node):
        if term.op == "identity":
            powers.append((coefficient, 0.0))
            continue
        is_power = term.op == "function" and term.attr[0] == "power"
        base, exponent = (term.args[0], term.attr[1]) if is_power else (term, 1.0)
        if not base.declared("definite"):
            return None
        bases.add(base)
        powers.append((coefficient, exponent))
    return (bases.pop(), powers) if len(bases) == 1 else None


def _merge(left: Node, right: Node) -> Node | None:
    """Multiply out powers of one matrix, so that P(P⁻¹ − P⁻²)P cancels before it is rounded."""
    for a, b in ((left, right), (right, left)):
        if is_inverse(a) and a.args[0] == b:
            return identity(left.rows)
    first, second = _powers_in(left), _powers_in(right)
    if first is None or second is None or first[0] != second[0]:
        return None
    products = [(c * d, matrix_power(first[0], e + f)) for c, e in first[1] for d, f in second[1]]
    return combine(products, left.shape)


def reduce_to(node: Node, shape: Shape) -> Node:
    """Sum over the axes in which `shape` is 1."""
    if node.shape == shape:
        return node
    if node.op == "zero":
        return zero(shape)
    scalar, core = split_scalars(node)
    if shape == SCALAR:
        core = min(core, transpose(core))
    return mul(scalar, Node("sum", [core], shape))


def total(node: Node) -> Node:
    return reduce_to(node, SCALAR)


def inner(a: Node, b: Node) -> Node:
    """Re tr(aᴴb)."""
    if a.shape != b.shape:
        raise ExpressionError(f"inner needs equal shapes, not {describe(a.shape)} and {describe(b.shape)}")
    return real(matmul(adjoint(a), b) if a.cols == 1 else total(mul(conj(a), b)))


def trace(node: Node) -> Node:
    require_square(node, "Trace")
    if node.op in ("add", "zero") and not node.is_scalar:
        return combine(((c, trace(t)) for c, t in terms_of(node)), SCALAR)
    scalar, core = split_scalars(node)
    if core.op in ("one", "identity"):
        return mul(scalar, size(core.rows))
    return mul(scalar, Node("trace", [min(core, transpose(core))], SCALAR))


def diag(column: Node) -> Node:
    """The diagonal matrix of a column."""
    if column.is_scalar or column.op == "zero":
        return broadcast(column, (column.rows, column.rows))
    scalar, core = split_scalars(column)
    if core.op == "broadcast":
        return mul(scalar, core.args[0], identity(core.rows))
    return mul(scalar, Node("diag", [core], (core.rows, core.rows)))


def diagonal(node: Node) -> Node:
    """The diagonal of a square matrix, as a column."""
    require_square(node, "a diagonal")
    shape = (node.rows, 1)
    if node.op in ("add", "zero") and not node.is_scalar:
        return combine(((c, diagonal(t)) for c, t in terms_of(node)), shape)
    scalar, core = split_scalars(node)
    if core.op in ("one", "identity", "diag"):
        return mul(scalar, core.args[0] if core.op == "diag" else ones(shape))
    return mul(scalar, Node("diagonal", [min(core, transpose(core))], shape))


# Matrix functions. One is named ("power", exponent), ("log", 0.0), ("exp", 0.0) or
# ("squared_arcsine", 0.0).

Function = tuple[str, float]
INVERSE: Function = ("power", -1.0)
SQUARED_ARCSINE: Function = ("squared_arcsine", 0.0)


def is_inverse(node: Node) -> bool:
    return node.op == "function" and node.attr == INVERSE


def _is_taken_definite(node: Node) -> bool:
    """Its functions are then computed once for each item, not for each term, and cannot fail."""
    if node.op != "take":
        return False
    stack = node.args[0]
    is_power = stack.op == "function" and stack.attr[0] == "power"
    return (stack.args[0] if is_power else stack).declared("definite") or _is_taken_definite(stack)


def matrix_power(node: Node, exponent: float) -> Node:
    require_square(node, "a matrix power")
    exponent = float(exponent)
    if _is_taken_definite(node):
        return take(matrix_power(node.args[0], exponent), node.args[1])
    if node.is_scalar:
        return power(node, exponent)
    if exponent == 0 or node.op == "identity":
        return identity(node.rows)
    if exponent == 1:
        return node
    is_power = node.op == "function" and node.attr[0] == "power"
    if is_power and (node.args[0].declared("definite") or (is_inverse(node) and exponent.is_integer())):
        return matrix_power(node.args[0], node.attr[1] * exponent)
    if node.op == "diag":
        return diag(power(node.args[0], exponent))
    if exponent.is_integer() and not node.declared("definite"):
        scalar, core = split_scalars(node)
        if scalar != ONE:
            return mul(power(scalar, exponent), matrix_power(core, exponent))
        if exponent != -1:
            return matmul(*[node if exponent > 0 else matrix_power(node, -1)] * int(abs(exponent)))
    return Node("function", [node], node.shape, ("power", exponent))


def matrix_function(function: Function, node: Node) -> Node:
    if function[0] == "power":
        return matrix_power(node, function[1])
    require_square(node, f"{function[0]}m")
    if _is_taken_definite(node):
        return take(matrix_function(function, node.args[0]), node.args[1])
    if node.is_scalar or node.op == "diag":
        entries = diagonal(node)
        return diag(squared_arcsine(entries) if function == SQUARED_ARCSINE else apply(function[0], entries))
    return Node("function", [node], node.shape, function)


def squared_arcsine(node: Node) -> Node:
    """arcsin²(√s) of each entry."""
    return power(apply("arcsin", power(node, 0.5)), 2)


def is_function_of(node: Node, matrix: Node) -> bool:
    if node == matrix or node.op == "identity":
        return True
    if node.op == "mul":
        core = split_scalars(node)[1]
        return core != node and is_function_of(core, matrix)
    return node.op in ("add", "matmul", "function") and all(is_function_of(a, matrix) for a in node.args)


def frechet(function: Function, matrix: Node, *directions: Node) -> Node:
    """The first or second derivative of a matrix function, in one direction or two."""
    if any(d.op == "zero" for d in directions):
        return zero(matrix.shape)
    if len(directions) == 1 and function != SQUARED_ARCSINE and is_function_of(directions[0], matrix):
        name, exponent = function
        if name == "power":
            slope = scale(exponent, matrix_power(matrix, exponent - 1))
        else:
            slope = matrix_function(INVERSE if name == "log" else function, matrix)
        return matmul(slope, directions[0])
    return Node("frechet", [matrix, *sorted(directions)], matrix.shape, function)


def log_abs_det(node: Node) -> Node:
    require_square(node, "a determinant")
    if _is_taken_definite(node):
        return take(log_abs_det(node.args[0]), node.args[1])
    if node.is_scalar or node.op in ("diag", "identity"):
        return total(apply("log", apply("abs", diagonal(node))))
    return Node("log_abs_det", [node], SCALAR, is_complex=False)


def det_sign(node: Node) -> Node:
    """det/|det|."""
    require_square(node, "a determinant")
    return ONE if node.declared("definite") or _is_taken_definite(node) else Node("det_sign", [node], SCALAR)


def lyapunov(matrix: Node, right_side: Node, kind: str | None = None) -> Node:
    """S with GS + SG = C, for a Hermitian positive definite G.

    The kind "skew" promises a real skew C. One eigenvalue of G may then be tiny, or zero.
    """
    if matrix.is_scalar or right_side.op == "zero":
        return scale(0.5, mul(power(matrix, -1), right_side))
    return Node("lyapunov", [matrix, right_side], matrix.shape, kind)


def polar(node: Node) -> Node:
    """The unitary Q with node = Q·H for a positive semidefinite H."""
    require_square(node, "a polar factor")
    return Node("polar", [node], node.shape)


def squared_log(unitary: Node, logarithm: Node) -> Node:
    """‖log U‖², given log U. Its slope along the group needs no derivative of log, which is large near −1."""
    return Node("squared_log", [unitary, logarithm], SCALAR, is_complex=False)


_REBUILD: dict[str, Any] = {
    "add": lambda node, *args: combine(zip(node.attr, args, strict=True), node.shape),
    "mul": lambda node, *args: mul(*args),
    "broadcast": lambda node, a: broadcast(a, node.shape),
    "power": lambda node, a: power(a, node.attr),
    "map": lambda node, a: apply(node.attr, a),
    "real": lambda node, a: real(a),
    "conj": lambda node, a: conj(a),
    "transpose": lambda node, a: transpose(a),
    "matmul": lambda node, *args: matmul(*args),
    "sum": lambda node, a: reduce_to(a, node.shape),
    "trace": lambda node, a: trace(a),
    "diag": lambda node, a: diag(a),
    "diagonal": lambda node, a: diagonal(a),
    "unstack": lambda node, a: unstack(a, node.attr),
    "restack": lambda node, a: restack(a, node.attr, node.shape),
    "places": lambda node, a: places(a, node.attr),
    "arithmetic": lambda node, a, b: arithmetic(node.attr, a, b),
    "stored": lambda node, a: stored(a, node.attr[0]),
    "selection": lambda node, a: selection(a),
    "take": lambda node, *args: take(*args),
    "collect": lambda node, *args: collect(*args),
    "entries_at": lambda node, *args: entries_at(*args),
    "collect_peak": lambda node, *args: collect_peak(*args),
    "stack_sum": lambda node, a: stack_sum(a, node.attr),
    "function": lambda node, a: matrix_function(node.attr, a),
    "frechet": lambda node, *args: frechet(node.attr, *args),
    "log_abs_det": lambda node, a: log_abs_det(a),
    "det_sign": lambda node, a: det_sign(a),
    "lyapunov": lambda node, a, b: lyapunov(a, b, node.attr),
    "polar": lambda node, a: polar(a),
    "squared_log": lambda node, *args: squared_log(*args),
    "times": lambda node, *args: times(args[0], args[1], node.attr),
    "guard": lambda node, a, mask: guard(a, mask, node.attr),
    "indicator": lambda node, a: indicator(a, *node.attr),
    "polynomial": lambda node, a: polynomial(a, node.attr),
    "exp_below": lambda node, *args: exp_below(*args),
    "larger": lambda node, *args: larger(*args),
    "peak": lambda node, a, mask: peak(a, mask, node.shape),
    "reweighted": lambda node, *args: reweighted(*args),
    "stack_peak": lambda node, *args: stack_peak(*args),
}


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on new arguments, checked and simplified."""
    return _REBUILD[node.op](node, *args) if args else node
