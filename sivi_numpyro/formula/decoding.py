"""From the bytes of a file to its text."""

import codecs
import re
from collections.abc import Sequence

from sivi_numpyro.formula.columns import name_key
from sivi_numpyro.validation import warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 949, 950, 874)), "gbk")
# In bytes: the start of a file, which holds its header.
_SAMPLE = 100_000


def decode(data: bytes, encoding: str | None, wanted: Sequence[str]) -> str:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, UTF-16 or a Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _bare_utf16(data)
    if encoding is None and b"\0" in data[:_SAMPLE]:
        raise ValueError("it holds NUL bytes, so it is not a text table; use CSV, TSV, Parquet or xlsx")
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; examples are utf-8, cp1252 and shift_jis") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise ValueError(f"line {line} is not valid {encoding} text") from None
        return decode(data, _code_page(data, wanted, error.start), wanted)


def encoding_of(data: bytes, wanted: Sequence[str]) -> str:
    """UTF-8 if `data` is valid as that, and otherwise a Windows code page."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return _code_page(data, wanted, error.start)
    return "utf-8"


def _bare_utf16(data: bytes) -> str | None:
    sample = data[:1000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, wanted: Sequence[str], position: int) -> str:
    """A code page does not identify itself: go by the wanted names, or by whether the text looks Western."""
    line = data.count(b"\n", 0, position) + 1
    telling = [name_key(name) for name in wanted if not name.isascii()]
    for page in _CODE_PAGES:
        if telling and all(name in name_key(data[:_SAMPLE].decode(page, "replace")) for name in telling):
            return page
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    if partly_utf8 or re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        raise ValueError(
            f"line {line} is not UTF-8 and its encoding is unclear; "
            "save the file as UTF-8, or name the encoding, as in --encoding cp1251"
        )
    text = data.decode("cp1252")
    example = re.split(r"[,;\t\r\n]", text[max(position - 15, 0) : position])[-1]
    example += re.split(r"[,;\t\r\n]", text[position : position + 15])[0]
    warn(
        f"the file is not UTF-8 and was read as Windows-1252; if {example!r} on line {line} looks wrong, "
        "name the encoding with --encoding"
    )
    return "cp1252"
