"""From a message's bytes to its text."""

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
_WIDE_STARTS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"M\0": "utf-16-le", b"\0M": "utf-16-be"}
# One lost byte in these changes the meaning of all that follows it, delimiters included.
_FRAGILE = ("utf-16", "iso2022")
_UNDECODED = re.compile("[\udc80-\udcff]+")
# Western text gives the excluded characters by chance when it is read as UTF-8, as with É or ß before a quotation mark.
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
    """Empty where the name says nothing about other characters than ASCII's."""
    return _CODECS.get(re.sub(r"[^A-Z0-9]", "", name.upper()))


def _header(data: bytes) -> tuple[str, str]:
    """MSH-3.1 and MSH-18."""
    line = re.split(r"[\r\n]", data[:8192].decode("latin-1").lstrip(), maxsplit=1)[0]
    fields = [*line.split(line[3]), *[""] * 18] if len(line) > 4 else [""] * 18
    return fields[2].split(fields[1][:1] or "^")[0].strip(), fields[17]


def decode(data: bytes, charset_of_sender: Callable[[str], str]) -> tuple[str, str]:
    """Return the text, and the codec that it was in. Bytes that are no character become `BROKEN`."""
    if not (codec := "utf-8" if data.startswith(codecs.BOM_UTF8) else _WIDE_STARTS.get(data[:2])):
        sender, declared = _header(data)
        if (codec := codec_named(declared)) is None and not (data.isascii() and b"\x1b" not in data):
            raise Refusal(Code.TABLE_VALUE_NOT_FOUND, ("MSH", 1, 18), "This character set is not known.")
        codec = codec or codec_named(charset_of_sender(sender))
    if not codec or codec == "cp1252":
        text, found = _utf8_or_western(data)
        return text.lstrip("\ufeff"), (codec or found) if data.isascii() else found
    if codec.startswith(("iso8859", "cp125")) and _is_surely_utf8(data, codec):
        codec = "utf-8"
    try:
        text = data.decode(codec) if codec.startswith(_FRAGILE) else _marking_damage(data, codec)
    except UnicodeDecodeError:
        raise Refusal(Code.DATA_TYPE_ERROR, ("MSH", 1, 18), f"The message is not in {codec}.") from None
    return text.lstrip("\ufeff"), codec


def _is_surely_utf8(data: bytes, declared: str) -> bool:
    """Two accented capitals may be valid UTF-8 by chance, but then not for a letter of the declared set."""
    try:
        data.decode("utf-8").encode(declared)
    except UnicodeError:
        return False
    return not data.isascii()


def _marking_damage(data: bytes, codec: str) -> str:
    return _UNDECODED.sub(BROKEN, data.decode(codec, "surrogateescape"))


def _utf8_or_western(data: bytes) -> tuple[str, str]:
    """Read a message that is in UTF-8 or Windows-1252. If it is not all UTF-8, each component is judged by itself."""
    text = data.decode("utf-8", "surrogateescape")
    if not _UNDECODED.search(text):
        return text, "utf-8"
    has_utf8 = bool(_SIGN_OF_UTF8.search(text))

    def as_utf8(found: re.Match[bytes]) -> bytes:
        component = found[0]
        if component.isascii():
            return component
        is_cut = _REMAINS.search(component) or (has_utf8 and _LIKELY_REMAINS.search(component))
        is_utf8 = is_cut or _SIGN_OF_UTF8.search(component.decode("utf-8", "surrogateescape"))
        return _marking_damage(component, "utf-8" if is_utf8 else "cp1252").encode()

    return _COMPONENT.sub(as_utf8, data).decode(), "utf-8" if has_utf8 else "cp1252"
