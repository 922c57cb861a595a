"""A file as the readers see it: unpacked, and decoded however it was saved."""

import codecs
import gzip
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from nmom_fem.errors import InputError
from nmom_fem.mesh.files.limits import Allowance
from nmom_fem.runtime.parallel import Array

# In a format with no closing keyword, a number that was cut short looks like any other.
OPEN_END = "The last line has no line end: check that the file is not truncated."
_HEAD_BYTES = 2**16  # searched for the header that tells the format


@dataclass
class MeshFile:
    path: Path
    scratch: Path  # a folder for the copies that libraries read
    cells: int | None = None  # across a CAD shape

    @property
    def name(self) -> str:
        return self.path.name.lower().removesuffix(".gz")

    @cached_property
    def data(self) -> bytes:
        if self.path.suffix.lower() != ".gz":
            return self.path.read_bytes()
        with gzip.open(self.path) as packed:
            while chunk := packed.read(2**24):  # measured before any is kept
                self.allowance.spend(len(chunk), "compressed data")
            packed.seek(0)
            return packed.read()

    @cached_property
    def allowance(self) -> Allowance:
        return Allowance(self.path.stat().st_size)

    @cached_property
    def head(self) -> str:
        return decode_text(self.data[:_HEAD_BYTES]).lstrip()

    @property
    def text(self) -> str:
        return decode_text(self.data)

    @property
    def end_notes(self) -> list[str]:
        return [OPEN_END] if self.data[-4:].rstrip(b"\0")[-1:].isdigit() else []

    def write_copy(self, suffix: str, content: bytes | str) -> Path:
        copy = self.scratch / f"mesh{suffix}"
        copy.write_bytes(content.encode() if isinstance(content, str) else content)
        return copy


def decode_text(data: bytes) -> str:
    """Decode text in any usual encoding, without a byte-order mark and with Unix line ends."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif wide := re.match(rb"(\0[\t-~]){4}|([\t-~]\0){4}", data):
        text = data.decode("utf-16-be" if wide[1] else "utf-16-le", errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            # Only names and comments can be other than ASCII, so a wrong guess moves no node.
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def respell(text: str, keywords: Iterable[str]) -> str:
    """Give the keywords that start a line their usual letter case."""
    usual = {word.lower(): word for word in keywords}
    pattern = rf"(?i)\n[ \t]*({'|'.join(map(re.escape, usual))})\b"
    return re.sub(pattern, lambda found: "\n" + usual[found[1].lower()], "\n" + text)[1:]


def parse_xml(text: str) -> Element:
    # The declaration may name an encoding that the text no longer has.
    return fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))


def parse_numbers(text: str | bytes, count: int | None = None) -> Array:
    numbers = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    if count is not None and len(numbers) < count:
        raise InputError(f"it is truncated: a list has {len(numbers)} of its {count} numbers")
    return numbers[:count]
