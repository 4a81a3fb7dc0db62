"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import contextlib
import re
import unicodedata

from mivque._errors import InputError, quoted, warn
from mivque._io.advice import or_give
from mivque._io.code_pages import guess_code_page

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
INVISIBLE = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u3000": " "}


def plain_text(data: bytes, name: str, encoding: str | None) -> bytes:
    """UTF-8 without invisible characters, in which every line ends with a newline."""
    encoding = encoding or _marked_encoding(data)
    if encoding or not data.isascii():
        data = _as_utf8(data, name, encoding)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.endswith((b"\x1a", b"\x1a\n")):  # the end-of-file mark of DOS
        data = data.rstrip(b"\x1a\n")
    if b"\0" in data:
        raise InputError(f"{name} is not a text file. Save it as CSV, xlsx or Parquet.")
    return data if data.endswith(b"\n") else data + b"\n"


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or UTF-16 where every other byte is zero."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 > 4 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, name)
        for character, replacement in INVISIBLE.items():
            text = text.replace(character, replacement)
        return unicodedata.normalize("NFC", text).encode()
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name} cannot be decoded ({error}). Save it as UTF-8{or_give('encoding')}.") from None


def _decode_unmarked(data: bytes, name: str) -> str:
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode()
    if b"\0" in data:  # no text at all, which the caller reports
        return "\0"
    as_utf8 = data.decode(errors="replace")
    foreign_letters = len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    if 4 * as_utf8.count("\ufffd") <= foreign_letters:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        warn(f"{name} is UTF-8 but for a few bytes, first on line {line}, which were read as \ufffd. Correct them.")
        return as_utf8
    page = guess_code_page(data)
    text = data.decode(page)
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        f"{name} is not UTF-8 and was read as {page}, which gives {quoted(example.group() if example else '')}. "
        f"If that is wrong, save it as UTF-8{or_give('encoding')}."
    )
    return text
