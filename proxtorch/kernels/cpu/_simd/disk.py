"""Compiled kernels on disk, where no failure costs more than compiling again.

Numba's own cache numbers its entries in an index. Two processes can take the same number, and then
one's code is loaded for the other's arguments. Here an entry is one file, named by its key.
"""

import hashlib
import logging
import os
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from types import FunctionType

import llvmlite
import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_log = logging.getLogger("proxtorch.kernels")
_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """Numba chooses the folder. The function's name must tell all that its code depends on."""

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # Unpickling can raise anything.
            _log.debug("a cached kernel was not loaded: %r", error)
            return None

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # Besides the disk, Numba's serialising can fail.
            _log.debug("a kernel was not cached: %r", error)


class _Entries:
    """A file starts with a digest of its name and contents, as LLVM aborts on damaged code."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: object) -> object:
        path = self._path(key)
        stored = path.read_bytes()
        seal, contents = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        if seal != _seal(path, contents):
            raise ValueError(f"{path} is damaged")
        return pickle.loads(contents)

    def save(self, key: object, entry: object) -> None:
        path, contents = self._path(key), dumps(entry)
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_seal(path, contents) + contents)
            os.replace(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        """Numba's key holds the arguments' types and the target processor."""
        text = repr((key, numba.__version__, llvmlite.__version__))
        return self._folder / f"{self._stem}.{hashlib.sha256(text.encode()).hexdigest()[:24]}.nbc"


def _seal(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()
