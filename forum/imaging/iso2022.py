"""Decodes text that switches between character sets with ISO 2022 escape sequences (PS3.5 6.1.2.5).

Two sets are active at a time: the low set for bytes below 128 (G0), and the high set for the others (G1). A run is the
bytes between one escape sequence and the next.

An escape sequence is believed whether or not Specific Character Set lists its set. So are the related ones that
DICOM does not define and instruments send, such as those of Japanese and Korean e-mail.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from math import inf

from forum.imaging import unescaped_text

ESCAPE = b"\x1b"

_ASCII = "ascii"
_KATAKANA = unescaped_text.KATAKANA
_KANJI = "euc_jp"
_SUPPLEMENTARY_KANJI = "jis_x_0212"
# The set that each escape sequence selects, by what follows the escape byte.
_LOW_SETS = {
    **dict.fromkeys((b"(B", b"(J", b"(H"), _ASCII),
    b"(I": _KATAKANA,
    **dict.fromkeys((b"$B", b"$@", b"$(B", b"$(@", b"$(O", b"$(Q"), _KANJI),
    b"$(D": _SUPPLEMENTARY_KANJI,
    **dict.fromkeys((b"$A", b"$(A"), "gb18030"),
    **dict.fromkeys((b"$C", b"$(C"), "euc_kr"),
}
_HIGH_SETS = {
    b")I": _KATAKANA,
    b"$)A": "iso_ir_58",
    b"$)B": _KANJI,
    b"$)C": "euc_kr",
    b"-A": unescaped_text.LATIN1,
    b"-B": "iso8859_2",
    b"-C": "iso8859_3",
    b"-D": "iso8859_4",
    b"-F": "iso8859_7",
    b"-G": "iso8859_6",
    b"-H": "iso8859_8",
    b"-L": "iso8859_5",
    b"-M": "iso8859_9",
    b"-T": "iso_ir_166",
    b"-b": "iso8859_15",
}
# It announces the 1990 revision of the kanji, and changes nothing.
_REVISION = b"&@"
_KNOWN_ESCAPE = re.compile(b"\x1b(%s)" % b"|".join(map(re.escape, (*_LOW_SETS, *_HIGH_SETS, _REVISION))))
_SHIFTED_OUT = re.compile(rb"\x0e([^\x0e\x0f]*)\x0f?")
_HIGH_OR_CONTROL = re.compile(rb"([\x80-\xff]+|[\0-\x20\x7f]+)")
_TO_HIGH = bytes(byte | 0x80 if 0x21 <= byte <= 0x7E else byte for byte in range(256))
# A star is not a delimiter, but it starts no kanji either, and a query may end with one.
_DELIMITERS = b"\\\r\n\t\f*"
_NAME_DELIMITERS = b"\\^=*"
_NOT_IN_A_NAME = re.compile(rb"[!#$%:;<>@\[\]{|}~]")
# Pairs of bytes that are kana or common kanji, and the delimiters of a name.
_EVERYDAY_PAIRS = re.compile(rb"(?:[$%0-O][!-~]|[\^=])+")
# Longer than any name. Beyond it, delimiters between kanji are not looked for.
_LONGEST_GUESS = 1024
# The first bytes of rows 4 and 5, which hold the Japanese kana, and of rows 16 to 47.
_KANA_ROWS = (0x24, 0x25)
_EVERYDAY_ROWS = range(0x30, 0x50)


def decode(value: bytes, vr: str, declared: Sequence[str], initial: str | None) -> str:
    """Decode a value that has escape sequences, run by run.

    `declared` are the codecs of Specific Character Set. `initial` is the codec of its first value, or None for ASCII.
    """
    delimiters = _NAME_DELIMITERS if vr == "PN" else _DELIMITERS
    first_run, *escapes_and_runs = _KNOWN_ESCAPE.split(value)
    escapes = escapes_and_runs[::2]
    runs = escapes_and_runs[1::2]
    low = _ASCII
    high: str | None = None
    if any(_LOW_SETS.get(escape) == _KANJI for escape in escapes):
        # A writer who escapes kanji uses the upper bytes for katakana.
        declared = [*declared, _KATAKANA]
    parts = [_high_text(first_run, declared)]
    for index, (escape, run) in enumerate(zip(escapes, runs, strict=True)):
        low = _LOW_SETS.get(escape, low)
        high = _HIGH_SETS.get(escape, high)
        if low not in (_ASCII, _KANJI, _SUPPLEMENTARY_KANJI) and not run.isascii():
            # The writer meant the similar escape sequence that puts this set into the upper bytes.
            parts.append(_high_text(run, [low]))
        elif low != _ASCII:
            is_closed = index + 1 < len(escapes) and _LOW_SETS.get(escapes[index + 1]) in (_ASCII, _KATAKANA)
            parts.append(_low_text(run, low, delimiters, is_closed, [high] if high else declared))
        elif not high:
            is_after_kanji = index > 0 and _LOW_SETS.get(escapes[index - 1]) == _KANJI
            kanji = name_without_escapes(run) if is_after_kanji and vr == "PN" else ""
            parts.append(kanji or _high_text(run, declared))
        elif initial in (None, high) or initial in unescaped_text.MULTIBYTE:
            parts.append(_high_text(_without_shifts(run), [high]))
        else:
            # A delimiter brings the initial set back, unless the writer does not know that.
            end = min((run.index(byte) for byte in delimiters if byte in run), default=len(run))
            parts.append(_high_text(_without_shifts(run[:end]), [high]) + _after_delimiter(run[end:], initial, high))
            if end < len(run):
                high = None
    return "".join(parts)


def name_without_escapes(value: bytes) -> str:
    """Decode a name whose seven-bit kanji lack their escape sequence. Return an empty string if it may be ASCII."""
    if not _NOT_IN_A_NAME.search(value) or len(value) > _LONGEST_GUESS:
        return ""
    name = value.rstrip(b" \0")
    first_group, separator, _ = name.partition(b"=")
    # The first group may be in Latin letters.
    latin = first_group + separator if separator and not _NOT_IN_A_NAME.search(first_group) else b""
    rest = name[len(latin) :]
    if not latin.isascii() or not _EVERYDAY_PAIRS.fullmatch(rest):
        return ""
    kanji = _with_delimiters(rest, _KANJI, _NAME_DELIMITERS)
    return latin.decode() + kanji if unescaped_text.is_usual_name(kanji) else ""


def _high_text(run: bytes, codecs: Sequence[str]) -> str:
    """Decode a run in which bytes below 128 are ASCII, and the others are in the likeliest of `codecs`."""
    return run.decode() if run.isascii() else unescaped_text.decode(run, codecs)


def _after_delimiter(run: bytes, initial: str | None, last_used: str) -> str:
    """Decode the rest of a run in the initial character set or, failing that, in the one last used."""
    return _high_text(run, [codec for codec in (initial, last_used) if codec])


def _without_shifts(run: bytes) -> bytes:
    """Turn letters that are written in seven bits between the controls SO and SI into their eight-bit form.

    Korean e-mail writes its letters that way.
    """
    return _SHIFTED_OUT.sub(lambda shifted: shifted[1].translate(_TO_HIGH), run)


def _low_text(run: bytes, low: str, delimiters: bytes, is_closed: bool, high_codecs: Sequence[str]) -> str:
    """Decode a run in which bytes below 128 are in the set `low`, and are not ASCII.

    `is_closed` says that the writer ends the run by switching back to single bytes. A writer who does not may also have
    left delimiters inside it.
    """
    parts = []
    for piece in filter(None, _HIGH_OR_CONTROL.split(run)):
        if piece[0] > 0x7F and low != _KATAKANA and len(piece) % 2 == 0:
            parts.append(_high_text(piece, [_KANJI if low == _SUPPLEMENTARY_KANJI else low, *high_codecs]))
        elif not 0x20 < piece[0] < 0x7F:
            parts.append(_high_text(piece, [*high_codecs, _KATAKANA]))
        elif low == _KATAKANA:
            parts.append(piece.translate(_TO_HIGH).decode("cp932", "backslashreplace"))
        else:
            parts.append(_pairs_text(piece, low, delimiters, is_closed))
    return "".join(parts)


def _pairs_text(piece: bytes, low: str, delimiters: bytes, is_closed: bool) -> str:
    """Decode characters of two seven-bit bytes each. Look for delimiters among them if the run is open or broken."""
    characters = [_character(piece[at : at + 2], low) for at in range(0, len(piece), 2)]
    is_well_formed = is_closed and all(characters)
    if not is_well_formed and len(piece) <= _LONGEST_GUESS:
        guess = _with_delimiters(piece, low, delimiters)
        if guess:
            return guess
    if not characters[-1] and len(piece) % 2:
        characters[-1] = "?"  # A length limit has cut it.
    # Bytes that we cannot read are spelt out, so that two different values never become one text.
    return "".join(character or piece[2 * index : 2 * index + 2].hex() for index, character in enumerate(characters))


def _character(pair: bytes, low: str) -> str:
    """Return the character that two seven-bit bytes stand for in the set `low`, or an empty string."""
    if len(pair) != 2:
        return ""
    high = pair.translate(_TO_HIGH)
    if low == _SUPPLEMENTARY_KANJI:
        readings = [(b"\x8f" + high, _KANJI)]
    elif low == _KANJI:
        readings = [(high, _KANJI), (_as_shift_jis(pair), "cp932"), (high, "euc_jis_2004")]
    else:
        readings = [(high, low)]
    for data, codec in readings:
        with suppress(UnicodeDecodeError):
            return data.decode(codec)
    return ""


def _as_shift_jis(pair: bytes) -> bytes:
    """Convert the two bytes of a JIS X 0208 character to Shift JIS, by the usual formula.

    Windows fills the empty rows of the standard with more kanji, and its codec is the one that knows them.
    """
    row, cell = pair
    lead = (row + 1) // 2 + (0x70 if row <= 0x5E else 0xB0)
    if row % 2 == 0:
        trail = cell + 0x7E
    elif cell < 0x60:
        trail = cell + 0x1F
    else:
        trail = cell + 0x20  # Shift JIS skips 0x7F.
    return bytes((lead, trail))


def _with_delimiters(piece: bytes, low: str, delimiters: bytes) -> str:
    """Decode two-byte characters between which single delimiters may stand. Return an empty string if nothing fits.

    A caret's byte is also half of many kanji. The reading with the most everyday characters wins.
    """
    # For each position, the cost and the text of the best reading from there to the end.
    best: list[tuple[float, str]] = [(inf, "")] * len(piece) + [(0, ""), (inf, "")]
    for at in reversed(range(len(piece))):
        character = _character(piece[at : at + 2], low)
        if character:
            cost, text = best[at + 2]
            best[at] = (cost + _rarity(piece[at], low), character + text)
        if piece[at] in delimiters:
            cost, text = best[at + 1]
            best[at] = min(best[at], (cost + 1, chr(piece[at]) + text))
    cost, text = best[0]
    return text if cost < inf else ""


def _rarity(first_byte: int, low: str) -> float:
    """Return the cost of reading a character that starts with this byte: the rarer it is, the higher.

    Each of these sets has its everyday characters in the same rows.
    """
    if low == _KANJI and first_byte in _KANA_ROWS:
        return 0.5
    return 1 if first_byte in _EVERYDAY_ROWS else 3
