"""Rewrites of lowered graphs that move work to an earlier phase and save passes over the rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from ..ir import Node, Phase, postorder
from ..ir import algebra as al
from ..ir.costs import Scales
from .lower import elementwise, flipped, product, summed

# A tall value as (rest, [(U, c)]), meaning rest + Σ U·c: U is known at the point, and c is small.
Deferred = tuple[Node, list[tuple[Node, Node]]]


def _remake(node: Node, args: Sequence[Node]) -> Node:
    if tuple(args) == node.args:
        return node
    if node.op in ("add", "mul") and node.stack is None and not node.sparse:
        return al.broadcast(elementwise(node, args, node.shape), node.shape)
    return node.with_args(args)


def _rewrite(roots: Sequence[Node], rule: Callable[[Node, list[Node]], Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    for node in postorder(roots):
        new[node] = rule(node, [new[a] for a in node.args])
    return [new[root] for root in roots]


def _times(tall: Node, small: Node) -> Node:
    return al.mul(tall, small) if small.is_scalar else product("row_product", tall, small)


def defer_low_rank(roots: Sequence[Node], scales: Scales) -> list[Node]:
    """Turn A(v − Xc) into Av − (AX)c, so that the sparse pass need not wait for the reduction c."""
    parts: dict[Node, Deferred] = {}

    def whole(node: Node) -> Node:
        rest, corrections = parts[node]
        by_small: dict[Node, list[Node]] = defaultdict(list)
        for tall, small in corrections:
            by_small[small].append(tall)
        terms = [rest]
        for small, talls in by_small.items():
            # The sum is often a value that exists already, such as the field, but for its sign.
            sign = -1 if al.scale(-1, al.add(*talls)) in parts else 1
            terms.append(al.scale(sign, _times(al.scale(sign, al.add(*talls)), small)))
        return al.add(*terms)

    for node in postorder(roots):
        split = None
        if node.phase == Phase.DIRECTION and node.stack is None and not node.sparse:
            split = _defer(node, parts, scales)
        parts[node] = split or (_remake(node, [whole(a) for a in node.args]), [])
    return [whole(root) for root in roots]


def _defer(node: Node, parts: dict[Node, Deferred], scales: Scales) -> Deferred | None:
    if node.op == "add":
        rest = al.combine(((c, parts[t][0]) for c, t in al.terms_of(node)), node.shape)
        return rest, [_scaled(al.constant(c), *pair) for c, t in al.terms_of(node) for pair in parts[t][1]]
    late = [a for a in node.args if a.phase == Phase.DIRECTION]
    if len(late) != 1 or late[0].stack is not None:
        return None
    position = node.args.index(late[0])
    others = [a for a in node.args if a != late[0]]
    rest, corrections = parts[late[0]]
    if not scales.is_short(node.rows) and scales.is_short(node.cols):
        if node.op == "mul" and late[0].is_scalar:
            return al.zero(node.shape), [(al.mul(*others), rest)]
        if node.op == "row_product" and position == 1 and not rest.is_scalar:
            return al.zero(node.shape), [(others[0], rest)]
    if not corrections:
        return None

    def applied(operand: Node) -> Node:
        if node.op in ("mul", "sum"):
            return al.mul(operand, *others) if node.op == "mul" else summed(operand, node.shape)
        args = [*others[:position], operand, *others[position:]]
        return product(node.op, *args)

    from_left = (node.op in ("sparse_product", "gram") and position == 1) or (
        node.op == "mul" and late[0].shape == node.shape and all(a.cols == 1 for a in others)
    )
    moved = []
    for tall, small in corrections:
        if node.op == "mul" and all(a.is_scalar for a in others):
            moved.append(_scaled(al.mul(*others), tall, small))
        elif from_left or (small.is_scalar and node.op in ("mul", "sum", "gram", "row_product")):
            moved.append((applied(tall), small))
        elif node.op == "mul" and small.cols == node.cols and all(a.rows == 1 for a in others):
            moved.append((tall, al.mul(small, *others)))
        elif node.op == "row_product" and not applied(small).is_scalar:
            moved.append((tall, applied(small)))
        elif node.op == "gram":
            moved.append((al.ONE, flipped(_times(product("gram", others[0], tall), small))))
        else:
            return None
    if scales.is_short(node.rows):
        return al.add(applied(rest), *(s if t == al.ONE else _times(t, s) for t, s in moved)), []
    return applied(rest), moved


def _scaled(scalar: Node, tall: Node, small: Node) -> tuple[Node, Node]:
    return (al.mul(scalar, tall), small) if small.is_scalar else (tall, al.mul(scalar, small))


def collect_terms(roots: Sequence[Node], scales: Scales) -> list[Node]:
    """Factor sums: Av + Bv is (A + B)v, XS + XT is X(S + T), and a∘v + b∘v is (a + b)∘v."""

    def rule(node: Node, args: list[Node]) -> Node:
        node = _remake(node, args)
        if node.op != "add" or node.stack is not None or node.sparse or scales.is_short(node.rows):
            return node
        groups: dict[tuple[str, Node], list[tuple[Node, Node]]] = defaultdict(list)
        for coefficient, term in al.terms_of(node):
            kind, common, own = _common_part(term)
            groups[kind, common].append((al.scale(coefficient, term), al.scale(coefficient, own)))
        return al.add(*(_joined(*key, members) for key, members in groups.items()))

    return _rewrite(roots, rule)


def _common_part(term: Node) -> tuple[str, Node, Node]:
    scalar, core = al.split_scalars(term)
    if core.op == "row_product":
        return core.op, core.args[0], al.mul(scalar, core.args[1])
    if term.phase != Phase.DIRECTION:
        return "other", term, al.ONE
    if core.op == "sparse_product" and len(core.args) == 2 and scalar.phase == Phase.DATA:
        return core.op, core.args[1], al.mul(scalar, core.args[0])
    factors = term.args if term.op == "mul" else (term,)
    late = next(f for f in factors if f.phase == Phase.DIRECTION)
    return "mul", late, al.mul(al.ONE, *(f for f in factors if f != late))


def _joined(kind: str, common: Node, members: list[tuple[Node, Node]]) -> Node:
    if len(members) == 1:
        return members[0][0]
    shape = al.joint_shape([own for _, own in members])
    total = al.add(*(al.broadcast(own, shape) for _, own in members))
    if kind == "mul":
        return al.mul(common, total)
    return product(kind, common, total) if kind == "row_product" else product(kind, total, common)


def nest(roots: Sequence[Node]) -> list[Node]:
    """Nest flat sums and products: reuse sums that exist elsewhere, and group what is known earlier."""
    sums: dict[Node, list[Node]] = defaultdict(list)
    for node in postorder(roots):
        if node.op == "add" and len(node.args) > 1:
            sums[node.args[0]].append(node)
    new: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in new:
            if node.op == "add" and not node.sparse:
                new[node] = _nested_sum([(c, visit(t)) for c, t in _reusing(node, sums)], node)
            elif node.op == "mul" and not node.sparse:
                new[node] = _nested_product([visit(a) for a in node.args])
            else:
                new[node] = node.with_args(map(visit, node.args))
        return new[node]

    return [visit(root) for root in roots]


def _reusing(node: Node, sums: dict[Node, list[Node]]) -> list[al.Term]:
    terms = {t: c for c, t in al.terms_of(node)}
    candidates = [s for t in node.args for s in sums.get(t, ()) if len(s.args) < len(terms)]
    # A real sum must not be written as i times an imaginary one: its readers expect real memory.
    candidates = [s for s in candidates if node.is_complex or not s.is_complex]
    for part in sorted(candidates, key=lambda s: -len(s.args)):
        ratio = terms.get(part.args[0], 0) / part.attr[0]
        if ratio and all(terms.get(t) == ratio * c for c, t in al.terms_of(part)):
            terms = {t: c for t, c in terms.items() if t not in part.args} | {part: ratio}
    return [(c, t) for t, c in terms.items()]


def _nested_sum(terms: list[al.Term], like: Node) -> Node:
    latest = max(t.phase for _, t in terms)
    early = [(c, t) for c, t in terms if t.phase < latest]
    if len(early) > 1:
        terms = [(c, t) for c, t in terms if t.phase == latest] + [(1.0, _nested_sum(early, like))]
    return al.raw_sum(terms, like.shape)


def _nested_product(factors: list[Node]) -> Node:
    latest = max(f.phase for f in factors)
    for is_grouped in (lambda f: f.phase < latest, lambda f: f.is_scalar):
        group = [f for f in factors if is_grouped(f)]
        # An outer product of early factors would be far larger than they are.
        if 1 < len(group) < len(factors) and al.joint_shape(group) in [f.shape for f in group]:
            factors = [f for f in factors if not is_grouped(f)] + [_nested_product(group)]
    return al.raw_product(factors)
