"""Numbered lines and tables of numbers, for the LAMMPS readers. Errors say where."""

import itertools
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from jaxmop.errors import InputError

_LONGEST_LINE = 1 << 16


class Lines:
    def __init__(self, path: Path, file: IO[str]) -> None:
        self.path, self.file = path, file
        self.number = 0  # of the last line read
        self.context = ""  # such as ", frame 3"

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{self.context}, line {line or self.number or 1}: {message}")

    def next(self) -> str:
        """The next line with its newline; empty at the end of the file or of a cut-off archive."""
        try:
            line = self.file.readline(_LONGEST_LINE)
        except EOFError:
            return ""
        except (OSError, zlib.error, UnicodeError) as error:
            raise self.error(f"cannot be read: {error}", self.number + 1) from None
        self.number += bool(line)
        if len(line) == _LONGEST_LINE:
            raise self.error("this line is too long; is it a text file?")
        return line

    def take(self, count: int) -> list[str]:
        return list(itertools.islice(iter(self.next, ""), count))

    def numbers(self, text: str, count: int, line: int | None = None) -> list[float]:
        words = text.split()
        if len(words) != count:
            raise self.error(f'expected {count} numbers, got "{text.strip()[:80]}"', line)
        return [self.number_in(word, line) for word in words]

    def number_in(self, word: str, line: int | None = None) -> float:
        try:
            value = float(word) if word.isascii() and "_" not in word else np.nan
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise self.error(f'"{word[:40]}" is not a finite number', line)
        return value

    def table(
        self, rows: Sequence[str], lines: Sequence[int], width: int, used: Sequence[int]
    ) -> np.ndarray:
        """The `used` columns of rows that must each have `width` entries, as float64."""
        try:
            if all(len(row.split()) == width for row in rows):
                table = np.loadtxt(rows, usecols=used, ndmin=2, comments=None)
                if np.isfinite(table).all():
                    return table
        except ValueError:
            pass
        for row, line in zip(rows, lines, strict=True):  # find what is wrong
            words = row.split()
            if len(words) != width:
                raise self.error(
                    f'expected {width} columns, got {len(words)}: "{row.strip()[:80]}"', line
                )
            for column in used:
                self.number_in(words[column], line)
        raise self.error("these rows cannot be read as numbers", lines[0])

    def integers(
        self, column: np.ndarray, lines: Sequence[int], what: str, unique: bool = False
    ) -> np.ndarray:
        wrong = (column != column.round()) | (column < 1) | (column > 2**53)
        if wrong.any():
            at = int(wrong.argmax())
            raise self.error(f"{what} {column[at]:g} is not a positive whole number", lines[at])
        if unique:
            order = np.argsort(column, kind="stable")
            repeats = order[1:][np.diff(column[order]) == 0]
            if repeats.size:
                raise self.error(
                    f"{what} {int(column[repeats[0]])} appears twice", lines[repeats[0]]
                )
        return column.astype(np.int64)
