"""Which columns of a text table are L, x, y and the error."""

import re
import unicodedata
from collections.abc import Sequence

from jaxqmc.scaling.reading.text_table import TextTable
from jaxqmc.support.errors import InputError

_SIZE = re.compile(r"l|(system|linear|lattice)?(size|length)l?")
_CONTROL = re.compile(r"x|t|temp|temperature|1/t|beta|β|u|p|tdown")
_ERROR = re.compile(r"dy|δy|σ|sd|se|sem|(err|sigma|std|uncert).*|.*(err|error|sigma|std|stdev|stddev)")


def choose_columns(table: TextTable, columns: Sequence[str | int] | None, has_size: bool = True) -> list[int]:
    """The columns L, x, y and error; or the last three, if the table holds no size."""
    if columns is not None:
        chosen = _given_columns(table, columns)
        if len(chosen) == 4 and not has_size:
            raise InputError("give the size either by a column or by --sizes, not both")
    else:
        kept = [column for column in range(len(table.rows[0].cells)) if not table.is_annotation(column)]
        sizeless = not has_size or (len(kept) == 3 and 0 not in _named_roles(_titles(table)))
        chosen = [kept[c] for c in _three_columns(table.only(kept))] if sizeless else _default_columns(table)
    if len(chosen) == 4:
        _check_sizes(table, chosen[0])
    return chosen


def has_known_titles(table: TextTable) -> bool:
    """Whether the header names the size or the error, and so is no mere title."""
    return bool({0, 3} & _named_roles(_titles(table)).keys())


def find_column(table: TextTable, name: str) -> int:
    """The column with this name, spelt exactly or else in any case."""
    if table.header is None:
        raise InputError(
            f"{table.path} has no header with one name for each column, in which to find {name!r}: "
            "give the columns by number"
        )
    found = [i for i, title in enumerate(table.header) if title == name]
    found = found or [i for i, title in enumerate(table.header) if _folded(title) == _folded(name)]
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise InputError(f"{table.path} has {count} column {name!r}; its columns are {', '.join(table.header)}")
    return found[0]


def _given_columns(table: TextTable, columns: Sequence[str | int]) -> list[int]:
    if isinstance(columns, str) or len(columns) not in (3, 4):
        raise InputError(f"columns must name L, x, y and the error of y, or the last three, not {columns!r}")
    width = len(table.rows[0].cells)
    chosen = [int(c) - 1 if str(c).isdecimal() else find_column(table, str(c)) for c in columns]
    if not all(0 <= column < width for column in chosen) or len(set(chosen)) < len(chosen):
        raise InputError(f"{table.path} has columns 1 to {width}: {columns!r} are not different ones among them")
    return chosen


def _default_columns(table: TextTable) -> list[int]:
    width, first = len(table.rows[0].cells), table.place(table.rows[0])
    if width < 4:
        raise InputError(f"{first} has {width} column(s): a fit needs four, L, x, y and the error of y")
    named = _named_roles(_titles(table))
    if width > 4:
        if len(named) == 4:
            return [named[role] for role in range(4)]
        kept = [c for c in range(width) if c in named.values() or not table.is_annotation(c)]
        if len(kept) == 4:
            return [kept[column] for column in _default_columns(table.only(kept))]
        listed = f" ({', '.join(table.header)})" if table.header else ""
        raise InputError(
            f"{first} has {width} columns{listed}, which is ambiguous: say which are L, x, y and the error "
            "with --columns. If commas serve as decimal marks, separate the values with semicolons"
        )
    rest = iter(column for column in range(4) if column not in named.values())
    order = [named[role] if role in named else next(rest) for role in range(4)]
    whole = [all(row.cells[column].isdecimal() for row in table.rows) for column in range(4)]
    # A title of four words looks like a header, so one familiar word is not enough to move columns.
    if {0, 3} <= named.keys() or ({0, 3} & named.keys() and order[3] == 3 and whole[order[0]]):
        return order
    if not whole[0] and (whole[1] or named.get(0, 0) != 0):
        raise InputError(
            f"{first} is ambiguous: the first column does not look like the size. "
            "Say which columns are L, x, y and the error with --columns"
        )
    return [0, 1, 2, 3]


def _three_columns(table: TextTable) -> list[int]:
    width, named = len(table.rows[0].cells), _named_roles(_titles(table))
    if width < 3:
        raise InputError(f"{table.place(table.rows[0])} has {width} column(s): a fit needs x, y and the error of y")
    if 0 in named:
        raise InputError(f"{table.path} has a column for the size: leave out --sizes")
    if len(named) == 3 or (width == 3 and len(named) == 2 and 3 in named):
        rest = (column for column in range(width) if column not in named.values())
        return [named[role] if role in named else next(rest) for role in (1, 2, 3)]
    if width != 3 or named.get(3, 2) != 2:
        raise InputError(
            f"{table.place(table.rows[0])} has {width} column(s), and it is unclear which are x, y and the "
            "error of y: say so with --columns"
        )
    return [0, 1, 2]


def _titles(table: TextTable) -> list[str]:
    return [_folded(title) for title in table.header or ()]


def _named_roles(titles: Sequence[str]) -> dict[int, int]:
    """The columns that the header identifies, by their role: 0 for L, 1 for x, 2 for y, 3 for the error."""
    patterns = (_SIZE, _CONTROL, re.compile("y"), _ERROR)
    matches = [[i for i, title in enumerate(titles) if pattern.fullmatch(title)] for pattern in patterns]
    matches[3] = matches[3] or [i for i, t in enumerate(titles) if t[:1] in "dδ" and t[1:] and t[1:] in titles]
    # X, U and P also name observables: they stand for x only if y is named, or if they come first.
    matches[1] = [i for i in matches[1] if titles[i] not in ("x", "u", "p") or matches[2] or i == 0]
    return {role: found[0] for role, found in enumerate(matches) if len(found) == 1}


def _check_sizes(table: TextTable, column: int) -> None:
    """1.024 among whole sizes is 1024 with a thousands separator."""
    sizes = [row.cells[column] for row in table.rows]
    for row, size in zip(table.rows, sizes, strict=True):
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", size) and any(map(str.isdecimal, sizes)):
            raise InputError(
                f"{table.place(row)}: the size {size!r} is ambiguous. Write it without a thousands "
                "separator or, if it is a fraction, with a fourth decimal"
            )


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name).casefold())
