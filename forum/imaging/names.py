"""Splits, compares and displays person names (PS3.5 6.2.1).

A name has up to three groups, joined by `=`, which write it in different scripts. Each group has five components,
joined by `^`: family name, given name, middle name, prefix and suffix.
"""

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
_FIRST_CJK_CHARACTER = "\u2e80"


def components(group: str) -> list[str]:
    """Split one group of a name into exactly five components, with tidy spaces."""
    parts = [" ".join(part.split()) for part in group.split("^", COMPONENTS - 1)]
    parts[-1] = parts[-1].replace("^", " ").strip()
    return parts + [""] * (COMPONENTS - len(parts))


def groups(name: str) -> list[list[str]]:
    """Split a name into its groups, each as five components. Empty groups are left out."""
    return [parts for parts in map(components, name.split("=", GROUPS - 1)) if any(parts)]


def lower(text: str) -> str:
    """Return the text in lower case with one character for each, so that `?` in a pattern still stands for one."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", text).replace("İ", "i").lower().replace("ς", "σ")


def search_keys(name: str) -> list[str]:
    """Return each group in the form that searches match on: in lower case, with a caret after each component."""
    return ["^".join(group) + "^" for group in groups(lower(name))]


def correspond(first: str, second: str) -> bool:
    """Return whether two names agree, whatever their case and the order of their groups.

    Each group of the name with fewer groups must have its own counterpart in the other.
    """
    if first == second:
        return True
    fewer, more = sorted((groups(lower(name).casefold()) for name in (first, second)), key=len)
    if not fewer:
        return not more
    return any(all(map(_groups_correspond, fewer, choice)) for choice in permutations(more, len(fewer)))


def _groups_correspond(first: list[str], second: list[str]) -> bool:
    """Return whether family and given name are equal, and so is each further component that both groups have."""
    if first[:2] != second[:2]:
        return False
    further = zip(first[2:], second[2:], strict=True)
    return all(part == other_part for part, other_part in further if part and other_part)


def display(name: str) -> str:
    """Format a name for people: `Müller^Zoë^^Dr` becomes "Müller, Dr Zoë". Further groups follow in brackets."""
    shown: list[str] = []
    for family, given, middle, prefix, suffix in groups(name):
        forenames = " ".join(filter(None, (prefix, given, middle)))
        text = ", ".join(filter(None, (family, forenames, suffix)))
        shown.append(f"({text})" if shown else text)
    return " ".join(shown)


def fold(text: str) -> str:
    """Return the text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_UNACCENTED))
    # Only Latin, Greek and Cyrillic accents: in other scripts, marks make a different letter.
    return unicodedata.normalize("NFC", _ACCENTS.sub("", letters))


def spelt_out(text: str) -> str:
    """Return the text in lower case with its umlauts as two letters: `Müller` is `mueller`."""
    return lower(text).translate(_SPELT_OUT)


def words(text: str) -> list[str]:
    """Split text into words without case, accents or apostrophes: `O'Neil-Größe` is `oneil` and `grosse`."""
    return _SEPARATORS.sub(" ", _APOSTROPHES.sub("", fold(text))).split()


def search_words(name: str) -> str:
    """Return each way to type each word of a name, each after a space: `Müller` gives ` muller mueller`."""
    spellings = [name, _APOSTROPHES.sub(" ", name), spelt_out(name)]
    if not name.isascii():
        # Chinese, Japanese and Korean names are typed without a space.
        spellings += [group.replace("^", "") for group in name.split("=") if group[:1] >= _FIRST_CJK_CHARACTER]
    distinct_spellings = dict.fromkeys(spellings)
    distinct_words = dict.fromkeys(word for spelling in distinct_spellings for word in words(spelling))
    return "".join(f" {word}" for word in distinct_words)


def shared_parts(first: str, second: str) -> int:
    """Count how many of family name and given name agree, from 0 to 2, in the two groups that agree best.

    Case, accents and the spelling of umlauts make no difference.
    """
    best = 0
    for family, given, *_ in groups(first):
        for other_family, other_given, *_ in groups(second):
            agreements = [_share_a_spelling(family, other_family), _share_a_spelling(given, other_given)]
            best = max(best, sum(agreements))
    return best


def _share_a_spelling(part: str, other_part: str) -> bool:
    return bool(_spellings(part) & _spellings(other_part))


def _spellings(part: str) -> set[str]:
    """Return a component as one folded word, with its umlauts as one letter and as two."""
    return {"".join(words(text)) for text in (part, spelt_out(part))}


def with_parts(name: str, family: str | None, given: str | None) -> str:
    """Return the name with another family or given name in its first group. None keeps that part as it is."""
    first, *others = name.split("=")
    parts = components(first)
    if family is not None:
        parts[0] = family
    if given is not None:
        parts[1] = given
    return "=".join(["^".join(parts).rstrip("^"), *others])
