"""Compiles functions with Numba on first use, and keeps the machine code in the cache folder.

Numba's own `cache=True` is not used, for three reasons. It has no checksum, so a damaged file crashes
the process. It misses changes to callees in other files. And each load first imports all of Numba's
implementations, which kernels on pointers do not need.
"""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from hashlib import blake2b
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from .clock import compiling

PACKAGE = Path(__file__).resolve().parent.parent
_CHECKSUM_BYTES = 16
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def cache_folder() -> Path:
    if chosen := os.environ.get("RIEMANN_SYMBOLIC_CACHE"):
        return Path(chosen).expanduser()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    else:
        base = (
            "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        )
    return Path(os.path.expanduser(base)) / "riemann_symbolic"


def digest(*parts: bytes) -> bytes:
    return blake2b(b"\0".join(parts), digest_size=_CHECKSUM_BYTES).digest()


@functools.cache
def fingerprint(*folders: str) -> bytes:
    """A digest of the source in some of this package's folders."""
    return digest(
        *(path.read_bytes() for folder in folders for path in sorted((PACKAGE / folder).glob("*.py")))
    )


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, even if this process is killed."""
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(partial, "xb") as file:
            file.write(content)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def keep(name: str, content: bytes) -> None:
    """Store a file in the cache. A cache that is read-only or full only costs time."""
    with contextlib.suppress(OSError):
        path = cache_folder() / name
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """LLVM calls back into Python, where a KeyboardInterrupt would be lost."""
    handler, received = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    start = time.perf_counter()
    try:
        with _interrupts_deferred():
            yield
    finally:
        compiling.seconds += time.perf_counter() - start


class _MachineCode(caching.NullCache):
    """Numba's cache interface, on one checksummed file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _name(self, codegen: Any) -> str:
        # A generated module's name is a digest of its source; the package's own are read here.
        path = Path(self.function.__code__.co_filename)
        own = path.read_bytes() if path.is_relative_to(PACKAGE) and path.is_file() else b""
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        label = (self.function.__module__, versions, codegen.magic_tuple())
        key = digest(repr(label).encode(), own, fingerprint("native"))
        return f"machine-code/{self.function.__name__}-{key.hex()}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name(context.codegen())
        try:
            content = (cache_folder() / name).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != digest(name.encode(), payload):
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        name, payload = self._name(result.codegen), serialize.dumps(result._reduce())
        keep(name, digest(name.encode(), payload) + payload)


class Kernel:
    """A function of five machine words, called through its address."""

    def __init__(self, function: Callable[..., None], **options: Any) -> None:
        self.function, self.options = function, options

    @functools.cached_property
    def _compiled(self) -> Any:
        signature = ((numba.int64,) * 5, numba.void)
        compiled: Any = CFunc(self.function, signature, locals={}, options=_OPTIONS | self.options)
        compiled._cache = _MachineCode(self.function)
        with _compiling():
            compiled.compile()
            _ALIVE.append(compiled)
        return compiled

    @property
    def address(self) -> int:
        return self._compiled.address


# Plans hold bare addresses, so compiled code is never released.
_ALIVE: list[Any] = []


def kernel(function: Callable[..., None]) -> Kernel:
    """`function(frame, start, stop, sums, scratch)` works on rows start to stop; sums may be reordered."""
    return Kernel(function, fastmath={"contract", "reassoc", "nsz"})


def ordered_kernel(function: Callable[..., None]) -> Kernel:
    return Kernel(function, fastmath={"contract"})


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only compiled code calls."""
    return numba.njit(
        function, no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"contract"}, **_OPTIONS, **options
    )


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is called for each entry. A call would keep the processor from reading ahead."""
    return helper(function, forceinline=True)


@functools.cache
def entry_point(function: Callable[..., Any], signature: str) -> Any:
    """A compiled function that Python calls; it releases the GIL."""
    dispatcher = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    dispatcher._cache = _MachineCode(function)
    with _compiling():
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher
