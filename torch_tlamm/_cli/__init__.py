"""The `torch-tlamm` command. Each subcommand's imports wait until it runs."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not end the run
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            command, settings = ("train", words[1:]) if words[:1] == ["train"] else parse(words)
            import_module(f".{command}", __name__).run(settings)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, TypeError, OSError, MemoryError) as error:
            if os.environ.get("TORCH_TLAMM_TRACEBACK"):
                raise
            print(f"torch-tlamm: error: {str(error) or type(error).__name__}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print(f"torch-tlamm: warning: {message}", file=sys.stderr)
