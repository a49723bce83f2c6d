"""A live line on standard error, kept moving also while kernels compile or a matrix is factorised."""

from __future__ import annotations

import threading
from typing import Any


class Progress:
    """Shows nothing. Solvers set `activity` and `inner`, which cost them no more than an assignment."""

    activity = "compiling or loading kernels"
    inner: float | None = None

    def show(self, iteration: int, fun: float, residual_norm: float) -> None:
        pass

    def close(self) -> None:
        pass


class ProgressBar(Progress):
    def __init__(self) -> None:
        from tqdm.auto import tqdm

        self._bar: Any = tqdm(desc=self.activity, bar_format="[{elapsed}] {desc}")
        self._summary = ""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, daemon=True)
        self._thread.start()

    def _keep_drawing(self) -> None:
        while not self._closed.wait(0.2):
            inner = self.inner
            detail = "" if inner is None else f", inner residual {inner:.1e}"
            self._bar.set_description_str(f"{self._summary}{self.activity}{detail}")

    def show(self, iteration: int, fun: float, residual_norm: float) -> None:
        self._summary = f"iteration {iteration} | fun {fun:.10g} | residual {residual_norm:.2e} | "
        self.activity, self.inner = "solving", None

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._bar.set_description_str(self._summary + self.activity)
        self._bar.close()
