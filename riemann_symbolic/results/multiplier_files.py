"""Multipliers as the arrays of a saved result: "equalities0", …, or for a sparse one its CSR parts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..runtime.constraints import KINDS, Multipliers

_PARTS = ("data", "indices", "indptr", "shape")


def to_arrays(multipliers: Multipliers) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for kind, values in multipliers.items():
        for k, value in enumerate(values):
            if sparse.issparse(value):
                arrays |= {f"{kind}{k}_{part}": np.asarray(getattr(value, part)) for part in _PARTS}
            else:
                arrays[f"{kind}{k}"] = np.asarray(value)
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray], counts: Mapping[str, int]) -> Multipliers:
    return {kind: [_one(arrays, f"{kind}{k}") for k in range(counts.get(kind, 0))] for kind in KINDS}


def _one(arrays: Mapping[str, np.ndarray], name: str) -> Any:
    if name in arrays:
        return arrays[name] if arrays[name].ndim else arrays[name].item()
    *parts, shape = (arrays[f"{name}_{part}"] for part in _PARTS)
    matrix = sparse.csr_array(tuple(parts), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix
