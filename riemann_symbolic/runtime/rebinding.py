"""What a model with some other data keeps of an earlier one."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from ..compiler.evaluation.evaluate import entry_count_name
from ..compiler.ir import Node, postorder
from ..compiler.ir.stacks import stored_count
from ..errors import DataError
from .binding import Binding, Worked
from .data import bind_data
from .statement import Statement


def rebound_data(
    statement: Statement, values: Mapping[Node, Any], sizes: dict[str, int], changed: Mapping[str, Any]
) -> tuple[dict[Node, Any], dict[str, int]]:
    """As `bind_data`. The parameters that are not named keep their very values."""
    kept = {node: value for node, value in values.items() if node.name not in changed}
    new = [node for node in statement.parameters if node not in kept]
    free = {name: size for name, size in sizes.items() if name not in statement.derived_sizes}
    if all(name not in free for name in changed):
        # If anything does not fit the old sizes, the whole check below says what, or finds new ones.
        with contextlib.suppress(DataError):
            fresh, _ = bind_data(dataclasses.replace(statement, parameters=new), {**free, **changed})
            return kept | fresh, dict(sizes)
    for dim in (
        dim
        for node in new
        for dim in (*node.shape, node.stack, stored_count(node.name))
        if isinstance(dim, str)
    ):
        terms = statement.derived_sizes[dim].terms if dim in statement.derived_sizes else ()
        for name in (dim, *(name for _, names in terms for name in names)):
            free.pop(name, None)
    fresh, sizes = bind_data(statement, {**free, **{node.name: v for node, v in kept.items()}, **changed})
    return fresh | kept, sizes


def still_valid(bindings: Iterable[Binding], values: Mapping[Node, Any], sizes: Mapping[str, int]) -> Worked:
    """What these have worked out that depends on no changed parameter. With other sizes, nothing."""
    valid = Worked({}, {}, {})
    for binding in bindings:
        worked = binding.worked()
        if any(worked.sizes[name] != size for name, size in sizes.items()):
            continue
        nodes = postorder([*worked.values, *(slot.subject for slot in worked.arrays)])
        resized: set[str] = set()
        stale = {node for node, value in values.items() if binding.parameters[node] is not value}
        # A value can have the size of a pattern without depending on it, so this may take a second round.
        while True:
            for node in nodes:
                dims = (*node.shape, node.stack, node.attr if node.op == "size" else None)
                if not (stale.isdisjoint(node.args) and resized.isdisjoint(dims)):
                    stale.add(node)
            counts = {entry_count_name(node) for node in stale if node.op == "pattern"}
            if counts <= resized:
                break
            resized |= counts
        valid.values.update({node: value for node, value in worked.values.items() if node not in stale})
        valid.arrays.update({slot: a for slot, a in worked.arrays.items() if slot.subject not in stale})
        for name in (entry_count_name(node) for node in valid.values if node.op == "pattern"):
            if name in worked.sizes:
                valid.sizes[name] = worked.sizes[name]
    return valid
