"""From the bytes of a text table, however it was saved, to a header and rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxqmc.support.errors import InputError
from jaxqmc.support.files import PathLike
from jaxqmc.support.text import read_marked

_MEGABYTES = 50
"""The largest table. It holds a report of some 10,000 runs with their derivatives."""
_DELIMITERS = (";", "\t", ",", "|", None)
_COMMENT = re.compile(r"""\s*"?(?:\#(?!N/A|[A-Z/0]+[!?])|%|!|//)+""")
_TRAILING_COMMENT = re.compile(r"\s+(?:#(?!N/A|[A-Z/0]+[!?])|!|//).*")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
_MISSING = re.compile(r"n/?a|null|none|[-–?*]+|#.+", re.I)
_UNIT = re.compile(r"[-–1]?|[(\[].*")
_BARE_EXPONENT = re.compile(r"^([+-]?\d*\.\d+)([+-]\d{3})$")
"""Fortran drops the E from an exponent of three digits."""


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class TextTable:
    """Rows of equal length."""

    path: Path
    header: tuple[str, ...] | None
    rows: tuple[Row, ...]

    def place(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"

    def is_annotation(self, column: int) -> bool:
        """Whether a column holds remarks and no number, or numbers the rows under an empty name."""
        cells = [row.cells[column] for row in self.rows]
        unnamed = self.header is not None and not self.header[column]
        return not _count_numbers(cells) or (unnamed and cells == [str(i) for i in range(len(cells))])

    def only(self, columns: Sequence[int]) -> "TextTable":
        rows = tuple(Row(row.line, _pick(row.cells, columns)) for row in self.rows)
        return TextTable(self.path, None if self.header is None else _pick(self.header, columns), rows)

    def numbers(self, columns: Sequence[int], labels: Sequence[str], rows: Sequence[Row] = ()) -> list[list[float]]:
        """The values in these columns of `rows`, or of all. They must keep to one decimal mark."""
        marks: dict[str, str] = {}
        values = []
        for row in rows or self.rows:
            cells = [_normalised(row.cells[column]) for column in columns]
            for cell, label in zip(cells, labels, strict=True):
                if not _NUMBER.fullmatch(cell):
                    cause = f"is {cell!r}, which is not a number" if cell else "is missing"
                    raise InputError(f"{self.place(row)}: {label} {cause}")
                marks |= {mark: f"{cell!r} on line {row.line}" for mark in ".," if mark in cell and mark not in marks}
            if len(marks) > 1:
                raise InputError(
                    f"{self.path} is ambiguous: {marks['.']} has a point and {marks[',']} a comma. "
                    "Use one decimal mark, and no thousands separator"
                )
            values.append([float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells])
        return values


def read_text_table(path: PathLike, encoding: str | None = None) -> TextTable:
    """Split a file into cells. Only comments, empty rows and text above the first row are skipped."""
    path = Path(path)
    lines = list(enumerate(re.split(r"\r\n|\r|\n", _decode(path, encoding)), start=1))
    content = [(n, _TRAILING_COMMENT.sub("", text)) for n, text in lines if not _COMMENT.match(text)]
    content = [(n, text) for n, text in content if re.search(r"""[^\s,;|"]""", text)]
    delimiter = _delimiter([text for _, text in content])
    rows = [Row(n, _split(text, delimiter)) for n, text in content]
    starts = (_is_data(row.cells) or _is_all_numbers(text) for row, (_, text) in zip(rows, content, strict=True))
    after_header = [False, *(_heads_report(row.cells) for row in rows)]
    first = next((index for index, is_start in enumerate(starts) if is_start or after_header[index]), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers: expected columns L, x, y and the error of y")
    above = [row.cells for row in rows[:first]]
    body = [row for row in rows[first:] if row.cells not in above]  # Joined files repeat their header.
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    comments = [_split(text[m.end() :], delimiter) for _, text in lines[: body[0].line] if (m := _COMMENT.match(text))]
    header = _header([*comments, *above], width, delimiter)
    for row in body:
        ragged = len(row.cells) != width and delimiter is None
        if ragged or any(row.cells[max(width, len(header or ())) :]):
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} value(s) where most rows have {width}: "
                "a value is missing or extra, or this is a comment that needs a # before it"
            )
    everything = [header or (), *(row.cells for row in body)]
    filled = sorted({column for cells in everything for column, cell in enumerate(cells) if cell})
    return TextTable(path, header, tuple(body)).only(filled)


def _header(candidates: Sequence[tuple[str, ...]], width: int, delimiter: str | None) -> tuple[str, ...] | None:
    """The last line that could name the columns, with preference for one that names the size."""
    headers = [
        cells
        for cells in candidates
        if (len(cells) == width or (len(cells) > width and delimiter is not None))
        and sum(map(bool, cells)) > width / 2
        and not _is_data(cells)
        and not all(_UNIT.fullmatch(cell) for cell in cells)
    ]
    headers.sort(key=lambda cells: any(cell.lower() in ("l", "size") for cell in cells))
    return headers[-1] if headers else None


def _decode(path: Path, encoding: str | None) -> str:
    """Numbers are ASCII in every code page, so a wrong guess can only misspell a column's name."""
    raw, marked = read_marked(path, "a table", _MEGABYTES)
    known = encoding or marked
    if known is None and raw.count(0) > len(raw) / 4:
        known = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError:
        if known is not None:
            raise InputError(f"{path} is not a text table in the encoding {known}") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text table: save a spreadsheet as CSV")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that yields the most numbers; None for runs of white space."""
    for delimiter in _DELIMITERS[:-1]:
        # The prose of a report's warnings can hold more numbers than its columns do.
        if any(_heads_report(_split(line, delimiter)) for line in lines[:20]):
            return delimiter
    sample = lines[:: 1 + len(lines) // 200]
    splits = {delimiter: [_split(line, delimiter) for line in sample] for delimiter in _DELIMITERS}
    best = max(splits, key=lambda d: sum(_count_numbers(cells) for cells in splits[d] if len(cells) > 1))
    if best == "\t":
        # Tabs that line columns up come in runs; tabs that delimit keep each value in its column.
        patterns = {tuple(i for i, c in enumerate(cells) if c) for cells in splits[best] if _is_data(cells)}
        if len(patterns) > 1 and len({len(pattern) for pattern in patterns}) == 1:
            return None
    return best


def _split(line: str, delimiter: str | None) -> tuple[str, ...]:
    if delimiter is None:
        line = re.sub(r"\s+", " ", re.sub(r"±|\+/-", " ", line)).strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return tuple(cell.strip() for cell in cells)


def _heads_report(cells: Sequence[str]) -> bool:
    """Whether this is the header of a table with warnings, whose rows can look like titles."""
    return {"size", "warnings"} <= {cell.lower() for cell in cells}


def _is_data(cells: Sequence[str]) -> bool:
    """Whether a line is a row of the table, even a faulty one, rather than a title or a header."""
    filled = [cell for cell in cells if cell]
    numbers = [cell for cell in filled if _count_numbers([cell])]
    values = len(numbers) + sum(bool(_MISSING.fullmatch(cell)) for cell in filled)
    if not numbers or 2 * values < len(filled) or values < min(2, len(filled)):
        return False
    fractional = any(not number.isdecimal() for number in numbers)
    before_remarks = filled[: len(filled) - filled[::-1].index(numbers[-1])]
    return numbers[0] == filled[0] or (fractional and not re.search("[=:]", "".join(before_remarks)))


def _is_all_numbers(line: str) -> bool:
    """Whether a line is a row in any dialect."""
    return any(3 <= _count_numbers(cells) == len(cells) for cells in (_split(line, d) for d in _DELIMITERS))


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(_normalised(cell))) for cell in cells)


def _normalised(cell: str) -> str:
    return _BARE_EXPONENT.sub(r"\1e\2", cell.replace("−", "-").replace("–", "-"))


def _pick(cells: Sequence[str], columns: Sequence[int]) -> tuple[str, ...]:
    return tuple(cells[column] if column < len(cells) else "" for column in columns)
