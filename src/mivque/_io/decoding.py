"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re
import unicodedata

from mivque._errors import InputError, quoted, warn

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
INVISIBLE = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u3000": " "}


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(data: bytes, name: str) -> str:
    """Accents that stand alone are read as Western European. Other scripts are left to a detector."""
    encoding, as_utf8 = "cp1252", data.decode(errors="replace")
    if 4 * as_utf8.count("\ufffd") <= len(as_utf8) - len(as_utf8.encode("ascii", "ignore")):
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        warn(f"{name} is UTF-8 but for a few bytes, first on line {line}, which were read as \ufffd. Correct them.")
        return as_utf8
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data).best()
        if best is None:
            raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8, or give encoding=.")
        encoding = best.encoding
    text = data.decode(encoding)
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        f"{name} is not UTF-8 and was read as {encoding}, which gives "
        f"{quoted(example.group() if example else '')}. If that is wrong, give encoding=."
    )
    return text


def plain_text(data: bytes, name: str, encoding: str | None) -> bytes:
    encoding = encoding or _marked_encoding(data)
    if encoding or not data.isascii():
        try:
            try:
                text = data.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                if encoding:
                    raise
                text = _decode_legacy(data, name)
            for character, replacement in INVISIBLE.items():
                text = text.replace(character, replacement)
            data = unicodedata.normalize("NFC", text).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{name} cannot be decoded ({error}). Give the right encoding=.") from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.endswith((b"\x1a", b"\x1a\n")):  # the end-of-file mark of DOS
        data = data.rstrip(b"\x1a\n")
    if b"\0" in data:
        raise InputError(f"{name} is not a text file. Save it as CSV, xlsx or Parquet.")
    return data if data.endswith(b"\n") else data + b"\n"
