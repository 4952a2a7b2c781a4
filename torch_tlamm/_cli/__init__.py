"""The `torch-tlamm` command. Each subcommand's imports wait until it runs.

Beside the single helper modules, it may import `_assessment`, `_cox`, `_deep`, `_genotypes`, `_inputs`, `_matrix`,
`_model`, `_optim`, `_selection`, `_solver`, `_tables`, `data`, `diagnostics`, `lightning`, `metrics` and `plots`.
"""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from . import messages
from .arguments import parse

_SIGNALLED = 128  # a shell adds the signal's number to this


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not end the run
    with warnings.catch_warnings():
        warnings.showwarning = messages.show_warning
        messages.warnings_so_far.clear()
        try:
            command, settings = ("train", words[1:]) if words[:1] == ["train"] else parse(words)
            with nullcontext() if command == "train" else _ending_cleanly():
                import_module(f".{command.replace('-', '_')}", __name__).run(settings)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, TypeError, OSError, MemoryError) as error:
            if os.environ.get("TORCH_TLAMM_TRACEBACK"):
                raise
            print(f"torch-tlamm: error: {str(error) or type(error).__name__}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return _SIGNALLED + signal.SIGINT
    return 0


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Make SIGTERM unwind like Ctrl-C, so that unfinished files are removed."""

    def stop(number: int, _: object) -> None:
        raise SystemExit(_SIGNALLED + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
