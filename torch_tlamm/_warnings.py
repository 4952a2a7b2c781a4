"""The package's warning categories, and who is speaking: an outer fit may mute, collect or label an inner one's.

That context is a `ContextVar`, so it stays in its thread. Python's `catch_warnings` acts on the whole process.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Message(NamedTuple):
    text: str
    category: type[Warning]


Listener = Callable[[Message], Message | None]  # returns what is to be passed on, if anything
_LISTENERS: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())  # innermost first


class ConvergenceWarning(UserWarning):
    """A fit diverged, stalled or ran out of steps, or a path or fold ended early.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tl.ConvergenceWarning)  # a failed fit now raises
        ...     tl.fit(X, outcome, lam=0.12).status
        'converged'
    """


class EmptyModelWarning(UserWarning):
    """Model selection kept no feature.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", tl.EmptyModelWarning)
        ...     len(tl.fit_ic(X[:, 10:], outcome).support)  # these columns are noise
        0
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package, which is the one the user can change."""
    heard: Message | None = Message(message, category)
    for listener in _LISTENERS.get():
        heard = heard and listener(heard)
    if heard is None:
        return
    home = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(home):
        frame = frame.f_back
        level = level + 1
    warnings.warn(heard.text, heard.category, stacklevel=level)


@contextmanager
def _listening(listener: Listener) -> Iterator[None]:
    token = _LISTENERS.set((listener, *_LISTENERS.get()))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


def muted(*categories: type[Warning]) -> AbstractContextManager[None]:
    """Return a context in which the package gives no warning of these categories, or by default of any."""
    return _listening(lambda message: None if issubclass(message.category, categories or Warning) else message)


@contextmanager
def collected() -> Iterator[list[Message]]:
    """Yield a list that takes the package's warnings, which are then not shown."""
    messages: list[Message] = []
    with _listening(messages.append):
        yield messages


def speaking_of(subject: str) -> AbstractContextManager[None]:
    """Return a context in which warnings and a `ValueError` begin with their subject.

    An example is "For the cause 'relapse'".
    """
    return reworded(lambda text: f"{subject}: {text}")


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Change the text of the warnings and the `ValueError` from within."""
    try:
        with _listening(lambda message: message._replace(text=change(message.text))):
            yield
    except ValueError as error:
        error.args = (change(str(error)),)
        raise
