"""A text file as UTF-8, however it was packed and encoded."""

import codecs
import gzip
import io
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import charset_normalizer
import numpy as np

from learn_jax.errors import InputError
from learn_jax.warnings import FileWarning, warn

BLOCK = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _guess(content: bytes, path: Path) -> str:
    """The code page of `content`, which is not UTF-8."""
    lenient = content.decode("utf-8", errors="replace")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 5 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{path} is UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
        )
    foreign = b"".join(itertools.islice((line for line in io.BytesIO(content) if not line.isascii()), 500))
    # Western text has accents here and there. The detector is sure only of scripts that are all high bytes.
    high = np.frombuffer(foreign, np.uint8) > 127
    western = (high[2:] & high[1:-1] & high[:-2]).sum() < 0.1 * high.sum()
    match = None if western else charset_normalizer.from_bytes(foreign).best()
    guess = match.encoding if match else "cp1252"
    warn(
        [f"{path} is not Unicode, and was read as {guess}. If names look wrong, give --encoding or encoding=."],
        FileWarning,
    )
    return guess


def _is_utf8(stream: BinaryIO, path: Path, most_bytes: int) -> bool:
    decoder, valid = codecs.getincrementaldecoder("utf-8")(), True
    while True:
        block = stream.read(BLOCK)
        if stream.tell() > most_bytes:
            raise InputError(f"{path} unpacks to more than {most_bytes // 2**30} GiB. Save it as Parquet.")
        try:
            if valid and not (block and block.isascii() and not decoder.getstate()[0]):
                decoder.decode(block, final=not block)
        except UnicodeDecodeError:
            valid = False
        if not block:
            return valid


def utf8_source(path: Path, encoding: str | None, most_bytes: int, trusting: bool) -> Callable[[], BinaryIO]:
    """What opens the file as UTF-8 with line feeds. One that is so already is never held whole.

    If `trusting`, a file that names no other encoding passes for UTF-8 unseen, and its reader must check.
    """
    with open(path, "rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    source: Callable[[], Any] = partial(gzip.open if packed else open, path, "rb")
    with source() as stream:
        head = stream.read(4000)
        stream.seek(0)
        valid = (trusting and not packed) or _is_utf8(stream, path, most_bytes)
    name = next((name for mark, name in _MARKS.items() if head.startswith(mark)), encoding)
    if not name and head.count(0) > len(head) // 4:
        name = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if not name and 0 in head:
        raise InputError(
            f"{path} is not a text table. Name it .xlsx, .parquet, .dta, .sav or .sas7bdat if it is one."
        )
    old_mac = b"\r" in head and b"\n" not in head
    if valid and name in (None, "utf-8-sig") and not old_mac:
        return source
    with source() as stream:
        content = stream.read()
    text = (
        content.decode(name or "utf-8")
        if name or valid
        else content.decode(_guess(content, path), "backslashreplace")
    )
    return partial(io.BytesIO, (text if "\n" in text else text.replace("\r", "\n")).encode())
