"""The words of a command: names that could mean two things, and the parser's complaints."""

import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from cyclopts import CycloptsError

from .flags import dashed, flag_names, is_file

Command = Callable[..., int]
# These flags came after users' commands had begun to set parameters of such names with them.
_YIELDING = {"delay", "delay_kind", "until", "mismatch", "transpose"}
_YIELDING_IN_DESIGN = {"kick", "t_end", "budget", "peak"}
_WANTED = {"int": "a whole number", "float": "a number", "bool": "no value"}


def _pairs(words: list[str]) -> list[tuple[int, str, str]]:
    """Each flag's place and name, and the word that may be its value."""
    found = []
    for k, word in enumerate(words):
        if word.startswith("--"):
            name, joined, value = word[2:].partition("=")
            value = value if joined else "".join(words[k + 1 : k + 2])
            found.append((k, name.replace("-", "_"), value))
    return found


def asked_for(words: list[str], commands: Iterable[Command]) -> Command | None:
    """The command that is to run; None if there is none, or only its help is wanted."""
    named = (command for command in commands if [command.__name__] == words[:1])
    return None if {"--help", "-h"} & set(words) else next(named, None)


def clarified(words: list[str], command: Command) -> list[str]:
    """Where a user's model has a parameter named like a flag in use, says which of the two is
    meant. Beside a --set of that name, it is always the flag."""
    pairs = _pairs(words)
    reference = next((value for _, name, value in pairs if name == "model"), "")
    if not is_file(reference):
        return words
    from .nodes import from_file

    from_file.cache_clear()
    settled = {
        value.partition("=")[0].replace("-", "_") for _, name, value in pairs if name == "set"
    }
    shared = set(flag_names(command)) & set(from_file(reference).parameters()) - settled
    yielding = _YIELDING | (_YIELDING_IN_DESIGN if words[0] == "design" else set())
    words = list(words)
    for k, name, value in reversed([pair for pair in pairs if pair[1] in shared]):
        flag, setting = dashed(name), f"--set {name}={value}"
        if name in yielding and re.match(r"[-+]?[\d.]", value):
            words[k : k + 1 + ("=" not in words[k])] = setting.split()
            meaning = f"{setting}. Beside --set {name}=…, {flag} is the command's own"
        else:
            meaning = f"the command's own. To set the model's, use {setting}"
        warnings.warn(
            f"The model has a parameter {name}, and {flag} is taken as {meaning}.", stacklevel=1
        )
    return words


def in_plain_words(error: CycloptsError) -> str:
    kind, argument = type(error).__name__, error.argument
    token: Any = getattr(error, "token", None)
    flag = getattr(error, "keyword", None) or getattr(token, "keyword", None)
    flag = flag or getattr(argument, "name", "A flag")
    if kind == "UnusedCliTokensError":
        return (
            f"{' '.join(error.unused_tokens or ())!r} belongs to no flag. Each value follows its "
            "flag, as in --sigma 2 or --network FILE, in quotation marks if it has spaces."
        )
    if kind == "MissingArgumentError":
        return f"{flag} needs a value after it."
    if kind == "RepeatArgumentError":
        return f"{flag} is given twice. Give it once."
    if kind == "CoercionError" and token is not None:
        wanted = getattr(getattr(error, "target_type", None), "__name__", "")
        return (
            f"{flag} takes {_WANTED.get(wanted, 'another kind of value')}, but got {token.value!r}."
        )
    return " ".join(str(error).split())
