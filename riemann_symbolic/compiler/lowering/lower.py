"""From algebra to operations that a machine runs: ordered products, shared factorisations, stored entries.

Lowered graphs use these products:
  sparse_product(S, X[, entries])  S·X for a CSR pattern S, with its own values or the given ones
  row_product(X, M)                X·M for a small M, row by row
  gram(X, Y)                       XᵀY, a sum over rows
  sampled(S, U, V)                 the entries of UVᵀ on the pattern S
  matmul(A, B), solve(F, B)        BLAS and LAPACK
  by_slopes(S, E)                  a linear map of each small item E of a stack, from its tabulated matrix S
  apply(A, X)                      the user's operator
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..evaluation.evaluate import entry_count_name
from ..ir import ELEMENTWISE, MOVES, SCALAR, Node, Phase, Shape
from ..ir import algebra as al
from ..ir.costs import UNROLLED_ORDER, Ordering, Scales, factors_of
from ..ir.matrix_free import application, is_matrix_free, needs_entries

_FACTORED = frozenset(
    {"function", "frechet", "log_abs_det", "det_sign", "lyapunov", "eigenvectors", "eigenvalue_table"}
)


def flipped(node: Node) -> Node:
    if node.is_scalar or node.op == "transpose":
        return node if node.is_scalar else node.args[0]
    return Node("transpose", [node], (node.cols, node.rows))


def summed(node: Node, shape: Shape) -> Node:
    if node.shape == shape or node.op == "zero":
        return node if node.shape == shape else al.zero(shape)
    scalar, core = al.split_scalars(node)
    return al.mul(scalar, Node("sum", [core], shape))


def product(op: str, left: Node, right: Node, *extra: Node) -> Node:
    """A lowered product of two operands; scalar factors move outside, where they cost least."""
    shape = (left.cols if op == "gram" else left.rows, right.cols)
    if "zero" in (left.op, right.op):
        return al.zero(shape)
    if op == "gram" and shape == SCALAR:
        return summed(al.mul(left, right), SCALAR)
    if op == "row_product" and left.cols == 1:
        return al.mul(left, right)
    scalars = []
    if op in ("gram", "row_product"):
        scalar, left = al.split_scalars(left)
        scalars.append(scalar)
    if not right.is_scalar:
        scalar, right = al.split_scalars(right)
        scalars.append(scalar)
    if op == "gram" and right < left:
        return al.mul(flipped(Node(op, [right, left], shape[::-1])), *scalars)
    return al.mul(Node(op, [left, right, *extra], shape), *scalars)


def elementwise(node: Node, args: Sequence[Node], shape: Shape) -> Node:
    if node.op == "add":
        return al.combine(((c, al.broadcast(a, shape)) for c, a in zip(node.attr, args, strict=True)), shape)
    if node.op == "mul":
        return al.mul(*args)
    return Node(node.op, args, args[0].shape, node.attr, node.is_complex)


class Lowering:
    """Lowers any number of expressions, which then share their common parts."""

    def __init__(self, scales: Scales) -> None:
        self.scales = scales
        self._dense: dict[Node, Node] = {}
        self._entries: dict[tuple[Node, Node], Node] = {}
        self.ordering = Ordering(scales, self._dense)

    def __call__(self, node: Node) -> Node:
        """`node` as a dense value."""
        if node not in self._dense:
            mirror = al.transpose(node)
            if mirror != node and (mirror in self._dense or self._prefers_mirror(node)):
                self._dense[node] = flipped(self(mirror))
            else:
                self._dense[node] = self._lower(node)
        return self._dense[node]

    def _prefers_mirror(self, node: Node) -> bool:
        if node.op in ("function", "frechet"):
            return al.transpose(node.args[0]) < node.args[0]
        is_final = node.op in MOVES or node.op == "selection"
        return node.op == "transpose" or (self.scales.is_wide(node) and bool(node.args) and not is_final)

    def matrix(self, node: Node) -> Node:
        """`node` as a SciPy sparse value if it is sparse, else as a dense one."""
        if not self.scales.is_sparse(node):
            return self(node)
        if all(a.is_scalar or self.scales.is_sparse(a) for a in node.args) or node.op == "diag":
            return node.with_args(map(self.matrix, node.args))
        pattern = self.pattern(node)
        return Node("scatter", [pattern, self.entries(pattern, node)], node.shape)

    def _lower(self, node: Node) -> Node:
        op = node.op
        if is_matrix_free(node):
            raise needs_entries(node)
        if op == "diag" and node.stack is None and self.scales.is_short(node.rows):
            return al.mul(self(al.identity(node.rows)), self(node.args[0]))
        if node.sparse and (self.scales.is_large(node) or not node.args or op == "selection"):
            return Node("dense", [self.matrix(node) if node.args and op != "selection" else node], node.shape)
        if not node.args or op in ("places", "selection", "stored"):
            return node
        if op == "entries_at":
            return node.with_args([self.matrix(node.args[0]), *node.args[1:]])
        if op == "squared_log":
            return self(al.inner(node.args[1], node.args[1]))
        if op in _FACTORED:
            return self._factored(node)
        if op == "matmul":
            return self._chain(node.args)
        if node.stack is not None or op in (
            "stack_sum",
            "stack_peak",
            "reweighted",
            "restack",
            "arithmetic",
            "polar",
        ):
            return node.with_args(map(self, node.args))
        if op in ELEMENTWISE:
            return al.broadcast(elementwise(node, [self(a) for a in node.args], node.shape), node.shape)
        if op == "broadcast":
            return al.broadcast(self(node.args[0]), node.shape)
        if op == "peak":
            return self._peak(node)
        rules = {"sum": self._sum, "trace": self._trace, "diagonal": self._diagonal}
        return rules[op](node.args[0], node.shape)

    def _factored(self, node: Node) -> Node:
        matrix = min(node.args[0], al.transpose(node.args[0])) if node.is_scalar else node.args[0]
        order = (self.scales.unrolled_shape(matrix) or (UNROLLED_ORDER + 1,))[0]
        is_tiny = matrix.stack is not None and order <= UNROLLED_ORDER
        is_eliminated = al.is_inverse(node) or node.op in ("log_abs_det", "det_sign")
        if is_tiny and is_eliminated and not matrix.declared("definite"):
            return node.with_args([self(matrix)])
        if is_tiny and node.phase == Phase.DIRECTION:
            # Tabulated once for each point, so that products stay within the kernels.
            *known, direction = map(self, sorted(node.args[1:], key=lambda a: a.phase))
            slopes = Node("slopes", [self._factor(matrix), *known], (order**2, order**2), node.attr)
            return Node("by_slopes", [slopes, direction], node.shape)
        return node.with_args([self._factor(matrix), *map(self, node.args[1:])])

    def _factor(self, matrix: Node) -> Node:
        # Rounding can hide the symmetry of a computed matrix, so what the algebra knows is passed on.
        is_hermitian = bool(matrix.args) and not matrix.sparse and al.adjoint(matrix) == matrix
        return Node("factor", [self.matrix(matrix)], matrix.shape, "hermitian" if is_hermitian else None)

    # Products

    def _chain(self, chain: Sequence[Node]) -> Node:
        parts = [factors_of(f) if self.scales.is_large(f) else (al.ONE, [f]) for f in chain]
        chain = [factor for _, factors in parts for factor in factors]
        cut = self.ordering.split(chain)
        pair = self._pair(al.matmul(*chain[:cut]), al.matmul(*chain[cut:]))
        return al.mul(pair, *(self(scalar) for scalar, _ in parts))

    def _pair(self, left: Node, right: Node) -> Node:
        scales, shape = self.scales, (left.rows, right.cols)
        if is_matrix_free(left):
            return self._applied(left, right)
        if is_matrix_free(right):
            return flipped(self._applied(al.transpose(right), al.transpose(left)))
        if left.stack is not None or right.stack is not None:
            return Node("matmul", [self.matrix(left), self.matrix(right)], shape)
        (a, left), (b, right) = al.split_scalars(left), al.split_scalars(right)
        if (a, b) != (al.ONE, al.ONE):
            return al.mul(self(a), self(b), self(al.matmul(left, right)))
        if left.op == "diag":
            return al.mul(self(left.args[0]), self(right))
        if right.op == "diag":
            return al.mul(self(left), self(al.transpose(right.args[0])))
        if self._distributes(left, right):
            return al.combine(((c, self(al.matmul(t, right))) for c, t in al.terms_of(left)), shape)
        if self._is_solve(left):
            matrix = min(left.args[0], al.transpose(left.args[0]))
            return Node("solve", [self._factor(matrix), self(right)], shape, matrix != left.args[0])
        if scales.is_sparse(left):
            if left.phase == Phase.DATA:
                return product("sparse_product", self.matrix(left), self(right))
            pattern = self.pattern(left)
            return product("sparse_product", pattern, self(right), self.entries(pattern, left))
        if scales.is_sparse(right) or self._distributes(right, left) or self._is_solve(right):
            return flipped(self._pair(al.transpose(right), al.transpose(left)))
        if left.cols == 1 or (scales.is_short(right.rows) and scales.is_short(right.cols)):
            return product("row_product", self(left), self(right))
        if scales.is_short(left.rows) and scales.is_short(right.cols):
            return product("gram", self(al.transpose(left)), self(right))
        return Node("matmul", [self(left), self(right)], shape)

    def _applied(self, matrix: Node, right: Node) -> Node:
        """A matrix-free matrix, term by term and factor by factor."""
        if (product := application(matrix, self(right))) is not None:
            return product
        if matrix.op == "real":
            whole = self(al.matmul(al.scale(0.5, al.add(matrix.args[0], al.conj(matrix.args[0]))), right))
            return whole if right.is_complex else Node("real", [whole], whole.shape, is_complex=False)
        if matrix.op == "add":
            terms = [(c, t) for c, t in al.terms_of(matrix) if is_matrix_free(t)]
            terms.append((1.0, al.sub(matrix, al.combine(terms, matrix.shape))))
            return al.combine(((c, self(al.matmul(t, right))) for c, t in terms), (matrix.rows, right.cols))
        scalar, chain = factors_of(matrix)
        if chain == [matrix]:
            raise needs_entries(matrix)
        return al.mul(self(scalar), self._pair(chain[0], al.matmul(*chain[1:], right)))

    def _is_solve(self, node: Node) -> bool:
        if not al.is_inverse(node) or node.args[0].declared("definite"):
            return False
        # A small inverse applied to every row of a tall matrix belongs in the row kernel.
        return self.scales.is_large(node)

    def _distributes(self, total: Node, other: Node) -> bool:
        """Whether (A + uuᵀ + I)·X is better applied term by term."""
        if total.op != "add" or not self.scales.is_large(total):
            return False
        if total.sparse and total.phase == Phase.DATA:
            return False
        if self.scales.is_implicit(total):
            return True
        has_structure = any(map(self.scales.is_implicit, total.args))
        return not self.scales.is_large(other) and (has_structure or total.phase != Phase.DATA)

    # Reductions

    def _sum(self, node: Node, shape: Shape) -> Node:
        scales = self.scales
        if shape == SCALAR and scales.is_wide(node):
            node = al.transpose(node)
        if shape == SCALAR and scales.is_sparse(node):
            return summed(self.entries(self.pattern(node), node), SCALAR)
        if scales.is_large(node):
            pair = [node.args[0]] * 2 if node.op == "power" and node.attr == 2 else node.args
            is_pair = node.op in ("mul", "power") and len(pair) == 2 and pair[0].shape == pair[1].shape
            if is_pair and not node.sparse and all(map(scales.is_implicit, pair)):
                # Σ a∘b is a trace, in which the low-rank factors can be contracted first.
                a, b = map(al.transpose, pair) if shape[1] != 1 else pair
                square = al.matmul(a, al.transpose(b))
                result = al.trace(square) if shape == SCALAR else al.diagonal(square)
                return self(al.transpose(result) if shape[1] != 1 else result)
            if scales.is_implicit(node):
                left = al.ones((1, node.rows)) if shape[0] == 1 else al.identity(node.rows)
                right = al.ones((node.cols, 1)) if shape[1] == 1 else al.identity(node.cols)
                return self(al.matmul(left, node, right))
        if shape[0] == 1 and shape[1] != 1:
            return product("gram", al.ones((node.rows, 1)), self(node))
        return summed(self(node), shape)

    def _peak(self, node: Node) -> Node:
        exponents, mask = node.args
        is_sparse = self.scales.is_sparse(mask)
        if node.cols != 1 if is_sparse else node.is_scalar and self.scales.is_wide(al.mul(exponents, mask)):
            mirror = al.peak(al.transpose(exponents), al.transpose(mask), node.shape[::-1])
            return flipped(self(mirror))
        if not is_sparse:
            return node.with_args(map(self, node.args))
        pattern = self.pattern(mask)
        entries = [self.entries(pattern, a) for a in node.args]
        return node.with_args(entries if node.is_scalar else [*entries, pattern])

    def _expanded(self, chain: list[Node]) -> Node | None:
        """The chain multiplied out over its first sum that must not be formed, if it has one."""
        for k, factor in enumerate(chain):
            if factor.op == "add" and not factor.sparse and self.scales.is_implicit(factor):
                terms = [(c, al.matmul(*chain[:k], t, *chain[k + 1 :])) for c, t in al.terms_of(factor)]
                return al.combine(terms, (chain[0].rows, chain[-1].cols))
        return None

    def _cheapest_halves(self, chains: Sequence[list[Node]]) -> tuple[Node, Node]:
        """(L, R) with L·Rᵀ equal to one of `chains`, for the least work."""

        def work(choice: tuple[list[Node], int]) -> float:
            chain, cut = choice
            halves = al.matmul(*chain[:cut]), al.matmul(*chain[cut:])
            if any(map(is_matrix_free, halves)):
                return math.inf
            formed = [
                self.scales.entries(h)
                if h.sparse
                else self.scales.nominal(h.rows) * self.scales.nominal(h.cols)
                for h in halves
            ]
            # A single large factor that is already stored costs nothing more to hold.
            extra = sum(size for size, h in zip(formed, halves, strict=True) if h.op == "matmul")
            return self.ordering.cost(chain[:cut]) + self.ordering.cost(chain[cut:]) + min(formed) + extra

        chain, cut = min(((chain, cut) for chain in chains for cut in range(1, len(chain))), key=work)
        if any(map(is_matrix_free, chain)) and work((chain, cut)) == math.inf:
            return al.matmul(*chain), al.identity(chain[-1].cols)
        return al.matmul(*chain[:cut]), al.transpose(al.matmul(*chain[cut:]))

    def _opened(self, node: Node) -> tuple[Node, list[Node]]:
        """`factors_of`, with each large outer product among them as its column and its row."""
        scalar, factors = factors_of(node)
        chain = []
        for factor in factors:
            is_outer = factor.op in ("mul", "broadcast") and all(1 in a.shape for a in factor.args)
            own, pieces = (
                factors_of(factor) if is_outer and self.scales.is_large(factor) else (al.ONE, [factor])
            )
            scalar = al.mul(scalar, own)
            chain += pieces
        return scalar, chain

    def _trace(self, node: Node, shape: Shape) -> Node:
        scalar, chain = self._opened(node)
        if len(chain) == 1:
            return summed(self._diagonal(node, (node.rows, 1)), SCALAR)
        if any(f.cols == 1 for f in chain):
            first = next(k for k, f in enumerate(chain) if f.rows == 1)
            return self(al.mul(scalar, al.matmul(*chain[first:], *chain[:first])))
        thin = any(self.scales.is_short(f.cols) for f in chain)
        if not thin and (expanded := self._expanded(chain)) is not None:
            return self(al.mul(scalar, al.trace(expanded)))
        left, right = self._cheapest_halves([chain[k:] + chain[:k] for k in range(len(chain))])
        return al.mul(self(scalar), self._entrywise_sum(left, right, SCALAR))

    def _entrywise_sum(self, left: Node, right: Node, shape: Shape) -> Node:
        """Σ left∘right, which must not be turned back into the trace it came from."""
        both = al.mul(left, right)
        if both.sparse or not self.scales.is_large(both):
            return self(al.reduce_to(both, shape))
        return summed(self(both), shape)

    def _diagonal(self, node: Node, shape: Shape) -> Node:
        scalar, chain = self._opened(node)
        if len(chain) > 1:
            if (expanded := self._expanded(chain)) is not None:
                return self(al.mul(scalar, al.diagonal(expanded)))
            return al.mul(self(scalar), self._entrywise_sum(*self._cheapest_halves([chain]), shape))
        if self.scales.is_short(node.rows):
            return summed(al.mul(self(al.identity(node.rows)), self(node)), shape)
        # The diagonal of a Hermitian H may be written with conj(H), and must not be turned back.
        if node.op in ELEMENTWISE - {"conj"}:
            parts = [al.diagonal(al.broadcast(a, node.shape)) for a in node.args]
            return al.broadcast(elementwise(node, [self(part) for part in parts], shape), shape)
        return Node("diagonal", [self.matrix(node)], shape)

    # Sparse values that change: one vector of entries on a pattern that is fixed at bind

    def pattern(self, node: Node) -> Node:
        return Node("pattern", sorted(self._supports(node)), node.shape, is_complex=False)

    def _supports(self, node: Node) -> set[Node]:
        """Sparse data whose patterns together cover that of `node`."""
        if node.op in ("diag", "identity"):
            return {al.identity(node.rows)}
        if node.op in ("mul", "times"):
            return min((self._supports(a) for a in node.args if a.sparse), key=len)
        if node.op == "matmul":
            return {Node("matmul", map(self.pattern, node.args), node.shape)}
        if node.op in ELEMENTWISE:
            return set().union(*map(self._supports, node.args))
        return {node}

    def entries(self, pattern: Node, node: Node) -> Node:
        """The entries of `node` on `pattern`, as a column or, if they are all equal, a scalar."""
        if (pattern, node) not in self._entries:
            self._entries[pattern, node] = self._sample(pattern, node, (entry_count_name(pattern), 1))
        return self._entries[pattern, node]

    def _sample(self, pattern: Node, node: Node, shape: Shape) -> Node:
        if node.is_scalar:
            return al.broadcast(self(node), shape)
        if node.op == "broadcast":
            return self.entries(pattern, node.args[0])
        if 1 in node.shape:
            column, row = (
                (node, al.ones((1, pattern.cols))) if node.cols == 1 else (al.ones((pattern.rows, 1)), node)
            )
            return Node("sampled", [pattern, self(column), self(al.transpose(row))], shape)
        if node.op in ELEMENTWISE:
            return al.broadcast(
                elementwise(node, [self.entries(pattern, a) for a in node.args], shape), shape
            )
        if node.op == "diag":
            return al.mul(self.entries(pattern, al.identity(node.rows)), self.entries(pattern, node.args[0]))
        if node.op == "matmul":
            chain = list(node.args)
            if chain[0].op == "diag" or chain[-1].op == "diag":
                scaling = chain.pop(0).args[0] if chain[0].op == "diag" else al.transpose(chain.pop().args[0])
                return al.mul(self.entries(pattern, scaling), self.entries(pattern, al.matmul(*chain)))
            if (expanded := self._expanded(chain)) is not None:
                return self.entries(pattern, expanded)
            left, right = self._cheapest_halves([chain])
            if not (self.scales.is_sparse(left) or self.scales.is_sparse(right)):
                return Node("sampled", [pattern, self(left), self(right)], shape)
        return Node("gather", [pattern, self.matrix(node)], shape)
