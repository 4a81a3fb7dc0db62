"""Guessing the code page of text that is not UTF-8."""

import itertools
import re
import unicodedata

# Each list is in order of how common the pages are, which settles a tie.
LATIN_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman", "iso8859_2", "cp852", "cp1257")
OTHER_PAGES = (
    "cp1251",
    "koi8_r",
    "cp866",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "euc_jp",
    "gb18030",
    "cp950",
    "cp949",
)
# Alphabets whose bytes are Western letters too: the page, its letters, and two sets that each must show.
ALPHABETS = (
    ("cp1254", "âçğ\u0131\u0130îöşûü", "\u0131\u0130", "ğş"),
    ("cp1250", "áäčďéěíľňóôřšťúůýž", "čěřů", "šýž"),
)
PUNCTUATION = frozenset("\u2018\u2019\u201c\u201d\u2013\u2014\u00b4\u00a0\u00d7·°ºªµ®™")
FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
FOREIGN_BYTE = re.compile(rb"[\x80-\xff]")
SAMPLE_LINES = 2000


def guess_code_page(data: bytes) -> str:
    """The likeliest page. Accents among plain letters are taken as Western European, unless that gives nonsense."""
    lines = _foreign_lines(data)
    words = list(dict.fromkeys(FOREIGN_WORD.findall(lines)))[:SAMPLE_LINES]
    if _is_other_script(words) and (page := _detected(lines)):
        return page
    for page, letters, first_sign, second_sign in ALPHABETS:
        text = b" ".join(words).decode(page, errors="replace")
        seen = {letter if letter in letters else letter.lower() for letter in text if not letter.isascii()}
        if seen <= set(letters) and seen & set(first_sign) and seen & set(second_sign):
            return page
    oddities = {page: sum(_oddities(word, page) for word in words) for page in LATIN_PAGES}
    best = min(oddities, key=oddities.__getitem__)
    if oddities["cp1252"] <= len(words) / 10 and _decodes(data, "cp1252"):
        return "cp1252"
    return best if oddities[best] <= len(words) / 4 else _detected(lines) or best


def _foreign_lines(data: bytes) -> bytes:
    """The first lines that are not plain ASCII. The others say nothing of the page."""
    lines: list[bytes] = []
    end = 0
    while len(lines) < SAMPLE_LINES and (foreign := FOREIGN_BYTE.search(data, end)):
        earliest = max(end, foreign.start() - 200)
        start = max(earliest, data.rfind(b"\n", earliest, foreign.start()) + 1)
        end = data.find(b"\n", foreign.start()) + 1 or len(data)
        lines.append(data[start:end])
    return b"".join(lines)[: 2**20]


def _is_other_script(words: list[bytes]) -> bool:
    """In Cyrillic, Greek or Chinese, whole words lie outside ASCII."""
    lengths = [len(word) for word in words if len(word) >= 3 and min(word) >= 0x80]
    return len(lengths) > len(words) / 3 and sum(lengths) > 3  # one word of three accents may be Nordic


def _detected(lines: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # The words alone, since a table's digits and separators would drown them.
    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", lines)))
    best = from_bytes(words, cp_isolation=list(OTHER_PAGES)).best()
    return None if best is None else best.encoding


def _decodes(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeDecodeError:
        return False
    return True


def _oddities(word: bytes, page: str) -> int:
    """How often a word, read in this page, has what no language writes: a symbol in it, or a capital after a small."""
    text = word.decode(page, errors="replace")
    count = text.count("\ufffd")
    for before, letter in itertools.pairwise(text):
        count += before.islower() and letter.isupper() and not (before + letter).isascii()
    for position, letter in enumerate(text):
        if letter.isascii() or unicodedata.category(letter) in ("Ll", "Lu"):
            continue
        if 0 < position < len(text) - 1:
            count += letter not in PUNCTUATION or letter in "\u201c\u201d"
        else:
            count += len(text) > 3 and letter not in PUNCTUATION and letter not in "…«»€£"
    return count
