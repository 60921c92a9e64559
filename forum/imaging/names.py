"""Person names (PS3.5 6.2.1): up to three groups, each of family, given, middle name, prefix and suffix."""

import re
import unicodedata
from itertools import permutations

COMPONENTS = 5
GROUPS = 3

_UNACCENTED = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe", "þ": "th"}
)
_SPELT_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_ACCENTS = re.compile("[\u0300-\u036f]")
_APOSTROPHES = re.compile("['’`´]")
_SEPARATORS = re.compile(r"[\x00-/:-@\[-`{-\x7f]")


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


def fold(text: str) -> str:
    """Without case and accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_UNACCENTED))
    # Only Latin, Greek and Cyrillic accents: in other scripts, marks make a different letter.
    return unicodedata.normalize("NFC", _ACCENTS.sub("", letters))


def spelt_out(text: str) -> str:
    """Return the text in lower case with its umlauts as two letters: `Müller` is `mueller`."""
    return lower(text).translate(_SPELT_OUT)


def words(text: str) -> list[str]:
    """Folded, and without apostrophes: `O'Neil-Größe` is `oneil` and `grosse`."""
    return _SEPARATORS.sub(" ", _APOSTROPHES.sub("", fold(text))).split()


def search_words(name: str) -> str:
    """Each way to type each word, after a space: `Müller` is found as `muller` and as `mueller`."""
    spellings = [name, _APOSTROPHES.sub(" ", name), spelt_out(name)]
    if not name.isascii():
        # Chinese, Japanese and Korean names are typed without a space.
        spellings += [group.replace("^", "") for group in name.split("=") if group[:1] >= "\u2e80"]
    return "".join(
        f" {word}" for word in dict.fromkeys(word for text in dict.fromkeys(spellings) for word in words(text))
    )


def shared_parts(first: str, second: str) -> int:
    """How many of family and given name agree, whatever their case, accents and spelling of umlauts."""

    def spellings(part: str) -> set[str]:
        return {"".join(words(text)) for text in (part, spelt_out(part))}

    pairs = ((one, other) for one in groups(first) for other in groups(second))
    return max(
        (sum(bool(spellings(one[at]) & spellings(other[at])) for at in (0, 1)) for one, other in pairs), default=0
    )


def with_parts(name: str, family: str | None, given: str | None) -> str:
    """The name with another family or given name in its first group."""
    first, *others = name.split("=")
    parts = components(first)
    parts[:2] = (parts[0] if family is None else family, parts[1] if given is None else given)
    return "=".join(["^".join(parts).rstrip("^"), *others])
