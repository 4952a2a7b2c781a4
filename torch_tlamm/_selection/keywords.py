"""Answer a mistyped keyword with the name of the function that was called, and the nearest right spelling."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from .._solver.problem import Options

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_IN_OTHER_PACKAGES = {
    "alpha": "lam or l1_ratio",
    "alphas": "lams",
    "lambda_": "lam",
    "penalizer": "lam",
    "cv": "folds",
    "nfolds": "folds",
    "random_state": "seed",
    "verbose": "progress",
}
_OF_THE_OUTCOME = ("strata", "start", "weight", "weights", "sample_weight", "subject", "competing")


def checks_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return the function with its keywords checked. A function with a `method` also takes that method's keywords."""
    signature = inspect.signature(function)
    own = _named(signature)
    accepted = _keywords_of(function)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        known = accepted
        if "method" in own:
            method = signature.bind_partial(*args, **kwargs).arguments.get(
                "method", signature.parameters["method"].default
            )
            theirs = _keywords_of(method) if callable(method) else None
            known = None if theirs is None else own | theirs
        if known is not None:
            refuse_unknown_keywords(function.__name__, kwargs, known)
        return function(*args, **kwargs)

    return checked


def refuse_unknown_keywords(caller: str, given: Iterable[str], known: set[str]) -> None:
    for name in given:
        if name in known:
            continue
        close = [_IN_OTHER_PACKAGES[name]] if _IN_OTHER_PACKAGES.get(name, "").partition(" ")[0] in known else []
        close = close or get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(sorted(known))}."
        hint = "That belongs to the outcome: pass it to tl.Outcome." if name in _OF_THE_OUTCOME else hint
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}. {hint}")


def _named(signature: inspect.Signature) -> set[str]:
    return {
        name for name, each in signature.parameters.items() if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }


def _keywords_of(function: Callable[..., Any]) -> set[str] | None:
    """Return the function's keywords, or None if it may take any."""
    signature = inspect.signature(function)
    further = [each for each in signature.parameters.values() if each.kind is each.VAR_KEYWORD]
    if not further:
        return _named(signature)
    return _named(signature) | set(Options.__annotations__) if further[0].annotation == "Unpack[Options]" else None
