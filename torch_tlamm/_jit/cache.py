"""Key Numba's cache on all of the package's kernel sources, and keep its failures from ending a fit.

Numba looks only at a kernel's own file, though the kernels and constants that it uses are compiled into it. After an
upgrade or an edit, an unchanged file would run the old code of a changed one.
"""

import hashlib
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CacheImpl, FunctionCache

_HOME = Path(__file__).parent.parent
_USES_JIT = re.compile(rb"\._jit\.(?!threads)")


def kernel_sources() -> list[Path]:
    """Return this folder, and every file that imports more from it than threads."""
    files = sorted(_HOME.rglob("*.py"))
    return [file for file in files if file.parent.name == "_jit" or _USES_JIT.search(file.read_bytes())]


@cache
def _digest() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in kernel_sources())).hexdigest()


def _for_this_package(locator: Any) -> type:
    """Return a locator that keeps files where Numba's own does, under a wider stamp."""

    class Locator(locator):
        @classmethod
        def from_function(cls, function: Any, file: str) -> Any:
            return super().from_function(function, file) if Path(file).is_relative_to(_HOME) else None

        def get_source_stamp(self) -> Any:
            return super().get_source_stamp(), _digest()

    return Locator


def key_on_all_sources() -> None:
    """Other packages' functions are located as before."""
    locators = CacheImpl._locator_classes
    locators[:0] = [_for_this_package(locator) for locator in locators]


class ForgivingCache(FunctionCache):
    """A full disk, a quota or a damaged file costs a compilation, and nothing more."""

    has_complained = False

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can fail in almost any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:  # saving reads the index, which may be damaged too
            if not ForgivingCache.has_complained:
                ForgivingCache.has_complained = True
                print(
                    f"torch_tlamm: the compiled kernels could not be kept ({error}), so the next run compiles them "
                    "again. Set NUMBA_CACHE_DIR to a folder with room.",
                    file=sys.stderr,
                )


def keep_compiled(compiled: Any, function: Any) -> bool:
    """Give one of Numba's dispatchers or C functions a cache. Return False without a writable folder or a source."""
    try:
        compiled._cache = ForgivingCache(function)  # what its `enable_caching` does, with the plain class
    except (RuntimeError, OSError):
        return False
    return True
