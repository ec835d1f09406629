"""Text as UTF-8."""

import warnings

import chardet

from mhglm.errors import FitWarning, InputError

# A table has too few words to tell code pages apart: each further one misreads some files of Windows-1252.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_END_MARK = b"\x1a"  # DOS ends a file so.


def as_utf8(content: bytes) -> bytes:
    body = content.removesuffix(_END_MARK)
    encoding = chardet.detect(body, max_bytes=len(body) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError("The file is not text, nor a table of a kind that mhglm reads. Save it as CSV or Parquet.")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"The file is damaged at byte {error.start + 1:,}, or is not UTF-8, UTF-16 or Windows-1252. "
            "Save it as UTF-8."
        ) from None
    if not encoding.lower().startswith("utf") and not text.isascii():
        message = f"The file is not UTF-8, and was read as {encoding}. If its text looks wrong, save it as UTF-8."
        warnings.warn(message, FitWarning, stacklevel=2)
    return text.encode().removesuffix(_END_MARK)
