"""Open a text file in its encoding."""

import codecs
import gzip
import io
import itertools
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from learn_jax.errors import InputError
from learn_jax.warnings import FileWarning, warn

# One for each script. Given several Latin pages, the detector takes Zürich for Czech.
_PAGES = ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]


def _legacy_page(content: bytes, path: Path) -> str:
    """The code page of `content`, which is not UTF-8."""
    lenient = content.decode(errors="replace")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 5 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{path} is UTF-8, but line {line} has a byte that is not. Correct it, or give --encoding."
        )
    foreign = b"".join(itertools.islice((line for line in io.BytesIO(content) if not line.isascii()), 500))
    matches = from_bytes(foreign, threshold=0.4, cp_isolation=_PAGES)
    # A few accents fit many pages, and the Western one is the most common by far.
    western = not matches or any("cp1252" in each.could_be_from_charset for each in matches)
    page = "cp1252" if western else matches[0].encoding
    message = f"{path} is not Unicode, and was read as {page}. If names look wrong, give --encoding or encoding=."
    warn([message], FileWarning)
    return page


def _unmarked_encoding(stream: BinaryIO, head: bytes, path: Path) -> str:
    """The detector is not asked about valid UTF-8, some of which it takes for Korean."""
    if 0 in head:
        for match in from_bytes(head, cp_isolation=["utf_16_le", "utf_16_be"]):
            if {"\n", "\r"} & set(str(match)):
                return match.encoding
        raise InputError(f"{path} is not a text table. Name it .gz, .xlsx, .parquet, .dta or .sav if it is one.")
    try:
        for _ in codecs.iterdecode(iter(lambda: stream.read(2**20), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        stream.seek(0)
        return _legacy_page(stream.read(), path)
    return "utf-8"


def open_text(path: Path, encoding: str | None, most_bytes: int) -> TextIO:
    """A byte-order mark wins over the `encoding`, which the commands apply to both tables."""
    opener: Any = gzip.open if path.suffix.lower() in (".gz", ".gzip") else open
    with opener(path, "rb") as stream:
        head = stream.read(4000)
        stream.seek(most_bytes)
        if stream.read(1):
            raise InputError(f"{path} unpacks to more than {most_bytes // 2**30} GiB. Save it as Parquet.")
        stream.seek(0)
        known = identify_sig_or_bom(head)[0] or encoding
        encoding = known or _unmarked_encoding(stream, head, path)
    return opener(path, "rt", encoding=encoding, errors="strict" if known else "backslashreplace", newline="")
