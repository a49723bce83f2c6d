"""Compiles functions with Numba on first use, and keeps the machine code in the cache folder.

Numba's own `cache=True` is not used, for three reasons. It has no checksum, so a damaged file crashes
the process. It misses changes to callees in other files. And each load first imports all of Numba's
implementations, which kernels on pointers do not need.

The cache rests on private parts of Numba. Where a release lacks one, functions are compiled in each process.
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

from .clock import compiling
from .sources import NATIVE, PACKAGE, are_as_imported

_CHECKSUM_BYTES = 16
_OWN_MODULES = f"{__name__.partition('.')[0]}."
_KERNEL_SIGNATURE = numba.void(*[numba.int64] * 5)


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
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but riemann_symbolic's kernels work on pointers and cannot run "
            "uncompiled; unset it before Numba is imported"
        )
    start = time.perf_counter()
    try:
        with _interrupts_deferred():
            yield
    finally:
        compiling.seconds += time.perf_counter() - start


class _MachineCode:
    """Numba's cache interface, on one checksummed file."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _name(self, codegen: Any) -> str | None:
        """None if the files no longer say what this process would compile."""
        # A generated module's name is a digest of its source; the package's own are read here.
        is_own = self.function.__module__.startswith(_OWN_MODULES)
        own = (
            [PACKAGE.joinpath(*self.function.__module__.split(".")[1:]).with_suffix(".py")] if is_own else []
        )
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        label = (self.function.__module__, versions, codegen.magic_tuple())
        key = digest(repr(label).encode(), b"".join(map(Path.read_bytes, own)), fingerprint("native"))
        name = f"machine-code/{self.function.__name__}-{key.hex()}.bin"
        return name if are_as_imported(NATIVE + own) else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            if name := self._name(context.codegen()):
                content = (cache_folder() / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == digest(name.encode(), payload):
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            if name := self._name(result.codegen):
                payload = dumps(result._reduce())
                keep(name, digest(name.encode(), payload) + payload)


def _options(**savings: bool) -> dict[str, Any]:
    """The savings are undocumented options, which Numba refuses if it does not know them."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {"error_model": "numpy"}
    known = {name: on for name, on in (savings | {"_nrt": False}).items() if hasattr(CPUTargetOptions, name)}
    return {"error_model": "numpy", **known}


def _callback(function: Callable[..., None], options: dict[str, Any]) -> Any:
    # An error in the function itself is raised again by the plain compilation.
    with contextlib.suppress(Exception):
        from numba.core.ccallback import CFunc

        signature = _KERNEL_SIGNATURE.args, _KERNEL_SIGNATURE.return_type
        compiled: Any = CFunc(function, signature, locals={}, options=dict(options))
        compiled._cache = _MachineCode(function)
        compiled.compile()
        return compiled
    return numba.cfunc(_KERNEL_SIGNATURE, **options)(function)


class Kernel:
    """A function of five machine words, called through its address."""

    def __init__(self, function: Callable[..., None], **options: Any) -> None:
        self.function, self.options = function, options

    @functools.cached_property
    def _compiled(self) -> Any:
        with _compiling():
            compiled = _callback(self.function, _options() | self.options)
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
    savings = _options(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return numba.njit(function, fastmath={"contract"}, **savings, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is called for each entry. A call would keep the processor from reading ahead."""
    return helper(function, forceinline=True)


@functools.cache
def entry_point(function: Callable[..., Any], signature: str) -> Any:
    """A compiled function that Python calls; it releases the GIL."""
    options = _options(no_cfunc_wrapper=True) | {"nogil": True}
    with _compiling():
        with contextlib.suppress(Exception):
            dispatcher = numba.njit(function, **options)
            dispatcher._cache = _MachineCode(function)
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            return dispatcher
        return numba.njit(signature, **options)(function)
