"""Warnings go to the terminal, and are kept for the report."""

import sys
from typing import Any

warnings_so_far: list[str] = []


def show_warning(message: Any, *where: Any, **more: Any) -> None:
    if str(message) not in warnings_so_far:
        warnings_so_far.append(str(message))
        print(f"torch-tlamm: warning: {message}", file=sys.stderr)
