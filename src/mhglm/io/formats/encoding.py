"""Text in any encoding, as UTF-8."""

import codecs
import contextlib
import warnings

from mhglm.errors import FitWarning, InputError
from mhglm.io.names import Wanted

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gbk cp949 mac_roman cp850 latin-1"
_HEAD = 4096  # Enough bytes to tell text from other things.


def as_utf8(content: bytes, wanted: Wanted) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and 4 * head.count(0) > len(head):  # In UTF-16, half of each ASCII character is zero.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        with contextlib.suppress(*() if content.startswith(tuple(_MARKS)) else (UnicodeDecodeError,)):
            content = content.decode(encoding).encode()
    if b"\0" in content[:_HEAD]:
        raise InputError("The file is not text, nor a table of a kind that mhglm reads. Save it as CSV or Parquet.")
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        content = _from_code_page(content, wanted).encode()
    return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _from_code_page(content: bytes, wanted: Wanted) -> str:
    """Any code page keeps distinct labels distinct, so the fit is right. The formula's names choose among them."""
    readings = []
    for encoding in _CODE_PAGES.split():
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        readings.append((encoding, text))
        if all(name in text[:100_000] for name in wanted.required):
            break
    else:
        encoding, text = readings[0]
    message = f"The file is not UTF-8, and was read as {encoding}. If its labels look wrong, save it as UTF-8."
    warnings.warn(message, FitWarning, stacklevel=2)
    return text
