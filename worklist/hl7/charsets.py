"""Decodes a message's bytes, also where the sender names no character set, or the wrong one."""

import codecs
import re
from collections.abc import Callable

from worklist.hl7.errors import Code, Refusal

# Stands for bytes that are no character. Unlike U+FFFD, which a sender may pass on, it occurs in no text.
BROKEN = "\uffff"

# HL7 table 0211 and the names that senders use in its place, without case and punctuation.
_CODECS = {
    **{f"{prefix}8859{n}": f"iso8859-{n}" for n in (*range(2, 10), 15) for prefix in ("", "ISO")},
    # What calls itself Latin-1 is nearly always its Windows superset.
    **dict.fromkeys(("88591", "ISO88591", "LATIN1", "ISOIR100"), "cp1252"),
    **{f"{prefix}{n}": f"cp{n}" for n in range(1250, 1259) for prefix in ("CP", "WINDOWS")},
    **dict.fromkeys(("UNICODEUTF8", "UTF8", "UNICODE", "ISOIR192"), "utf-8"),
    **dict.fromkeys(("GB18030", "GB180302000"), "gb18030"),
    **dict.fromkeys(("ISOIR87", "ISOIR159", "ISOIR6ISOIR87"), "iso2022_jp_2"),
    "ISOIR14": "shift_jis",
    "KSX1001": "euc_kr",
    "BIG5": "big5",
    **dict.fromkeys(("", "ASCII", "ISOIR6", "USASCII"), ""),
}
# The first two bytes of a message in UTF-16: a byte-order mark, or the M of MSH.
_WIDE_STARTS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"M\0": "utf-16-le", b"\0M": "utf-16-be"}
# One lost byte in these changes the meaning of all that follows it, delimiters included.
_FRAGILE = ("utf-16", "iso2022")
# What the error handler "surrogateescape" makes of bytes that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]+")
# A character outside ASCII that shows the bytes to be UTF-8. Two ranges do not count, because Western text gives them
# by chance when it is read as UTF-8, as with É or ß before a quotation mark.
_SIGN_OF_UTF8 = re.compile("[^\0-\x7f\u0220-\u02af\u0700-\u07ff\udc80-\udcff]")
_COMPONENT = re.compile(rb"[^|^~&\r\n]+")
# Remains of a UTF-8 character that make no sense in Windows-1252, where they read as in "ZoÃ" or "MÃller".
_REMAINS = re.compile(rb"[a-z][\xc2-\xde] ?\Z|[A-Za-z][\xc2\xc3][a-z]")
# In a message that has UTF-8 elsewhere, these are remains too: a character cut at the end, or one without its start.
_LIKELY_REMAINS = re.compile(
    rb"(?:[\xc2-\xc5\xe1\xe2]|[\xe0-\xf4][\x80-\xbf]{1,2}|(?<![A-Za-z])[\xc2-\xf4]) ?\Z"
    rb"|[A-Za-z][\xa1-\xac\xaf-\xb3\xb6\xb8-\xbf](?:[a-z]|\Z)|[a-z][\x80-\x84\x9f]|\A[\x84\x96\xc3][a-z]"
    # Portuguese has Ã only before a vowel, S or Z.
    rb"|\xc3[B-DF-HJ-NP-RT-Y]"
)


def codec_named(name: str) -> str | None:
    """Return Python's codec for the name of a character set, or None if the name is unknown.

    Return "" if the name is empty or means ASCII, since that says nothing about other characters.
    """
    return _CODECS.get(re.sub(r"[^A-Z0-9]", "", name.upper()))


def _sender_and_charset(data: bytes) -> tuple[str, str]:
    """Return the sending application (MSH-3.1) and the character set (MSH-18) of a message that is not decoded yet."""
    line = re.split(r"[\r\n]", data[:8192].decode("latin-1").lstrip(), maxsplit=1)[0]
    if len(line) <= len("MSH|"):
        return "", ""
    # MSH-1 is the separator itself, so MSH-n is at index n - 1. The padding stands for fields that were left off.
    field_separator = line[3]
    fields = line.split(field_separator) + [""] * 18
    component_separator = fields[1][:1] or "^"
    return fields[2].split(component_separator)[0].strip(), fields[17]


def _expected_codec(data: bytes, charset_of_sender: Callable[[str], str]) -> str | None:
    """Return the codec that the first bytes show, else the one in MSH-18, else the one set up for the sender."""
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if data[:2] in _WIDE_STARTS:
        return _WIDE_STARTS[data[:2]]
    sender, declared = _sender_and_charset(data)
    codec = codec_named(declared)
    # An unknown name does no harm if all is ASCII, without the escape byte by which ISO 2022 switches sets.
    if codec is None and not (data.isascii() and b"\x1b" not in data):
        raise Refusal(Code.TABLE_VALUE_NOT_FOUND, ("MSH", 1, 18), "This character set is not known.")
    return codec or codec_named(charset_of_sender(sender))


def decode(data: bytes, charset_of_sender: Callable[[str], str]) -> tuple[str, str]:
    """Return a message's text, and the codec that it was in. Bytes that are no character become `BROKEN`."""
    codec = _expected_codec(data, charset_of_sender)
    if not codec or codec == "cp1252":
        text, detected = _decode_utf8_or_western(data)
        # ASCII fits either codec, so it is no reason to doubt the sender.
        if not codec or not data.isascii():
            codec = detected
        return text.lstrip("\ufeff"), codec
    if codec.startswith(("iso8859", "cp125")) and _is_surely_utf8(data, codec):
        codec = "utf-8"
    try:
        text = data.decode(codec) if codec.startswith(_FRAGILE) else _decode_marking_damage(data, codec)
    except UnicodeDecodeError:
        raise Refusal(Code.DATA_TYPE_ERROR, ("MSH", 1, 18), f"The message is not in {codec}.") from None
    return text.lstrip("\ufeff"), codec


def _is_surely_utf8(data: bytes, declared: str) -> bool:
    """Return whether a message that declares a single-byte character set is really in UTF-8.

    Two accented capitals may be valid UTF-8 by chance, but then they do not spell a letter of the declared set.
    """
    try:
        data.decode("utf-8").encode(declared)
    except UnicodeError:
        return False
    return not data.isascii()


def _decode_marking_damage(data: bytes, codec: str) -> str:
    """Decode the bytes, with `BROKEN` in place of each run that is no character."""
    return _UNDECODED.sub(BROKEN, data.decode(codec, "surrogateescape"))


def _decode_utf8_or_western(data: bytes) -> tuple[str, str]:
    """Decode a message that is in UTF-8 or Windows-1252, and return its text and its codec.

    If it is not all valid UTF-8, each component is judged by itself.
    """
    text = data.decode("utf-8", "surrogateescape")
    if not _UNDECODED.search(text):
        return text, "utf-8"
    has_utf8 = bool(_SIGN_OF_UTF8.search(text))

    def as_utf8(match: re.Match[bytes]) -> bytes:
        component = match[0]
        if component.isascii():
            return component
        is_cut = _REMAINS.search(component) or (has_utf8 and _LIKELY_REMAINS.search(component))
        is_utf8 = is_cut or _SIGN_OF_UTF8.search(component.decode("utf-8", "surrogateescape"))
        return _decode_marking_damage(component, "utf-8" if is_utf8 else "cp1252").encode()

    return _COMPONENT.sub(as_utf8, data).decode(), "utf-8" if has_utf8 else "cp1252"
