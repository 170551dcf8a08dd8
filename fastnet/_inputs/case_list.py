"""A list of cases in a CSV file: a header of keys, and a row for each case."""

from pathlib import Path

from fastnet._errors import InputError
from fastnet._inputs import delimited, keys, text
from fastnet._inputs.delimited import Row
from fastnet._model import limits


def read(path: Path) -> list[tuple[str, keys.Spec]]:
    """Each case, with the place that it came from."""
    with text.about(path):
        rows, separator = delimited.read_rows(path, limits.MAX_CASE_FILE_BYTES)
        first = _header_index(rows)
        header, rows = rows[first], rows[first + 1 :]
        delimited.check_width(header, len(header.cells))
        with text.about(f"line {header.line}"):
            names = list(keys.unique((keys.spell(cell), None) for cell in header.cells))
        if not rows:
            raise InputError("no case follows the header. Add a row for each case.")
        comma, cases = delimited.uses_decimal_comma(rows, separator), []
        for row in rows:
            delimited.check_width(row, len(names))
            with text.about(f"line {row.line}"):
                cells = zip(names, row.cells, strict=True)
                spec = {key: keys.typed(key, cell, decimal_comma=comma) for key, cell in cells}
            cases.append((f"{path}, line {row.line}", spec))
    return cases


def _header_index(rows: list[Row]) -> int:
    """Titles may stand above the header. Rows of numbers may not, or cases would be lost."""
    candidates = []
    for index, row in enumerate(rows):
        if all(text.is_number(cell) for cell in row.cells):
            break
        known = sum(map(_is_key, row.cells))
        candidates.append((known == len(row.cells) >= len(rows[-1].cells), known, -index))
        if candidates[-1][0]:
            break
    if not candidates:
        raise InputError(
            f"line {rows[0].line}: the header is missing. Begin with one like gamma,D,c."
        )
    return -max(candidates)[2]


def _is_key(cell: str) -> bool:
    try:
        keys.spell(cell)
    except InputError:
        return False
    return True
