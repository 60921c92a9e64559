"""Person names (PS3.5 6.2.1): up to three groups, each of family, given, middle name, prefix and suffix."""

import unicodedata
from itertools import permutations

COMPONENTS = 5
GROUPS = 3


def components(group: str) -> list[str]:
    parts = [" ".join(part.split()) for part in group.split("^", COMPONENTS - 1)]
    parts[-1] = parts[-1].replace("^", " ").strip()
    return parts + [""] * (COMPONENTS - len(parts))


def groups(name: str) -> list[list[str]]:
    """The groups that hold anything."""
    return [parts for group in name.split("=", GROUPS - 1) if any(parts := components(group))]


def lower(text: str) -> str:
    """Lower case that keeps one character for each, so that `?` in a pattern still stands for one."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", text).replace("İ", "i").lower().replace("ς", "σ")


def search_keys(name: str) -> list[str]:
    """Each group in lower case, with a caret after each of its five components."""
    return ["^".join(group) + "^" for group in groups(lower(name))]


def correspond(first: str, second: str) -> bool:
    """Whether each group of the name with fewer groups has its own counterpart in the other, at any place."""
    if first == second:
        return True
    fewer, more = sorted((groups(lower(name).casefold()) for name in (first, second)), key=len)
    if not fewer:
        return not more
    return any(all(map(_groups_correspond, fewer, choice)) for choice in permutations(more, len(fewer)))


def _groups_correspond(first: list[str], second: list[str]) -> bool:
    rest = zip(first[2:], second[2:], strict=True)
    return first[:2] == second[:2] and all(one == other or not one or not other for one, other in rest)


def display(name: str) -> str:
    """`Müller^Zoë^^Dr` reads "Müller, Dr Zoë". Further groups follow in brackets."""
    shown = [
        ", ".join(filter(None, (family, " ".join(filter(None, (prefix, given, middle))), suffix)))
        for family, given, middle, prefix, suffix in groups(name)
    ]
    return " ".join(shown[:1] + [f"({other})" for other in shown[1:]])
