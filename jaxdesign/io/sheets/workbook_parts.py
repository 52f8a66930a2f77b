"""The parts of an xlsx archive, measured before anything parses them."""

import io
import zipfile
from typing import IO, Any

from jaxdesign.io.sheets.grid import TooLarge

_MOST_UNPACKED = 100_000_000  # bytes, of all the parts that are read
_MOST_PARSED = 40_000_000
_LONGEST_TEXT = 2**18  # bytes between two tags; a cell holds at most 32,767 characters
_MOST_TAGS = 2_000_000  # about 500,000 cells
# openpyxl is slower over these tags than over a cell's, by about so many times.
STRING_COST, STYLE_COST, _OUTLINE_COST = 4, 4, 40


def _drop_empty_rows_below(xml: bytearray) -> None:
    """Formatting may fill a million rows below the data."""
    end = xml.rfind(b"</sheetData>")
    last_content = max(xml.rfind(tag, 0, end) for tag in (b"</v>", b"</is>", b"</f>", b"<f "))
    cut = xml.find(b"</row>", max(last_content, 0), end)
    if min(end, cut) >= 0:
        del xml[cut + len(b"</row>") : end]


class Parts(zipfile.ZipFile):
    """All that is read counts against one allowance, however often a part is referred to."""

    unpacked = parsed = tags = 0

    def measured(self, name: str, cost: int = 1) -> bytes:
        entry = self.getinfo(name)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("it is compressed in a way that workbooks are not")
        self.unpacked += entry.file_size
        if self.unpacked > _MOST_UNPACKED:
            raise TooLarge(f"it unpacks to over {_MOST_UNPACKED // 10**6} MB")
        xml = bytearray()
        with super().open(entry) as part:  # an entry that understates its size fails its checksum
            while piece := part.read(2**20):
                xml += piece
        _drop_empty_rows_below(xml)
        self.parsed += len(xml)
        self.tags += cost * max(xml.count(b"<"), xml.count(b"=") // 2)
        if self.parsed > _MOST_PARSED or self.tags > _MOST_TAGS:
            raise TooLarge("it holds too many cells, texts, styles or worksheets")
        starts = range(0, len(xml) - _LONGEST_TEXT, _LONGEST_TEXT)
        if any(xml.find(b"<", start, start + _LONGEST_TEXT) < 0 for start in starts):
            raise TooLarge("it holds a text longer than any cell can be")
        if b"<!DOCTYPE" in xml.replace(b"\x00", b""):  # its entities could expand to any size
            raise zipfile.BadZipFile("it defines a document type")
        return bytes(xml)

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        """For openpyxl, as it reads the workbook's outline."""
        return io.BytesIO(self.measured(name, _OUTLINE_COST))
