"""CSV files as spreadsheets and people write them."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastnet._errors import InputError
from fastnet._inputs import text
from fastnet._model import limits
from fastnet._types import Real

_SAMPLE = 50  # lines, from the end, that decide the separator
_MISSING = re.compile(r"#N/?[AV]\b|#[A-Z/0]+[!?]|(NA|N/A|NULL|null|None)$")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(path: Path, limit: int) -> tuple[list[Row], str]:
    """The rows that hold anything, without empty cells at their ends, and the separator."""
    lines = [
        (number, line)
        for number, line in enumerate(text.read(path, limit).split("\n"), 1)
        if line.strip() and not _is_comment(line.lstrip(' "'))
    ]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.I) if lines else None
    separator = declared[1] if declared else _separator([line for _, line in lines[-_SAMPLE:]])
    rows = []
    for number, line in lines[bool(declared) :]:
        try:
            (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"line {number}: {error}. Check its separators and quotes.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    if not rows:
        raise InputError("the file is empty. Fill it, or name another.")
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(row.line, row.cells[margin:]) for row in rows], separator


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not _MISSING.match(line)


def _separator(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "", line).strip() for line in lines]
    for candidate in ";\t|,":
        if 2 * sum(candidate in line for line in bare) > len(bare) or candidate in "".join(
            bare[-1:]
        ):
            return candidate
    return " " if bare and " " in bare[-1] else ","


def uses_decimal_comma(rows: list[Row], separator: str) -> bool:
    """Whether some cell shows it. A number like 1.000 is refused where it could be a thousand."""

    def marked(mark: str, doubtful: bool) -> tuple[int, str] | None:
        cells = ((row.line, cell) for row in rows for cell in row.cells if mark in cell)
        found = (
            c for c in cells if text.is_number(c[1]) and text.may_be_thousands(c[1]) == doubtful
        )
        return next(found, None)

    comma, point = marked(",", False), marked(".", False)
    if (comma or separator == ";") and not point and (doubt := marked(".", True)):
        raise InputError(f"line {doubt[0]}: {text.ambiguous(doubt[1])}")
    return bool(comma and not point)


def check_width(row: Row, width: int) -> None:
    if len(row.cells) > width:
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells, where {width} are expected. Remove the "
            f"extra ones; with decimal commas, separate the cells by semicolons."
        )
    if "" in (cells := [*row.cells, ""][:width]):
        raise InputError(f"line {row.line}: cell {cells.index('') + 1} is empty. Fill it in.")


def read_grid(path: Path) -> Real:
    """The numbers, in rows as the file has them."""
    rows, separator = read_rows(path, limits.MAX_TEXT_BYTES)
    width = max(Counter(len(row.cells) for row in rows).items(), key=lambda c: c[::-1])[0]
    while rows and _is_title(rows[0], width):
        rows = rows[1:]
    if not rows:
        raise InputError("the file holds no numbers. Give one row of the grid on each line.")
    comma = uses_decimal_comma(rows, separator)
    width = max(Counter(len(row.cells) for row in rows).items(), key=lambda c: c[::-1])[0]
    grid = np.empty((len(rows), width))
    for values, row in zip(grid, rows, strict=True):
        check_width(row, width)
        with text.about(f"line {row.line}"):
            values[:] = [text.number(cell, decimal_comma=comma) for cell in row.cells]
            if not np.isfinite(values).all():
                raise InputError("a cell is NaN or infinite. Make them all finite.")
    _refuse_numbering(rows)
    return grid


def _is_title(row: Row, width: int) -> bool:
    """Words alone, or a short row that begins with one. A row of errors like #N/A is no title."""
    words = [c for c in row.cells if not text.is_number(c)]
    if not words or any(map(_MISSING.match, words)):
        return False
    if not any(character.isalpha() for character in row.cells[0] or words[0]):
        return False
    return len(words) == len(row.cells) or (
        2 * len(row.cells) <= width and not text.is_number(row.cells[0])
    )


def _refuse_numbering(rows: list[Row]) -> None:
    columns = list(zip(*(row.cells[:2] for row in rows), strict=True))
    for name, lines in (("row", [row.cells for row in rows[:2]]), ("column", columns)):
        first = list(lines[0])
        counted = [[str(n + start) for n in range(len(first))] for start in (0, 1)]
        if len(first) > 3 and first in counted and first != list(lines[-1]):
            raise InputError(
                f"line {rows[0].line}: the first {name} counts {', '.join(first[:3])}, ..., so it "
                f"could be labels or data. Remove it, or write its first number as {first[0]}.0."
            )
