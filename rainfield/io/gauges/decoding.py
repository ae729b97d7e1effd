"""The text of a table, whatever its encoding."""

import codecs
import re

from rainfield.errors import RainfieldError
from rainfield.io.remarks import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def text_of(data: bytes, path: str, chosen: str | None) -> str:
    """By its byte order mark, in the `chosen` encoding, as UTF-8, or in the likeliest code page."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    for name, high_bytes in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if marked is None and high_bytes.count(0) > 0.6 * len(high_bytes):
            marked = name
    try:
        return data.decode(marked or chosen or "utf-8")
    except UnicodeDecodeError as error:
        if marked not in (None, "utf-8") or (chosen and not marked):
            raise RainfieldError(
                f"{path} is not {marked or chosen} text. Set --encoding, or save it as UTF-8."
            ) from error
    # Bytes that are not UTF-8 come singly from Western code pages, and in runs from other scripts.
    text = data.decode("utf-8", "surrogateescape")
    words = dict.fromkeys(re.findall(rb"[^\n\r\t,;\"]*[\x80-\xff][^\n\r\t,;\"]*", data[:1_000_000]))
    page = "cp1252"
    if any(re.search(rb"[\x80-\xff]{4}", word) and not _is_utf8(word) for word in words):
        from charset_normalizer import from_bytes

        guess = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        page = guess.encoding if guess else page
    if page == "cp1252":
        text = re.sub(
            "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode(page, "replace"), text
        )
    else:
        text = data.decode(page, "replace")
    sample = next(iter(words), b"").decode(page, "replace")
    warn(f"{path} is not UTF-8, and was read as {page}. If {sample!r} looks wrong, set --encoding.")
    return text


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode("utf-8", "replace")
