"""The reader's messages for a Python caller, who passes keywords where the command line has flags."""

import re
import shlex

from .._options import DATA_OPTIONS, FILE_OPTIONS

_OPTIONS = FILE_OPTIONS | DATA_OPTIONS
_FLAG = "--(" + "|".join(sorted((name.replace("_", "-") for name in _OPTIONS), key=len, reverse=True)) + r")(?![\w-])"
_WITH_NAMES = re.compile(rf"(?<=with: ){_FLAG} (.+)$", re.MULTILINE)
_WITH_LAST_WORD = re.compile(rf"(?:(?<=pass )|(?<=as in )){_FLAG}[ =](\S+?)(?=\.$)", re.MULTILINE)
_WITH_NEXT_WORD = re.compile(rf"{_FLAG}( \w+| [.,])?")


def in_keywords(text: str) -> str:
    """Return a message with `missing='drop'` in place of `--missing drop`, and likewise for every flag."""
    text = _WITH_NAMES.sub(lambda found: f"{_keyword(found)}={shlex.split(found[2])}", text)
    text = _WITH_LAST_WORD.sub(lambda found: f"{_keyword(found)}={found[2]!r}", text)
    return _WITH_NEXT_WORD.sub(_with_next_word, text)


def _keyword(found: re.Match[str]) -> str:
    return found[1].replace("-", "_")


def _with_next_word(found: re.Match[str]) -> str:
    option = _OPTIONS[_keyword(found)]
    word = found[2] or ""
    if word.strip() in (option.choices or ()):
        return f"{_keyword(found)}={word.strip()!r}"
    return f"{_keyword(found)}=True{word}" if option.kind is bool else f"`{_keyword(found)}`{word}"
