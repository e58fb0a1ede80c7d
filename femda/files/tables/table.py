"""A table of named columns, and the options that say how to take a file."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, FemdaWarning, listing
from . import spellings

TIME = (
    "time",
    "timestamp",
    "time stamp",
    "time_stamp",
    "datetime",
    "date_time",
    "date time",
    "date&time",
    "date/time",
    "t",
    "frame",
    "date",
)
COUNTERS = ("record", "index", "scan", "number", "no.")  # with which the names of such columns begin
BLOCK = 400_000  # cells
_OTHERS = ("true", "measured")
_IN_NAME = re.compile(r".+[_ ,]((?i:deg ?[cfk])|°[CF]|[mcµu]m|[kMG]?Pa|m?bar|psi|[mc]?m/s)")
# At the end of a name that the user has mapped. Pint knows too many words for units, such as "rod" and "point".
_AFTER_NAME = re.compile(
    r".+?[_ ,]((?i:deg ?[cfk]|kelvin|celsius|fahrenheit|[nµumck]?m|inch|ft|[hkmg]?pa|m?bar|psi|[mck]?m[/_](?:s|min|h)"
    r"|[mµun]?s|sec|min|hours?|days?|k?hz|rpm|dbm)|°?[CFK]|[dh]|[mk]?[WVN])"
)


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
    zone: str | None = None
    sheet: str | None = None
    convention: str | None = None  # the sign of time in complex readings. A complex model's tables always have one
    pixel: Sequence[float] = ()  # the steps along a row, and from row to row
    origin: Sequence[float] = ()  # of the first pixel's centre
    shift: Sequence[float] = ()
    rotate: Sequence[float] = ()  # degrees: about z; or about x, y and z in turn

    def of_others(self) -> "TableOptions":
        """For a table beside the readings. A column's number means one of the readings."""
        named = {name: given for name, given in self.columns.items() if not given.isdecimal() or name in _OTHERS}
        return replace(self, columns=named)


@dataclass(frozen=True)
class Column:
    label: str
    cells: Any  # strings, or a float array
    unit: str = ""  # from outside the label, as from a row of units
    renamed: str = ""
    short: str = ""  # its name, where the label says more than that and a unit

    @property
    def name(self) -> str:
        return self.renamed or self.short or units.split_unit(self.label)[0]

    def at(self, rows: np.ndarray) -> "Column":
        cells = self.cells
        return replace(self, cells=cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows])


def cells_of(values: np.ndarray) -> Any:
    """Numbers as floats; but as text where those would lose digits, as of nanoseconds."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind == "c":
        return values.astype(complex)
    if values.dtype.kind in "fb" or (values.dtype.kind in "iu" and np.abs(values).max(initial=0) < 2**53):
        return values.astype(float)
    if values.dtype.kind == "M":
        return [re.sub(r"(?<=\d\d)\.0+$|^NaT$", "", stamp) for stamp in values.astype(str).tolist()]
    cells = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in values.tolist())
    return ["" if cell is None else str(cell).strip() for cell in cells]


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
    stated: tuple[str, ...] = ()  # units that the text above the table names, for columns that have none
    marks: dict[int, str] = field(default_factory=dict)  # by line: the times that comments name
    zone: str = ""  # of times that have none
    start: str = ""  # of a waveform: the moment from which its first column counts seconds
    quantity: str = ""  # the field that a column `value` reads, if the file names it
    lines_in_file: Callable[[], int] = int  # quickly counted; 0 if that cannot be
    is_image: bool = False  # placed by `TableOptions.pixel`
    is_spectrum: bool = False  # then readings are complex
    _units: dict[str, str] = field(default_factory=dict)  # of labels, as `find` has understood them

    @classmethod
    def of(cls, path: Path, options: TableOptions, columns: list[Column], lines: Any = None, **facts: Any) -> "Table":
        """With the options' names applied."""
        if options.names and not facts.get("has_header", True):
            unnamed = [i for i, column in enumerate(columns) if column.label.isdigit()]
            if len(options.names) != len(unnamed):
                raise FemdaError(f"--names has {len(options.names)} names, but {path} has {len(unnamed)} columns.")
            for i, name in zip(unnamed, options.names, strict=True):
                columns[i] = replace(columns[i], label=name)
            facts["has_header"] = True
        for wanted, given in options.columns.items():
            spelt = [(c.label, units.split_unit(c.label)[0], c.short) for c in columns]
            hits = [i for i, names in enumerate(spelt) if given in names]
            hits = hits or [i for i, names in enumerate(spelt) if plain(given) in map(plain, names)]
            if not hits and given.isdecimal() and 0 < int(given) <= len(columns):
                hits = [int(given) - 1]
            for i in hits:
                columns = [
                    c if c.renamed or plain(c.name) != plain(wanted) else replace(c, renamed=f"{c.name} (replaced)")
                    for c in columns
                ]
                columns[i], facts["has_header"] = replace(columns[i], renamed=wanted), True
        ignored = set(map(plain, options.ignore))
        kept = [column for column in columns if not {plain(column.label), plain(column.name)} & ignored]
        if not kept or not len(kept[0].cells):
            raise FemdaError(f"{path} holds no rows of data.")
        return cls(
            path, options, kept, np.arange(1, len(kept[0].cells) + 1) if lines is None else np.array(lines), **facts
        )

    @classmethod
    def joined(cls, parts: Sequence["Table"]) -> "Table":
        def whole(index: int) -> Any:
            own = [(part, part.columns[index]) for part in parts]
            if any(isinstance(column.cells, np.ndarray) for _, column in own):
                with suppress(FemdaError):
                    numbers = np.concatenate([part.parsed(column) for part, column in own])
                    if all(isinstance(c.cells, np.ndarray) for _, c in own) or not (np.abs(numbers) > 1e15).any():
                        return numbers
            return [cell for _, column in own for cell in _as_text(column.cells)]

        if len(parts) == 1:
            return replace(parts[0])
        columns = [replace(column, cells=whole(index)) for index, column in enumerate(parts[0].columns)]
        return replace(parts[0], columns=columns, lines=np.concatenate([part.lines for part in parts]))

    def with_columns(self, columns: list[Column], lines: np.ndarray) -> "Table":
        """Laid out otherwise. Options that name columns apply to the new ones too."""
        options = replace(self.options, columns={n: c for n, c in self.options.columns.items() if not c.isdecimal()})
        return replace(self, columns=Table.of(self.path, options, columns).columns, lines=lines)

    def blocks(self) -> Iterator["Table"]:
        step = max(1, BLOCK // len(self.names))
        return (self[start : start + step] for start in range(0, len(self), step))

    def copied(self) -> "Table":
        """A slice holds on to the whole."""
        return replace(self, columns=[c.at(np.arange(len(self))) for c in self.columns], lines=self.lines.copy())

    def has_numbers(self, column: Column) -> bool:
        return isinstance(column.cells, np.ndarray) or any(map(spellings.decimal_marks, column.cells))

    def column(self, label: str) -> Column:
        return self._by_label[label]

    @property
    def has_pixels(self) -> bool:
        """Whether its places are counted in pixels."""
        return any(
            column.name.casefold() == "x" and units.is_pixel(self.unit_of(column.label)) for column in self.columns
        )

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Table":
        return replace(self, columns=[replace(c, cells=c.cells[rows]) for c in self.columns], lines=self.lines[rows])

    @property
    def names(self) -> list[str]:
        return [column.label for column in self.columns]

    def __post_init__(self) -> None:
        self._by_label = {column.label: column for column in self.columns}
        self._roles: dict[str, str] = {}  # of the labels that `find` has given
        self._conversions: dict[str, tuple[str, str]] = {}
        self._in_names: dict[str, str] = {}
        self._index: dict[tuple[int, str], list[str]] = {}
        for column in self.columns:
            whole = column.renamed or column.label
            for key in enumerate((whole, plain(whole), column.name, plain(column.name), _axis_last(column.name))):
                self._index.setdefault(key, []).append(column.label)

    def find(self, *names: str, suffixes: bool = True) -> str | None:
        """The label of the first of these columns that the table has, whatever its letter case, spaces and unit."""
        for name in names:
            for key in enumerate((name, plain(name)) * 2 + (plain(name),)):
                labels = self._index.get(key, [])
                if len(labels := [label for label in labels if self._by_label[label].name == name] or labels) > 1:
                    raise FemdaError(f"{self.path} has more than one column '{name}'. Rename or remove the others.")
                if labels and key[0] < 2 and not self._by_label[labels[0]].renamed:
                    self._units[labels[0]] = ""  # its brackets are part of the name, and a unit only if one suits
                    ending = _IN_NAME.fullmatch(labels[0])
                    self._in_names[labels[0]] = units.split_unit(labels[0])[1] or (ending[1] if ending else "")
                elif labels and self._by_label[labels[0]].renamed and (ending := _AFTER_NAME.fullmatch(labels[0])):
                    self._in_names[labels[0]] = ending[1].replace("_", "/")
                if labels:
                    self._roles.setdefault(labels[0], name)
                    return labels[0]
        for name in names if suffixes and len(self.columns) < 1000 else ():
            pattern = re.compile(rf"{re.escape(name)}[ _/]+(?:in +)?(\S+)", re.IGNORECASE)
            for column in self.columns:
                if (match := pattern.fullmatch(column.renamed or column.label)) and units.is_unit(
                    unit := match[1].replace("_", "/")
                ):
                    self._units[column.label] = unit
                    self._roles.setdefault(column.label, name)
                    return column.label
        return None

    def found(self) -> set[str]:
        """The labels that `find` has given so far."""
        return set(self._roles)

    def text(self, label: str) -> list[str]:
        """Without the apostrophe that keeps a spreadsheet from running it."""
        column = self._by_label[label].cells
        if isinstance(column, np.ndarray):
            return _as_text(column)
        return [re.sub(r"^'(?=\s*[-=+@])", "", cell) for cell in column]

    def numbers(
        self, label: str, unit: str | None = None, difference: bool = False, like: str | None = None
    ) -> np.ndarray:
        """The column in the model's `unit`, with NaN for missing values. A `unit` of None takes it as it is.

        If it states no unit of its own, it has that of the column that it is `like`.
        """
        column = self._by_label[label]
        values = self.parsed(column)
        if self.options.missing:
            codes = [
                spellings.number(code, ".") for code in self.options.missing if "." in spellings.decimal_marks(code)
            ]
            values[np.isin(values, codes)] = np.nan
        is_code = np.isin(values, () if self.options.missing else spellings.SENTINELS)
        is_code |= (np.abs(values) >= spellings.OVERLOAD) & np.isfinite(values) & ("none" not in self.options.missing)
        if len(coded := np.flatnonzero(is_code)):
            raise FemdaError(
                f"{self._place(label, coded[0])}: {values[coded[0]]:g} may be a logger's code for no reading. "
                f"Say so with --missing={float(values[coded[0]])!r}, or take it as a number with --missing=none."
            )
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise FemdaError(f"{self._place(label, infinite[0])} is infinite. Correct it, or use --missing=inf,-inf.")
        if unit is not None and (label == self._by_row or like == self._by_row) and not self.unit_of(label):
            each = np.array(self.units_by_row(self._by_row))
            for source in np.unique(each).tolist():
                values[each == source] = self._converted(label, values[each == source], source, unit, difference)
            return values
        return (
            values if unit is None else self._converted(label, values, self.source(label, unit, like), unit, difference)
        )

    def readings(self, label: str, unit: str) -> np.ndarray:
        if np.iscomplexobj(values := self.numbers(label, unit)) and not self.is_spectrum:
            raise FemdaError(
                f"{self.path}: '{label}' is complex, but the model is real. Train one on a HarmonicSolver."
            )
        if self.is_spectrum and not np.iscomplexobj(values):
            raise FemdaError(
                f"{self.path}: '{label}' is one real column, but the model is complex. Give a real and an imaginary "
                "part, or a magnitude and a phase."
            )
        return values

    @property
    def _by_row(self) -> str:
        """The label of the values, if a column gives each row's unit; else one that no column has."""
        return (self.find("unit", "units", suffixes=False) and self.find("value", "reading")) or "\n"

    def units_by_row(self, label: str) -> list[str]:
        stated = (
            self.find("unit", "units", suffixes=False) if label == self._by_row and not self.unit_of(label) else None
        )
        return self.text(stated) if stated else [self.unit_of(label)] * len(self)

    def source(self, label: str, unit: str, like: str | None = None) -> str:
        """The unit that a column is in, which is wanted in `unit`."""
        if (own := self.unit_of(label)) or self._stated_for(label) is not None:
            return own
        others = filter(None, [self._in_names.get(label), like and self.source(like, unit), *self.stated])
        return next(
            (
                other
                for other in others
                if other == (like and self.unit_of(like)) or (unit and units.is_convertible(other, unit))
            ),
            "",
        )

    def zero_of(self, label: str, unit: str) -> np.ndarray:
        """For each row, what a reading of 0 is in this `unit`. Only scales of temperature have another zero."""
        each = np.array(self.units_by_row(label) if label == self._by_row else [self.source(label, unit)])
        zeros = {
            source: units.convert(np.zeros(1), source, unit, False)[0] if units.is_convertible(source, unit) else 0.0
            for source in set(each.tolist())
        }
        return np.broadcast_to([zeros[source] for source in each.tolist()], len(self))

    def _converted(self, label: str, values: np.ndarray, source: str, unit: str, difference: bool) -> np.ndarray:
        column, self._conversions[label] = self._by_label[label], (source, unit)
        try:
            return units.convert(values, source, unit, difference)
        except FemdaError as error:
            mend = f"Correct it with --unit '{column.name}=UNIT'."
            if not unit:
                mend = "State the model's own, as in --model-unit length=m or FIELD=K, "
                mend += f"or drop it with --unit '{column.name}='."
            raise FemdaError(
                f"{self.path}, column '{label}': "
                f"{error if unit or units.is_pixel(source) else f'it is in {source!r}'}. {mend}"
            ) from None

    def _stated_for(self, label: str) -> str | None:
        """By the option."""
        stated, names = self.options.units, (self._by_label[label].name, label)
        alike = [given for name, given in stated.items() if name in names]
        others = {word for column in self.columns for word in (column.name, column.label)} if stated else set()
        alike += [given for name, given in stated.items() if plain(name) in map(plain, names) and name not in others]
        return next(iter(alike), None)

    def unit_of(self, label: str) -> str:
        column = self._by_label[label]
        inline = "" if column.short else self._units.get(label, units.split_unit(label)[1])
        inline = "" if inline and column.unit and not units.is_unit(inline) else inline
        named = "microstrain" * column.name.casefold().startswith("microstrain")
        return inline or column.unit or named if (stated := self._stated_for(label)) is None else stated

    def warn_of_unused(self, mend: str) -> None:
        """A column that nothing has looked for may be readings, or a time, under a name that femda does not know."""
        others = [
            c
            for c in self.columns
            if c.label not in self._roles and not c.label.casefold().startswith(("record", "index", "std of "))
        ]
        if varying := [c.label for c in others if _varies(c.cells) or (len(self) == 1 and self.axes is None)]:
            message = (
                f"{self.path}: the column(s) {listing(varying)} are not used. {mend} --ignore leaves them out quietly."
            )
            warnings.warn(message, FemdaWarning, 1)

    def flags(self, label: str) -> np.ndarray:
        """Numbers, or true and false."""
        words = [{"true": "1", "false": "0"}.get(cell.casefold(), cell) for cell in self.text(label)]
        return np.nan_to_num(self.parsed(Column(label, words)))

    def parsed(self, column: Column) -> np.ndarray:
        if isinstance(column.cells, np.ndarray):
            return column.cells.astype(complex if np.iscomplexobj(column.cells) else float)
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

    def account(self) -> dict[str, Any]:
        """How each column has been taken."""
        taken = {c.label: self._roles.get(c.label, "left out") for c in self.columns}
        for label, (source, target) in self._conversions.items():
            taken[label] += (
                f", {source} to {target}"
                if source and target and source != target
                else f", in {source or target}" * bool(source or target)
            )
        return {"columns": taken, **({"decimal_mark": self.decimal} if self.decimal == "," else {})}

    def require_mapped(self, others: Sequence["Table"]) -> None:
        """Refuse an option that names no column, as a misspelt one would be lost silently."""
        known = {plain(word) for table in (self, *others) for c in table.columns for word in (c.label, c.name)}
        mapped = {c.renamed for table in (self, *others) for c in table.columns}
        unmapped = [
            theirs for name, theirs in self.options.columns.items() if name not in mapped and name not in _OTHERS
        ]
        for option, absent in (
            ("--column", unmapped),
            ("--unit", [n for n in self.options.units if plain(n) not in known]),
        ):
            if absent:
                raise FemdaError(
                    f"{option} names {listing(absent)}, but the columns of {self.path} are {listing(self.names, 20)}."
                )


def _varies(cells: Any) -> bool:
    return len(np.unique(cells) if isinstance(cells, np.ndarray) else set(cells)) > 1


def _as_text(cells: Any) -> list[str]:
    return list(map(spellings.of_number, cells.tolist())) if isinstance(cells, np.ndarray) else list(cells)


def _axis_last(name: str) -> str:
    """femda's spelling of a name with an axis: "x-displacement" is displacement_x, and "x-coordinate" is x."""
    words = re.split(r"[-_ ]+", plain(name))
    for axis, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
        if axis in ("x", "y", "z") and rest:
            return axis if rest in (["coordinate"], ["coord"]) else f"{'_'.join(rest)}_{axis}"
    return ""


def plain(name: str) -> str:
    return " ".join(name.casefold().split())
