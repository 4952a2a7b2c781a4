"""Key Numba's cache on all of the package's kernel sources.

Numba looks only at a kernel's own file, though the kernels and constants that it uses are compiled into it. After an
upgrade or an edit, an unchanged file would run the old code of a changed one.
"""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CacheImpl

_HOME = Path(__file__).parent.parent


def kernel_sources() -> list[Path]:
    """This folder, and every file that imports from it."""
    files = sorted(_HOME.rglob("*.py"))
    return [file for file in files if file.parent.name == "_jit" or b"._jit." in file.read_bytes()]


@cache
def _digest() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in kernel_sources())).hexdigest()


def _for_this_package(locator: Any) -> type:
    """A locator that keeps files where Numba's own does, under a wider stamp."""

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
