"""Compressed files and tar archives, opened in memory."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
from pathlib import PurePosixPath
from typing import IO

from ..errors import DataError
from .checks import choose, failure_means, require_memory

_BLOCK = 1 << 24
_MATRIX_SUFFIX = re.compile(r"\.(mtx|rb|hb|[rcip][surhz][ae]|mat|np[yz])(\.(gz|bz2|xz))?$", re.I)


def unpacked(file: IO[bytes]) -> IO[bytes]:
    """The content, seekable. It is told by its first bytes: browsers unpack files without renaming them."""
    if not file.seekable():
        file = io.BytesIO(file.read())
    magic = file.read(6)
    file.seek(0)
    packed: io.BufferedIOBase
    if magic.startswith(b"\x1f\x8b"):
        packed = gzip.GzipFile(fileobj=file)
    elif magic.startswith(b"BZh"):
        packed = bz2.BZ2File(file)
    elif magic == b"\xfd7zXZ\0":
        packed = lzma.LZMAFile(file)  # noqa: SIM115
    else:
        return file
    content = io.BytesIO()
    with failure_means("the compressed file is truncated or damaged"), packed:
        while block := packed.read(_BLOCK):
            content.write(block)
            require_memory(2 * content.tell(), "the unpacked file")
    return content


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def tar_member(file: IO[bytes], name: str | None) -> tuple[PurePosixPath, IO[bytes], str | None]:
    """The chosen file's path and content, and the name that is left to look up inside it."""
    with (
        failure_means("the tar archive is truncated or damaged"),
        tarfile.open(fileobj=file, mode="r:") as tar,
    ):
        # Hidden files are the metadata that macOS adds.
        members = {
            path: member
            for member in tar
            if member.isfile() and not (path := PurePosixPath(member.name)).name.startswith(".")
        }
        # tarfile takes a missing or damaged header for the end.
        file.seek(tar.offset)
        if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise ValueError("it has no end marker")
        path, name = _chosen(list(members), name)
        require_memory(2 * members[path].size, "the unpacked file")
        member = tar.extractfile(members[path])
        assert member is not None
        return path, unpacked(io.BytesIO(member.read())), name


def _chosen(paths: list[PurePosixPath], name: str | None) -> tuple[PurePosixPath, str | None]:
    """SuiteSparse keeps the matrix in `x/x.mtx`, and its companions in files such as `x/x_b.mtx`."""
    matrices = [path for path in paths if _MATRIX_SUFFIX.search(path.name)] or paths
    if name is None:
        found = [path for path in matrices if _stem(path) == path.parent.name] or matrices
    else:
        found = [path for path in paths if name in (str(path), path.name)] or [
            path for path in paths if _stem(path) in (name, f"{path.parent.name}_{name}")
        ]
    if len(found) == 1:
        return found[0], None
    if len(matrices) == 1 and {".mat", ".npz"} & set(matrices[0].suffixes):
        return matrices[0], name
    if found:
        raise DataError(
            f"it holds several files; pass name= with one of {', '.join(repr(str(path)) for path in found)}"
        )
    return PurePosixPath(choose([str(path) for path in paths], name)), None


def _stem(path: PurePosixPath) -> str:
    stem, is_matrix = _MATRIX_SUFFIX.subn("", path.name)
    return stem if is_matrix else path.stem
