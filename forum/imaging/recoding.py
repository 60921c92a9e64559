"""Puts new text into a data set, and changes its character set when it must."""

import codecs
import re
import struct
import unicodedata
from collections.abc import Mapping

from forum.imaging import charsets, tags, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import CHUNK_SIZE, Bulk, DataSet, Value
from forum.imaging.parser import MAX_DEPTH, as_sequence

MAX_RECODED_VALUE = 16 << 20
# Control characters that no DICOM text holds (PS3.5 6.1.3).
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]")
# European letters and spaces, without the two accented Latin letters in a row that numbers give and words hardly do.
_WORDS = re.compile(r"(?:(?![À-ÿ]{2})(?![\u0180-\u036f\u0500-\U0010ffff])[^\W\d_]| )+")
# The signs outside ASCII that text often has.
_USUAL_SIGNS = re.compile("[\xa0µ°±²³½×§®©«»·\u2010-\u2026€\u3000-\u30ff\uff01-\uff9f]")
# What random bytes give and words do not: three accented letters in a row, or a capital after a small letter.
_NO_WORD = re.compile("[À-ÿ]{3}|[a-zß-ÿ][À-Þ]|[à-ÿ][A-Z]{2}")
# Measurements lie between these. Text that is read as floating-point numbers seldom does.
_POSSIBLE_SIZES = (1e-7, 1e8)
# Between these lie so many that such bytes count as a number even if they also spell a word.
_USUAL_SIZES = (1e-4, 2e3)
_CHARACTERS_PER_ODDITY = 20


class _UnknownText(Exception):
    """A value may be text that needs converting, but we cannot be sure, or cannot hold it."""


def with_values(
    dataset: DataSet, values: Mapping[int, str], wanted: str | None = None, insist: bool = False
) -> DataSet:
    """Return a copy with the text `values` set, in the `wanted` character set, else in its own or, if need be, UTF-8.

    If a value of unknown VR may be text, converting it could destroy binary data and leaving it could garble
    text. Then the character set stays, and characters that it lacks become question marks. With `insist`,
    the set changes all the same if the values or a Latin-1 reader need it, and such a value keeps its bytes.
    """
    charset = charsets.of(dataset)
    holds_values = all(charset.holds(value) for value in values.values())
    if wanted is None and not holds_values:
        wanted = charsets.UTF8
    result = dict(dataset)
    if wanted is not None:
        try:
            must_change = insist and (wanted == charsets.LATIN1 or not holds_values)
            result = _recoded(dataset, charset, charsets.named(wanted), must_change)
        except _UnknownText:
            pass
        else:
            charset = charsets.named(wanted)
            result[tags.SPECIFIC_CHARACTER_SET] = ("CS", wanted.encode())
    for tag, value in values.items():
        result[tag] = (vrs.implied(tag), charset.encode(value))
    return result


def with_items_of(dataset: DataSet, donor: DataSet, tag: int) -> DataSet:
    """Return a copy with another data set's sequence, all in UTF-8 if the two differ in character set."""
    if charsets.of(dataset).terms != charsets.of(donor).terms:
        utf8 = charsets.named(charsets.UTF8)
        dataset = _recoded(dataset, charsets.of(dataset), utf8, must_change=True)
        donor = _recoded(donor, charsets.of(donor), utf8, must_change=True)
        dataset[tags.SPECIFIC_CHARACTER_SET] = ("CS", charsets.UTF8.encode())
    return dataset | {tag: donor[tag]}


def has_undeclared_utf8(dataset: DataSet) -> bool:
    """Return whether a data set that says it is ASCII or Latin-1 has text in UTF-8."""
    if charsets.of(dataset).terms not in ("", charsets.LATIN1):
        return False
    return any(vr in vrs.TEXT and isinstance(value, bytes) and _is_utf8(value) for vr, value in dataset.values())


def _recoded(dataset: DataSet, inherited: Charset, target: Charset, must_change: bool) -> DataSet:
    """Return a copy with all its text in the `target` character set, and without Specific Character Set.

    Raise `_UnknownText` if a text is too large or, unless `must_change`, if a value of unknown VR may be text.
    """
    charset = charsets.of(dataset, inherited)
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if tag == tags.SPECIFIC_CHARACTER_SET:
            continue
        if isinstance(value, list):
            value = [_recoded(item, charset, target, must_change) for item in value]
        elif vr in vrs.TEXT and not _is_plain_ascii(value):
            value = target.encode(charset.decode(_read_whole(value), vr).rstrip(" \0"))
        elif (
            vr == "UN" and not must_change and charset.terms != target.terms and _may_hold_foreign_text(value, charset)
        ):
            raise _UnknownText
        result[tag] = (vr, value)
    return result


def _read_whole(value: bytes | Bulk) -> bytes:
    """Return all the bytes of a value. Raise `_UnknownText` if they are too many to hold in memory."""
    if isinstance(value, bytes):
        return value
    if value.length > MAX_RECODED_VALUE:
        raise _UnknownText
    return b"".join(value.chunks())


def _is_plain_ascii(value: bytes | Bulk) -> bool:
    """Return whether the value is ASCII without escape sequences, which reads the same in every character set."""
    chunks = [value] if isinstance(value, bytes) else value.chunks()
    return all(chunk.isascii() and b"\x1b" not in chunk for chunk in chunks)


def _may_hold_foreign_text(value: Value, charset: Charset, depth: int = 0) -> bool:
    """Guess whether a value of unknown VR holds text outside ASCII, and not binary data such as numbers."""
    if depth > MAX_DEPTH:
        return True
    sequence = as_sequence(value)
    if sequence is not None:
        return any(
            _may_hold_foreign_text(inner, charset, depth + 1)
            for item in sequence
            for vr, inner in item.values()
            if vr in vrs.TEXT or vr in ("UN", "SQ")
        )
    assert not isinstance(value, list)
    start = value if isinstance(value, bytes) else next(value.chunks(), b"")
    if _BINARY.search(start.rstrip(b"\0")) or _is_plain_ascii(value):
        return False
    if charset.is_utf8 and not _is_utf8(start):
        return False
    if _are_floats(start, *_USUAL_SIZES):
        return False
    text = charset.decode(start).rstrip("\0")
    is_words = _WORDS.fullmatch(text) and len(text) > 1 and text in (text.upper(), text.lower(), text.title())
    if is_words:
        return True
    if _is_integer(start) or _are_floats(start, *_POSSIBLE_SIZES):
        return False
    return charset.is_utf8 or _reads_as_text(text)


def _reads_as_text(text: str) -> bool:
    """Return whether no more than one character in twenty is a rare sign, or a letter where no word has it."""
    letters = _USUAL_SIGNS.sub(" ", text)
    # The Unicode categories L and M are letters and their marks.
    rare_signs = [sign for sign in letters if not sign.isascii() and unicodedata.category(sign)[0] not in "LM"]
    oddities = len(rare_signs) + len(_NO_WORD.findall(letters))
    return oddities <= len(text) // _CHARACTERS_PER_ODDITY


def _is_utf8(start: bytes) -> bool:
    """Return whether a value's first chunk is valid UTF-8 with more than ASCII, which numbers hardly ever are.

    A full chunk need only be valid, since more may follow it.
    """
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(start, final=len(start) < CHUNK_SIZE)
    except UnicodeDecodeError:
        return False
    return not text.isascii() or len(start) == CHUNK_SIZE


def _is_integer(value: bytes) -> bool:
    """Return whether the bytes can be an integer of up to 32 bits, or a longer one that is small."""
    return len(value) in (2, 4) or (len(value) == 8 and value[4:] in (bytes(4), b"\xff" * 4))


def _are_floats(value: bytes, smallest: float, largest: float) -> bool:
    """Return whether the bytes read as 32-bit or 64-bit floats whose sizes, zeros aside, lie between the limits."""
    for number_format in ("<f", "<d"):
        if len(value) % struct.calcsize(number_format) == 0:
            sizes = (abs(number) for (number,) in struct.iter_unpack(number_format, value) if number)
            if all(smallest < size < largest for size in sizes):
                return True
    return False
