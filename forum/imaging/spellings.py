"""Tells a name that a device or an EMR has garbled, shortened or mistyped from a name that is really another."""

import re
import unicodedata
from contextlib import suppress

from anyascii import anyascii

from forum.imaging import names

# Longer text is not a name, and matches only if its letters are the same.
MAX_LENGTH = 128
# "Jo" and "Bo", or 太郎 and 次郎, are two names and not one mistyped.
MIN_LETTERS_FOR_A_SLIP = 3

# Newborn twins are told apart by one character.
_NUMBERED_CHILD = re.compile(r"(baby|twin|boy|girl|infant)+[a-f]|[^\W\d]+\d")
# Systems of transliteration disagree on these.
_VARIANTS = (("oy", "u"), ("ou", "u"), ("kh", "h"), ("ph", "f"), ("x", "ks"), ("w", "v"), ("y", "i"), ("j", "i"))


def repaired(text: str) -> str:
    """Undo the reading of UTF-8 as Latin-1, which turns `Müller` into `MÃ¼ller`."""
    if text.isascii():
        return text
    for codec in ("latin-1", "cp1252"):
        with suppress(UnicodeError):
            return text.encode(codec).decode()
    return text.replace("\ufffd", "?")


def _is_letter(character: str) -> bool:
    """Return whether the character is a letter, a mark or a digit, other than the apostrophes that count as letters."""
    return unicodedata.category(character)[0] in "LMN" and character not in "ʼʻ"


def letters(text: str) -> str:
    """Return the text without case, accents, spaces and punctuation. A `?` stays, since it stands for a letter."""
    return "".join(character for character in names.fold(text) if _is_letter(character) or character == "?")


def are_alike(one: str, other: str) -> bool:
    """Return whether the two differ only in case, accents, punctuation, transliteration, or `?` for a character."""
    if letters(one) == letters(other):
        return True
    return _can_be_written_as(one, other) or _can_be_written_as(other, one)


def is_start_of(start: str, whole: str) -> bool:
    """Return whether `start` is what remains of `whole` when it is cut short, in any of its spellings."""
    return _can_be_written_as(whole, start, may_be_cut=True)


def is_initial_of(initials: str, name: str) -> bool:
    """Return whether `initials` is the name's first letter, or the first letter of each of its words."""
    first_letters = "".join(word[0] for word in re.findall(r"[\w?]+", names.lower(name)))
    if not first_letters:
        return False
    # In scripts without capitals, one character is a name of its own.
    has_no_capitals = first_letters.upper() == first_letters
    if has_no_capitals and "?" not in (first_letters[0], initials):
        return False
    return are_alike(initials, first_letters[0]) or (len(first_letters) > 1 and are_alike(initials, first_letters))


def is_slip(one: str, other: str) -> bool:
    """Return whether the two names differ by a single typing mistake.

    That is one character mistyped, added or left out, or two neighbours swapped.
    """
    words = names.words(one)
    other_words = names.words(other)
    if len(words) != len(other_words):
        return False
    differing = [(word, other_word) for word, other_word in zip(words, other_words, strict=True) if word != other_word]
    if len(differing) != 1:
        return False
    shorter, longer = sorted(differing[0], key=len)
    if not MIN_LETTERS_FOR_A_SLIP <= len(longer) <= MAX_LENGTH or _is_ideographic(longer):
        return False
    if _NUMBERED_CHILD.fullmatch(longer):
        return False
    if len(shorter) < len(longer):
        return any(longer[:at] + longer[at + 1 :] == shorter for at in range(len(longer)))
    mismatches = [at for at in range(len(longer)) if shorter[at] != longer[at]]
    if len(mismatches) == 1:
        return True
    at = mismatches[0]
    return mismatches == [at, at + 1] and shorter[at : at + 2] == longer[at + 1] + longer[at]


def _is_ideographic(text: str) -> bool:
    return any(unicodedata.name(character, "").startswith("CJK") for character in text)


def _can_be_written_as(original: str, written: str, may_be_cut: bool = False) -> bool:
    """Return whether a system that lacks some characters could have turned `original` into `written`."""
    text = letters(written)
    if not text or max(len(original), len(text)) > MAX_LENGTH:
        return False
    if text.isascii() and not letters(original).isascii() and _transliterated(original) == _transliterated(text):
        return True
    # The places in `text` that the characters read so far may have led to.
    places = {0}
    for character in names.lower(original):
        forms = _forms_of(character, text)
        places = {at + len(form) for at in places for form in forms if text.startswith(form, at)}
        if may_be_cut and len(text) in places:
            return True
    return len(text) in places


def _forms_of(character: str, text: str) -> set[str]:
    """Return what may stand for a character in this text: its plain letters, question marks, or nothing at all."""
    plain = letters(character)
    if character.isascii():
        # Nothing but question marks is what remains of another script, and not of a name in ASCII.
        return {plain, "?"} if text.strip("?") else {plain}
    # Some devices write a question mark for each byte.
    forms = {plain, letters(names.spelt_out(character)), "?", "??", "?" * len(character.encode(errors="replace"))}
    if plain.isascii() and len(text) > 1:
        forms.add("")
    return forms


def _transliterated(text: str) -> str:
    """Return the text in Latin letters, with doubled letters and the differences between systems evened out."""
    latin = letters(anyascii(text))
    for variant, usual in _VARIANTS:
        latin = latin.replace(variant, usual)
    return re.sub(r"(.)\1+", r"\1", latin)
