"""Text under a Specific Character Set (PS3.5 section 6.1)."""

import re
from functools import lru_cache
from itertools import groupby

from pydicom import charset as pydicom_charset

from forum.imaging import tags
from forum.imaging.dataset import DataSet, ascii_text, raw

UTF8 = "ISO_IR 192"
LATIN1 = "ISO_IR 100"

_ESCAPE = b"\x1b"
# After one of these, ISO 2022 text is back in its first character set.
_DELIMITERS = {ord(character) for character in "\\\r\n\t\f"}
_NAME_DELIMITERS = {ord(character) for character in "\\^="}


def _spelling(term: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", term.upper())


# Keyed without case and punctuation: instruments write "ISO IR 100", "iso_ir100" and "UTF-8".
_CODECS = {_spelling(term): codec for term, codec in pydicom_charset.python_encoding.items()} | {
    "UTF8": "UTF8",
    "ISO88591": "latin_1",
    "ISOIR203": "iso8859_15",
    "ISO2022IR203": "iso8859_15",
}
_DEFAULT = pydicom_charset.default_encoding


class Charset:
    def __init__(self, terms: str) -> None:
        self.terms = terms
        self._codecs = [_CODECS.get(_spelling(term), _DEFAULT) for term in terms.split("\\")]
        self.is_utf8 = self._codecs[0] == "UTF8"

    def decode(self, value: bytes, vr: str = "LO") -> str:
        """Never fails, and never maps two different values to one text by dropping bytes."""
        if _ESCAPE in value:
            delimiters = _NAME_DELIMITERS if vr == "PN" else _DELIMITERS
            text = pydicom_charset.decode_bytes(value, self._codecs, delimiters)
            return value.decode("latin-1") if "\ufffd" in text else text
        if value.isascii():
            return value.decode()
        declared = [codec for codec in self._codecs if codec != _DEFAULT]
        # Undeclared or wrongly declared text is nearly always one of these two.
        for codec in (*declared[:1], "utf-8", "cp1252"):
            try:
                return value.decode(codec)
            except UnicodeDecodeError:
                continue
        return value.decode("latin-1")

    def holds(self, text: str) -> bool:
        return text.isascii() or self.is_utf8 or all(self._codec_for(character) for character in text)

    def encode(self, text: str) -> bytes:
        """A character that the set lacks becomes a question mark."""
        if text.isascii() or self.is_utf8:
            return text.encode()
        text = "".join(character if self._codec_for(character) else "?" for character in text)
        return b"".join(self._encode_run("".join(run), codec) for codec, run in groupby(text, self._codec_for))

    def _encode_run(self, run: str, codec: str | None) -> bytes:
        """Each run leaves the first character set active, as ISO 2022 text must before a delimiter."""
        first, escapes = self._codecs[0], pydicom_charset.ENCODINGS_TO_CODES
        if run.isascii():
            return run.encode()
        assert codec
        back = b"" if first == _DEFAULT else escapes.get(first, b"")
        if codec.startswith("iso2022"):
            # Python writes these escapes itself, and returns to ASCII.
            encoded = run.encode(codec)
            return encoded.removesuffix(b"\x1b(B") + b"\x1b(J" if first == "shift_jis" else encoded
        if codec == first:
            return run.encode(codec)
        return escapes.get(codec, b"") + run.encode(codec) + back

    def _codec_for(self, character: str) -> str | None:
        if character.isascii():
            return _DEFAULT
        for codec in self._codecs:
            try:
                if codec in pydicom_charset.custom_encoders:
                    pydicom_charset.custom_encoders[codec](character)
                else:
                    character.encode("ascii" if codec == _DEFAULT else codec)
            except UnicodeError:
                continue
            return codec
        return None


@lru_cache(maxsize=64)
def named(terms: str) -> Charset:
    return Charset(terms)


def of(dataset: DataSet, inherited: Charset | None = None) -> Charset:
    """An item may declare its own set; otherwise that of its parent holds."""
    terms = ascii_text(dataset, tags.SPECIFIC_CHARACTER_SET)[:256]
    return inherited if inherited and not terms else named(terms)


def text(dataset: DataSet, tag: int, charset: Charset) -> str:
    """A value without its padding. NUL becomes a space, because PostgreSQL cannot hold it."""
    value = raw(dataset, tag)
    return charset.decode(value, dataset[tag][0]).replace("\0", " ").strip() if value else ""
