"""Find the numbers in a text table: its separator, decimal mark, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice

import numpy as np
from jaxtyping import Float

from lisanoise_psd._amounts import CHUNK
from lisanoise_psd._errors import InputError
from lisanoise_psd.tdi.layouts import column_names, time_columns, unit_words

_SNIFFED = 2000  # lines from which the form is learnt
_SEPARATORS = (";", "\t", "|", ",", None)  # None is any white space
_FORMS = [(s, comma) for s in _SEPARATORS for comma in (False, True) if (s, comma) != (",", True)]
_COMMENT = re.compile(r"\s*\"?(#|%|!|//)+")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
_MISSING = {"", "na", "n/a", "null", "none", "--", "-", "missing"}
_TYPED = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
)
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}$))")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[ ',.]\d{3})+(?:[.,]\d*)?")


class Parser:
    """Reads the head of a table when it is made, and the rest in `read`."""

    def __init__(
        self, lines: Iterable[str], is_header: Callable[[list[str]], bool] | None = None
    ) -> None:
        """A header names TDI channels, unless `is_header` knows it by other words."""
        self._lines, self._is_header = iter(lines), is_header
        self.unread: dict[int, list[str]] = {}
        self._head = list(islice(self._lines, _SNIFFED))
        # Two numbers make a row only where few lines have more: a title may hold two as well.
        two, three = ([self._merit(form, least) for form in _FORMS] for least in (2, 3))
        self._least, merits = (2, two) if max(two)[0] > 2 * max(three)[0] else (3, three)
        self._separator, self._comma = _FORMS[merits.index(max(merits))]
        if self._separator == "," and any(
            re.search(r'"[-+]?\d+,\d+([eE]|\d{3}")', x) for x in self._head
        ):
            self._comma = True
        rows = {n: self._cells(line) for n, line in enumerate(self._head) if _has_content(line)}
        numeric = {n: cells for n, cells in rows.items() if self._numbers_in(cells) >= self._least}
        if not numeric:
            shown = next((line.strip()[:60] for line in self._head if line.strip()), None)
            raise InputError(
                f"it has no rows of two or more numbers (it starts {shown!r}). Give a column "
                "for each channel."
                if shown
                else "it is empty. Check that it is the right file."
            )
        ((self.width, _),) = Counter(map(len, numeric.values())).most_common(1)
        self._sample = [cells for cells in numeric.values() if len(cells) == self.width]
        # Rows that hold a time and gaps may come before the first whole one.
        self._first = min(n for n, cells in numeric.items() if len(cells) == self.width)
        for n in sorted((n for n in rows if n < self._first), reverse=True):
            readable = sum(self._number(cell) is not None for cell in rows[n])
            # Under the header, a row with one bad cell is to be refused, not taken for a title.
            spoiled = any(self._names_channels(rows[above]) for above in rows if above < n)
            spoiled = spoiled and self._numbers_in(rows[n]) == self.width - 1
            if not (len(rows[n]) == self.width <= readable + spoiled or n in numeric):
                break
            self._first = n
        above = (self._cells(_uncommented(line)) for line in self._head[: self._first])
        headers = [c for c in above if self._names_channels(c) and not any(c[self.width :])]
        named = max((i + 1 for cells in headers for i, cell in enumerate(cells) if cell), default=0)
        # A separator may end each row. An empty column that has a name is kept.
        while self.width > named and not any(cells[self.width - 1] for cells in self._sample):
            self.width -= 1
        self._header_cells: list[str] | None = None
        self.names = self._header()
        # A header that does not fit the rows, as when R leaves its row numbers unnamed.
        self.stray_header = self.names is None and any(
            len(names) >= self._least and all(map(column_names.is_known, names))
            for names in (list(filter(None, cells)) for n, cells in rows.items() if n < self._first)
        )

    def has_dates(self, column: int) -> bool:
        """Whether most of the head's cells are dates."""
        cells = [row[column] for row in self._sample]
        dated = [time_columns.is_date(c) and not _GROUPED.fullmatch(c) for c in cells]
        return 2 * sum(dated) > len(cells)

    def rises_evenly(self, column: int) -> bool:
        """Whether the head's cells are numbers that do."""
        head = np.array([self._number(row[column]) for row in self._sample], float)
        return time_columns.rises_evenly(head)

    def read(
        self, used: Sequence[int], lenient: Collection[int] = ()
    ) -> Float[np.ndarray, "used rows"]:
        """The `used` columns of every row. An empty cell is NaN.

        In the `lenient` columns, a date becomes seconds since 1970, and other text becomes NaN
        and is kept in `unread`.
        """
        parts, number, lines = [], self._first + 1, self._head[self._first :]
        while lines:
            quick = self._quickly(lines, used)
            parts.append(self._carefully(lines, number, used, lenient) if quick is None else quick)
            number += len(lines)
            lines = list(islice(self._lines, CHUNK))
        return np.concatenate([part.T for part in parts], axis=1)

    def digits(self, column: int) -> int:
        """The most significant digits that a cell of the head has."""
        mantissas = (re.split("[eEdD]", cells[column])[0] for cells in self._sample)
        return max(len(re.sub(r"\D", "", mantissa).lstrip("0")) for mantissa in mantissas)

    def rounding(self, column: int, values: Float[np.ndarray, " rows"]) -> float:
        """The worth of the last digit of the largest value, if the column has exponents."""
        largest = np.abs(values).max()
        if not (0 < largest < np.inf and re.search("[eEdD]", self._sample[-1][column])):
            return 0.0
        return float(10 ** (np.floor(np.log10(largest)) + 1 - self.digits(column)))

    def _merit(self, form: tuple[str | None, bool], least: int) -> tuple[int, int]:
        """How many of the head's last lines are rows of numbers in this form, and of how many."""
        self._separator, self._comma = form
        rows = [self._cells(line) for line in self._head[-200:] if _has_content(line)]
        counts = [n for cells in rows if (n := self._numbers_in(cells)) >= least]
        return len(counts), sum(counts) - sum(self._number(c) is None for r in rows for c in r)

    def _cells(self, line: str) -> list[str]:
        line = line.translate(_TYPED).rstrip("\n")
        if self._separator is None:
            return line.replace('"', " ").split()
        cells = line.split(self._separator)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True))
        return [cell.strip().strip("'") for cell in cells]

    def _number(self, cell: str) -> float | None:
        if _is_missing(cell):
            return np.nan
        if "_" in cell or ("." in cell and self._comma):
            return None
        try:
            return float(_FORTRAN.sub("e", cell.replace(",", ".") if self._comma else cell))
        except ValueError:
            return None

    def _numbers_in(self, cells: list[str]) -> int:
        """The cells that are numbers, or 0 if they are not the greater part."""
        count = sum(not _is_missing(c) and self._number(c) is not None for c in cells)
        return count if 2 * count > sum(map(bool, cells)) else 0

    def _names_channels(self, cells: list[str]) -> bool:
        if self._is_header:
            return self._is_header(cells)
        known = sum(map(column_names.is_known, cells))
        return known >= self._least or column_names.count_channels(cells) > 0

    def _header(self) -> list[str] | None:
        """The nearest line above the rows that names them. It may be a comment."""
        fallback, units = None, [""] * self.width
        described = unit_words.astropy_units(self._head[: self._first])
        for line in reversed(self._head[: self._first]):
            text = _uncommented(line)
            spaced = re.sub(r"\s+(?=[(\[])", "", text).replace(",", " ").split()
            for cells in (self._cells(text), spaced):
                names = cells[: self.width]
                if len(names) < self.width or any(cells[self.width :]):
                    continue
                if self._names_channels(names):
                    self._header_cells = self._cells(line)
                    pairs = zip(names, units, strict=True)
                    return [_with_unit(name, described.get(name, unit)) for name, unit in pairs]
                bare = [name.strip("()[] ") for name in names]
                if _are_units(names, bare):  # in a row under the names
                    units = bare
                if (
                    fallback is None
                    and _has_content(line)
                    and cells is not spaced
                    and sum(map(bool, names)) >= self._least
                ):
                    fallback = names
        return fallback

    def _quickly(
        self, lines: list[str], used: Sequence[int]
    ) -> Float[np.ndarray, "rows used"] | None:
        """NumPy's parser, for a chunk in which every line is a whole row."""
        text = "".join(lines).replace("D", "e").replace("d", "e")
        if self._comma:
            if "." in text or self._separator == ",":
                return None
            text = text.replace(",", ".")
        if not text.strip() or "#" in text:
            return None
        try:
            values = np.loadtxt(text.split("\n"), delimiter=self._separator, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return values[:, used] if values.shape[1] == self.width else None

    def _carefully(
        self, lines: list[str], first: int, used: Sequence[int], lenient: Collection[int]
    ) -> Float[np.ndarray, "rows used"]:
        rows = []
        for number, line in enumerate(lines, first):
            if not _has_content(line):
                continue
            cells = self._cells(line)
            if cells == self._header_cells:  # files that were joined repeat it
                continue
            comment = next(
                (i for i, c in enumerate(cells) if i >= self.width and c[:1] == "#"), None
            )
            cells = cells[:comment]
            if len(cells) < self.width or any(cells[self.width :]):
                raise InputError(
                    f"line {number} has {len(cells)} cell(s), and other rows have {self.width}: "
                    f"{line.strip()[:60]!r}. Mend the line, or start it with #."
                )
            cells[self.width - 1] = re.sub(r"\s+#.*", "", cells[self.width - 1])
            values = [self._number(cells[index]) for index in used]
            for place, index in enumerate(used):
                if values[place] is None and index in lenient:
                    values[place] = seconds = time_columns.date_in_seconds(cells[index])
                    if np.isnan(seconds):
                        self.unread.setdefault(index, []).append(cells[index])
            if None in values:
                raise _not_a_number(number, cells[used[values.index(None)]])
            rows.append(values)
        return np.array(rows, float).reshape(-1, len(used))


def _are_units(cells: list[str], bare: list[str]) -> bool:
    """Whether a row holds a unit that is known, or only one word, or only words in brackets."""
    written = [cell for cell in cells if cell]
    lone = len(written) == 1 and written[0].isalpha()
    bracketed = bool(written) and all(cell[0] in "([" for cell in written)
    return any(map(unit_words.is_unit, bare)) or lone or bracketed


def _with_unit(name: str, unit: str) -> str:
    """A time keeps even a unit that is unknown, so that it is not taken to be in seconds."""
    unknown = column_names.is_time(name) and name != "T" and re.fullmatch("[A-Za-z]+", unit)
    if (unit_words.is_unit(unit) or unknown) and not column_names.unit_of(name):
        return f"{name} [{unit}]"
    return name


def _uncommented(line: str) -> str:
    text = _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line
    return re.sub(r"^\s*columns?\s*:", "", text, flags=re.I)


def _has_content(line: str) -> bool:
    comment = _COMMENT.match(line) and not _SPREADSHEET_ERROR.match(line)
    return not comment and bool(line.translate(_TYPED).strip(' \t\r\n,;|"-='))


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def _not_a_number(line: int, cell: str) -> InputError:
    remedy = "Mend it, or write NaN for a missing sample."
    if _GROUPED.fullmatch(cell) or re.fullmatch(r"[-+]?\d*[.,]\d+([eEdD][-+]?\d+)?", cell):
        remedy = "Use one decimal mark throughout, and no thousands separators."
    elif time_columns.is_date(cell):
        remedy = "Give the time in seconds, not as a date; or give --dt, with dates in ISO 8601."
    return InputError(f"line {line} has {cell[:40]!r} where a number belongs. {remedy}")
