"""A table of named columns, and the options that say how to take a file."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import FemdaError, FemdaWarning, listing
from .. import units
from . import spellings

TIME = ("time", "timestamp", "time stamp", "time_stamp", "datetime", "date_time", "date time", "t", "frame", "date")


@dataclass(frozen=True)
class TableOptions:
    """Each is the command-line option of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)  # femda's name: the file's, or its place from 1
    units: Mapping[str, str] = field(default_factory=dict)  # by column
    names: Sequence[str] = ()  # for a table without a header
    ignore: Sequence[str] = ()
    missing: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Column:
    label: str
    cells: Any  # strings, or a float array
    unit: str = ""  # from outside the label, as from a row of units
    renamed: str = ""

    @property
    def name(self) -> str:
        return self.renamed or units.split_unit(self.label)[0]


@dataclass
class Table:
    path: Path
    options: TableOptions
    columns: list[Column]
    lines: np.ndarray  # where each row stands in the file
    decimal: str | None = "."  # None if the file does not tell
    has_header: bool = True
    axes: np.ndarray | None = None  # of an image's voxels
    zero_is_masked: bool = False
    _units: dict[str, str] = field(default_factory=dict)  # of labels, as `find` has understood them

    @classmethod
    def of(cls, path: Path, options: TableOptions, columns: list[Column], lines: Any = None, **facts: Any) -> "Table":
        """With the options' names applied."""
        if options.names and not facts.get("has_header", True):
            plain = [i for i, column in enumerate(columns) if column.label.isdigit()]
            if len(options.names) != len(plain):
                raise FemdaError(f"--names has {len(options.names)} names, but {path} has {len(plain)} columns.")
            for i, name in zip(plain, options.names, strict=True):
                columns[i] = replace(columns[i], label=name)
            facts["has_header"] = True
        for wanted, given in options.columns.items():
            hits = [
                i
                for i, c in enumerate(columns)
                if _plain(given) in (_plain(c.label), _plain(units.split_unit(c.label)[0]))
            ]
            hits = hits or [int(given) - 1] * (given.isdecimal() and 0 < int(given) <= len(columns))
            for i in hits:
                columns = [
                    c if c.renamed or _plain(c.name) != _plain(wanted) else replace(c, renamed=f"{c.name} (replaced)")
                    for c in columns
                ]
                columns[i], facts["has_header"] = replace(columns[i], renamed=wanted), True
        ignored = set(map(_plain, options.ignore))
        kept = [column for column in columns if not {_plain(column.label), _plain(column.name)} & ignored]
        if not kept or not len(kept[0].cells):
            raise FemdaError(f"{path} holds no rows of data.")
        return cls(
            path, options, kept, np.arange(1, len(kept[0].cells) + 1) if lines is None else np.array(lines), **facts
        )

    @classmethod
    def joined(cls, parts: Sequence["Table"]) -> "Table":
        def whole(pieces: list[Any]) -> Any:
            return (
                np.concatenate(pieces)
                if isinstance(pieces[0], np.ndarray)
                else [cell for piece in pieces for cell in piece]
            )

        columns = [
            replace(c, cells=whole([part.columns[i].cells for part in parts])) for i, c in enumerate(parts[0].columns)
        ]
        return replace(parts[0], columns=columns, lines=np.concatenate([part.lines for part in parts]))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Table":
        return replace(self, columns=[replace(c, cells=c.cells[rows]) for c in self.columns], lines=self.lines[rows])

    @property
    def names(self) -> list[str]:
        return [column.label for column in self.columns]

    def __post_init__(self) -> None:
        self._by_label = {column.label: column for column in self.columns}
        self._found: set[str] = set()
        self._index: dict[tuple[int, str], list[str]] = {}
        for column in self.columns:
            whole = column.renamed or column.label
            for key in enumerate((whole, _plain(whole), column.name, _plain(column.name), _axis_last(column.name))):
                self._index.setdefault(key, []).append(column.label)

    def find(self, *names: str, suffixes: bool = True) -> str | None:
        """The label of the first of these columns that the table has, whatever its letter case, spaces and unit."""
        for name in names:
            for key in enumerate((name, _plain(name)) * 2 + (_plain(name),)):
                if len(labels := self._index.get(key, [])) > 1:
                    raise FemdaError(f"{self.path} has more than one column '{name}'. Rename or remove the others.")
                if labels and key[0] < 2 and not self._by_label[labels[0]].renamed:
                    self._units[labels[0]] = ""  # its brackets are part of the name
                if labels:
                    self._found.add(labels[0])
                    return labels[0]
        for name in names if suffixes and len(self.columns) < 1000 else ():
            pattern = re.compile(rf"{re.escape(name)}[ _/]+(?:in +)?(\S+)", re.IGNORECASE)
            for column in self.columns:
                if (match := pattern.fullmatch(column.renamed or column.label)) and units.is_unit(
                    unit := match[1].replace("_", "/")
                ):
                    self._units[column.label] = unit
                    self._found.add(column.label)
                    return column.label
        return None

    def found(self) -> set[str]:
        """The labels that `find` has given so far."""
        return set(self._found)

    def text(self, label: str) -> list[str]:
        """Without the apostrophe that keeps a spreadsheet from running it."""
        column = self._by_label[label].cells
        if isinstance(column, np.ndarray):
            return [f"{value:.15g}" for value in column]
        return [re.sub(r"^'(?=\s*[-=+@])", "", cell) for cell in column]

    def numbers(
        self, label: str, unit: str | None = None, difference: bool = False, like: str | None = None
    ) -> np.ndarray:
        """The column in the model's `unit`, with NaN for missing values. A `unit` of None takes it as it is.

        If it states no unit of its own, it has that of the column that it is `like`.
        """
        column = self._by_label[label]
        values = self._parsed(column)
        if self.options.missing:
            codes = [
                spellings.number(code, ".") for code in self.options.missing if "." in spellings.decimal_marks(code)
            ]
            values[np.isin(values, codes)] = np.nan
        elif len(coded := np.flatnonzero(np.isin(values, spellings.SENTINELS))):
            raise FemdaError(
                f"{self._place(label, coded[0])}: {values[coded[0]]:g} may be a logger's code for no reading. "
                f"Say so with --missing={values[coded[0]]:g}, or take it as a number with --missing=none."
            )
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise FemdaError(f"{self._place(label, infinite[0])} is infinite. Correct it, or use --missing=inf,-inf.")
        source = self.unit_of(label) or (self.unit_of(like) if like else "")
        try:
            return values if unit is None else units.convert(values, source, unit, difference)
        except FemdaError as error:
            mend = f"Correct it with --unit '{column.name}=UNIT'."
            if not unit:
                mend = "State the model's own, as in --model-unit length=m or FIELD=K, "
                mend += f"or drop it with --unit '{column.name}='."
            raise FemdaError(
                f"{self.path}, column '{label}': {error if unit else f'it is in {source!r}'}. {mend}"
            ) from None

    def unit_of(self, label: str) -> str:
        column, stated = self._by_label[label], {_plain(name): given for name, given in self.options.units.items()}
        inline = self._units.get(label, units.split_unit(label)[1])
        named = "microstrain" * column.name.casefold().startswith("microstrain")
        own = inline or column.unit or named
        return next((stated[key] for key in map(_plain, (column.name, label)) if key in stated), own)

    def warn_of_unused(self, mend: str) -> None:
        """A column that nothing has looked for may be readings, or a time, under a name that femda does not know."""
        others = [
            c
            for c in self.columns
            if c.label not in self._found and not c.label.casefold().startswith(("record", "index", "std of "))
        ]
        if varying := [c.label for c in others if len(set(c.cells)) > 1 or (len(self) == 1 and self.axes is None)]:
            message = (
                f"{self.path}: the column(s) {listing(varying)} are not used. {mend} --ignore leaves them out quietly."
            )
            warnings.warn(message, FemdaWarning, 1)

    def flags(self, label: str) -> np.ndarray:
        """Numbers, or true and false."""
        words = [{"true": "1", "false": "0"}.get(cell.casefold(), cell) for cell in self.text(label)]
        return np.nan_to_num(self._parsed(Column(label, words)))

    def _parsed(self, column: Column) -> np.ndarray:
        if isinstance(column.cells, np.ndarray):
            return column.cells.astype(float)
        joined = "".join(column.cells)
        only_points = self.decimal == "," and not self.options.decimal and "." in joined and "," not in joined
        if only_points or (self.decimal is None and "," in joined):
            row = next(
                (
                    i
                    for i, cell in enumerate(column.cells)
                    if len(spellings.decimal_marks(cell)) == 2 and {".", ","} & set(cell)
                ),
                None,
            )
            if row is not None:
                raise FemdaError(
                    f"{self._place(column.label, row)}: the mark in '{column.cells[row]}' could part decimals or "
                    "thousands. Say which parts the decimals, with --decimal , or --decimal ."
                )
        if self.decimal != "," and "_" not in joined and joined.isascii():
            try:
                return np.array(column.cells, dtype=float)
            except ValueError:
                pass
        values = np.empty(len(column.cells))
        for row, cell in enumerate(column.cells):
            try:
                values[row] = np.nan if cell in self.options.missing else spellings.number(cell, self.decimal or ".")
            except ValueError:
                mend = f"If it means no reading, use --missing='{cell[:40]}'."
                if spellings.decimal_marks(cell):
                    mend = f"The table's decimal mark was taken to be '{self.decimal or '.'}'; --decimal sets it."
                raise FemdaError(f"{self._place(column.label, row)}: '{cell[:40]}' is not a number. {mend}") from None
        return values

    def _place(self, label: str, row: Any) -> str:
        return f"{self.path}, line {self.lines[row]}, column '{label}'"

    def clock(self, taken: Sequence[str] = ()) -> list[str]:
        """The labels of the columns that tell the time: one, or a date and a time of day."""
        found = [label for name in TIME if (label := self.find(name, suffixes=name == "time")) and label not in taken]
        date = self.find("date", suffixes=False)
        return [date, found[0]] if date in found[1:] else found[:1]  # type: ignore[list-item]

    def seconds_per_unit(self, taken: Sequence[str] = ()) -> float | None:
        """Of the times that are plain numbers. None if the table has no times, or only counts its frames."""
        labels = self.clock(taken)
        if not labels or _plain(self._by_label[labels[-1]].name) == "frame":
            return None
        with suppress(FemdaError):
            return float(units.convert(np.ones(1), self.unit_of(labels[-1]), "s", True)[0])
        return float("nan")

    def times(self, taken: Sequence[str] = ()) -> list[str]:
        """Each row's time: a plain number, an ISO 8601 stamp, or an empty string."""
        labels = self.clock(taken)
        stamps = [" ".join(parts) for parts in zip(*map(self.text, labels), strict=True)] or [""] * len(self)
        order = self.options.dates or spellings.date_order(stamps)
        if order is None:
            message = (
                f"{self.path}: '{stamps[0]}' could be day first or month first, so times stay text. --dates settles it."
            )
            warnings.warn(message, FemdaWarning, 1)

        def plain(stamp: str) -> str:
            if (decimal := self.decimal or ".") in spellings.decimal_marks(stamp):
                return f"{spellings.number(stamp, decimal):.15g}"
            return spellings.iso(stamp, order) if order is not None and spellings.is_stamp(stamp) else stamp

        spelt = {stamp: plain(stamp) for stamp in set(stamps)}
        return [spelt[stamp] for stamp in stamps]

    def require_mapped(self, others: Sequence["Table"]) -> None:
        """Refuse an option that names no column, as a misspelt one would be lost silently."""
        known = {_plain(word) for table in (self, *others) for c in table.columns for word in (c.label, c.name)}
        for option, names in (("--column", self.options.columns), ("--unit", self.options.units)):
            if absent := [name for name in names if _plain(name) not in known]:
                raise FemdaError(
                    f"{option} names {listing(absent)}, but the columns of {self.path} are {listing(self.names, 20)}."
                )


def _axis_last(name: str) -> str:
    """femda's spelling of a name with an axis: "x-displacement" is displacement_x, and "x-coordinate" is x."""
    words = re.split(r"[-_ ]+", _plain(name))
    for axis, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
        if axis in ("x", "y", "z") and rest:
            return axis if rest in (["coordinate"], ["coord"]) else f"{'_'.join(rest)}_{axis}"
    return ""


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())
