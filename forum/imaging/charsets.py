"""Decodes and encodes text in the character sets that Specific Character Set declares (PS3.5 section 6.1)."""

from functools import lru_cache
from itertools import groupby

from pydicom import charset as pydicom_charset

from forum.imaging import format1_text, iso2022, tags, unescaped_text
from forum.imaging.dataset import DataSet, ascii_text, raw
from forum.imaging.format1_text import spelling

UTF8 = "ISO_IR 192"
LATIN1 = "ISO_IR 100"

# Names that DICOM does not define, and instruments write all the same.
_OTHER_NAMES = {
    "UTF8": ("ISO 2022 IR 192", "IR 192", "UNICODE"),
    "latin_1": ("LATIN1", "WINDOWS-1252", "CP1252"),
    "shift_jis": ("SHIFT_JIS", "SJIS", "CP932", "WINDOWS-31J"),
    "iso2022_jp": ("ISO_IR 87", "ISO-2022-JP"),
    "iso2022_jp_2": ("ISO_IR 159",),
    "euc_jp": ("EUC-JP",),
    "euc_kr": ("ISO_IR 149", "EUC-KR", "CP949", "WINDOWS-949", "KS_C_5601-1987", "KS X 1001"),
    "iso_ir_58": ("ISO_IR 58", "GB2312"),
    "GB18030": ("ISO 2022 GB18030",),
    "GBK": ("CP936",),
    "cp950": ("BIG5",),
    **{f"iso8859_{part}": (f"ISO-8859-{part}",) for part in (2, 3, 4, 5, 6, 7, 8, 9, 15)},
    **{f"cp{page}": (f"WINDOWS-{page}", f"CP{page}") for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257)},
}
# Names are looked up without case and punctuation: instruments write "ISO IR 100", "iso_ir100" and "UTF-8".
_CODECS = format1_text.CODECS | {spelling(name): codec for codec, names in _OTHER_NAMES.items() for name in names}
_DEFAULT = pydicom_charset.default_encoding
_MAX_TERMS_LENGTH = 256
_MAX_BYTES_PER_CHARACTER = 4
_ESCAPE_TO_ASCII = b"\x1b(B"
_ESCAPE_TO_JIS_ROMAN = b"\x1b(J"


class Charset:
    """A decoder and encoder of text for one value of Specific Character Set.

    `terms` is that value. It may name several character sets, with backslashes between them.
    """

    def __init__(self, terms: str) -> None:
        self.terms = terms
        self._codecs = [_CODECS.get(spelling(term), _DEFAULT) for term in terms.split("\\")]
        self._declared = [codec for codec in self._codecs if codec != _DEFAULT]
        self._is_japanese = any(codec in unescaped_text.JAPANESE for codec in self._codecs)
        self.is_utf8 = self._codecs[0] == "UTF8"

    def decode(self, value: bytes, vr: str = "LO") -> str:
        """Decode a value to text. This never fails, and drops no byte that it cannot read."""
        if iso2022.ESCAPE in value:
            initial = None if self._codecs[0] == _DEFAULT else self._codecs[0]
            return iso2022.decode(value, vr, self._declared, initial)
        if not value.isascii():
            return unescaped_text.decode(value, self._declared)
        if self._is_japanese and vr == "PN":
            return iso2022.name_without_escapes(value) or value.decode()
        return value.decode()

    def holds(self, text: str) -> bool:
        """Return whether every character of the text can be written in these character sets."""
        return text.isascii() or self.is_utf8 or all(self._codec_for(character) for character in text)

    def encode(self, text: str) -> bytes:
        """Encode the text. A character that the sets lack becomes a question mark."""
        if text.isascii() or self.is_utf8:
            return text.encode()
        text = "".join(character if self._codec_for(character) else "?" for character in text)
        return b"".join(self._encode_run("".join(run), codec) for codec, run in groupby(text, self._codec_for))

    def _encode_run(self, run: str, codec: str | None) -> bytes:
        """Encode a run of characters that share a codec, with the escape sequences that it needs.

        Each run leaves the first character set active, as ISO 2022 text must before a delimiter.
        """
        if run.isascii():
            return run.encode()
        assert codec
        first_codec = self._codecs[0]
        encoded = run.encode(codec)
        if codec.startswith("iso2022"):
            # Python writes these escapes itself, and returns to ASCII.
            if first_codec == "shift_jis":
                return encoded.removesuffix(_ESCAPE_TO_ASCII) + _ESCAPE_TO_JIS_ROMAN
            return encoded
        escapes = pydicom_charset.ENCODINGS_TO_CODES
        if codec == first_codec or codec not in escapes:
            return encoded
        escape_back = b"" if first_codec == _DEFAULT else escapes.get(first_codec, b"")
        return escapes[codec] + encoded + escape_back

    def _codec_for(self, character: str) -> str | None:
        """Return the first of the codecs that can write the character, or None if none can."""
        if character.isascii():
            return _DEFAULT
        for codec in self._codecs:
            try:
                if codec in pydicom_charset.custom_encoders:
                    pydicom_charset.custom_encoders[codec](character)
                elif len(character.encode("ascii" if codec == _DEFAULT else codec)) > _MAX_BYTES_PER_CHARACTER:
                    continue  # Python spells out a syllable that the Korean set lacks, which few others read.
            except UnicodeError:
                continue
            return codec
        return None


@lru_cache(maxsize=64)
def named(terms: str) -> Charset:
    """Return the `Charset` for a value of Specific Character Set, such as `ISO_IR 100`."""
    return Charset(terms)


def of(dataset: DataSet, inherited: Charset | None = None) -> Charset:
    """Return the character set of a data set. An item that declares none has the `inherited` one of its parent."""
    terms = ascii_text(dataset, tags.SPECIFIC_CHARACTER_SET)[:_MAX_TERMS_LENGTH]
    return inherited if inherited and not terms else named(terms)


def declaration(dataset: DataSet) -> DataSet:
    """Return a data set with only the Specific Character Set of this one, to go with some of its values."""
    tag = tags.SPECIFIC_CHARACTER_SET
    return {tag: dataset[tag]} if tag in dataset else {}


def text(dataset: DataSet, tag: int, charset: Charset) -> str:
    """Return an element's text without its padding. NUL becomes a space, because PostgreSQL cannot hold it."""
    value = raw(dataset, tag)
    return charset.decode(value, dataset[tag][0]).replace("\0", " ").strip() if value else ""
