"""DICOM images, through pydicom: one file, one with many frames, or a folder of slices and times."""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from ..atomic import reading
from ..extras import library
from .images import of_pixels, require_small, voxels
from .table import Column, Table, TableOptions

_DEFLATED = "1.2.840.10008.1.2.1.99"
_GROUPS = ("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation", "FrameContent")
_GROUPS += ("CardiacSynchronization", "RealWorldValueMapping")  # type: ignore[assignment]


def is_dicom(path: Path) -> bool:
    """Scanners often give their files no ending."""
    with path.open("rb") as stream:
        return path.suffix.lower() in (".dcm", ".dicom", ".ima") or stream.read(132)[128:] == b"DICM"


@dataclass(frozen=True)
class _Slice:
    path: Path
    header: Any
    index: int  # among its file's frames

    def get(self, name: str, usual: Any = None) -> Any:
        """From the frame's own functional groups, from those that all frames share, or from the file's header."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1]
        holders = [*own, *self.header.get("SharedFunctionalGroupsSequence", []), self.header]
        items = [item for holder in holders for group in _GROUPS for item in holder.get(f"{group}Sequence", [])[:1]]
        return next((found for item in (*items, self.header) if (found := item.get(name)) not in (None, "")), usual)

    @property
    def axes(self) -> np.ndarray:
        """Unit vectors along a row, down a column, and across the slice."""
        along, down = np.array(self.get("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float).reshape(2, 3)
        return np.array([along, down, np.cross(along, down)])

    @property
    def origin(self) -> np.ndarray:
        offsets = np.array(self.get("GridFrameOffsetVector", [0] * (self.index + 1)), float).ravel()
        return (
            np.array(self.get("ImagePositionPatient", [0] * 3), float)
            + (offsets[self.index] - offsets[0]) * self.axes[2]
        )

    @property
    def times(self) -> tuple[float | None, str | None]:
        """The seconds into its cycle or its film, and the date of its acquisition."""
        delay = self.get("TriggerTime", self.get("NominalCardiacTriggerDelayTime"))
        if (steps := self.get("FrameTimeVector")) is not None:
            delay = np.array(steps, float).ravel()[: self.index + 1].sum()
        elif self.get("FrameTime") and int(self.get("NumberOfFrames", 1)) > 1:
            delay = self.index * float(self.get("FrameTime"))
        both = self.get("AcquisitionTime") and f"{self.get('AcquisitionDate', '19700101')}{self.get('AcquisitionTime')}"
        date = self.get("FrameAcquisitionDateTime") or self.get("AcquisitionDateTime") or both
        if date:
            zone = "" if set(str(date)) & set("+-") else self.get("TimezoneOffsetFromUTC", "")
            date = library("pydicom.valuerep", "images", self.path).DT(f"{date}{zone}").isoformat()
        return None if delay is None else float(delay) / 1000, date or None


def read_dicom(files: list[Path], options: TableOptions) -> Iterator[Table]:
    """The slices of one time are one frame."""
    slices = _of_one_series([own for path in files for own in _slices(path)], options)
    by_place: dict[bytes, list[_Slice]] = {}
    for own in slices:
        by_place.setdefault(np.round(np.append(own.origin, own.axes), 3).tobytes(), []).append(own)
    if len(set(map(len, by_place.values()))) > 1:
        raise FemdaError(f"The slices of {files[0].parent} have different counts of times. Is a file missing?")
    require_small(files[0], sum(own[0].header.Rows * own[0].header.Columns for own in by_place.values()))
    ordered = [_in_time(own) for own in by_place.values()]
    if not options.pixel and slices[0].get("ImagePositionPatient") is None:
        message = f"{files[0]} does not say where it lies, so its first pixel is put at the origin."
        warnings.warn(f"{message} --shift and --rotate move it.", FemdaWarning, 1)
    for k, (name, time, _) in enumerate(ordered[0]):
        for own in (place[k][2] for place in ordered):
            with reading(own.path):
                table = _table(own, options)
            cells = [time] * len(table) if isinstance(time, str) else np.full(len(table), time)
            clock = [Column(name, cells, "s" * (name == "time" and not isinstance(time, str)))] * (len(ordered[0]) > 1)
            yield table.with_columns(table.columns + clock, table.lines)
    _opened.cache_clear()


def _slices(path: Path) -> list[_Slice]:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of values that break the standard's spelling
        _require_small_unpacked(path)
        header = library("pydicom", "images", path).dcmread(path, stop_before_pixels=True)
        if "Rows" not in header:
            raise FemdaError(f"{path} holds no image: it is cut short, or a report. Remove it.")
        if header.get("PhotometricInterpretation") not in ("MONOCHROME1", "MONOCHROME2"):
            raise FemdaError(f"{path} holds colours, not readings. Export the values, as a monochrome image.")
        require_small(path, header.Rows * header.Columns)
        count = int(header.get("NumberOfFrames") or 1)
        limits.require(count, limits.SENSORS, f"The frames of {path}", "Is it damaged?")
        return [_Slice(path, header, index) for index in range(count)]


def _require_small_unpacked(path: Path) -> None:
    """pydicom inflates a deflated file at once, whatever its size."""
    meta = library("pydicom.filereader", "images", path).read_file_meta_info(path)
    if meta.get("TransferSyntaxUID") != _DEFLATED:
        return
    with path.open("rb") as stream:
        stream.seek(144 + meta.FileMetaInformationGroupLength)
        unpack, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while chunk := stream.read(2**14):
            size += len(unpack.decompress(chunk))
            limits.require(size, 4 * limits.CELLS_AT_ONCE, f"The bytes of {path}, unpacked", "Save it unpacked.")


def _of_one_series(slices: list[_Slice], options: TableOptions) -> list[_Slice]:
    """A scanner puts magnitude and phase, or several echoes, into one series."""
    series: dict[tuple[str, ...], list[_Slice]] = {}
    for own in slices:
        kind = "/".join(list(own.get("ImageType", []))[2:4])
        series.setdefault((str(own.get("SeriesInstanceUID")), kind, str(own.get("EchoNumbers"))), []).append(own)
    named = {str(number): own for number, own in enumerate(series.values(), 1)}
    titles = {n: f"{own[0].get('SeriesDescription', '')}".strip() for n, own in named.items()}
    if len(chosen := [n for n in named if options.sheet in (None, n, titles[n])]) != 1:
        each = (
            f"{n} ({' '.join(filter(None, [titles[n], key[1], named[n][0].path.name]))})"
            for n, key in zip(named, series, strict=True)
        )
        raise FemdaError(f"{slices[0].path.parent} holds the DICOM series {listing(each)}. Choose one with --sheet.")
    return named[chosen[0]]


def _in_time(slices: list[_Slice]) -> list[tuple[str, float | str, _Slice]]:
    """One place's slices in their order, each with its column's name and its time."""
    for times in zip(*(own.times for own in slices), strict=True):
        if None not in times and len(set(times)) == len(slices):
            return [("time", time, own) for time, own in sorted(zip(times, slices, strict=True), key=lambda p: p[0])]
    counted = sorted(slices, key=lambda own: (int(own.get("InstanceNumber", 0)), own.index))
    return [("frame", float(k), own) for k, own in enumerate(counted)]


@lru_cache(1)
def _opened(path: Path, is_deflated: bool) -> Any:
    """What pydicom takes single frames from."""
    return library("pydicom", "images", path).dcmread(path) if is_deflated else path


def _stored(own: _Slice) -> np.ndarray:
    pixels, syntax = library("pydicom.pixels", "images", own.path), own.header.file_meta.TransferSyntaxUID
    if not (decoder := pixels.get_decoder(syntax)).is_available:
        raise FemdaError(
            f"{own.path} is packed as {syntax.name}. Save it unpacked, or install one of pydicom's decoders: "
            f"{listing(decoder.missing_dependencies)}."
        )
    return pixels.pixel_array(_opened(own.path, syntax == _DEFLATED), index=own.index, raw=True)


def _table(own: _Slice, options: TableOptions) -> Table:
    stored = _stored(own).reshape(own.header.Rows, own.header.Columns)
    unit = ""
    if own.get("RealWorldValueSlope") is not None:
        values = stored * float(own.get("RealWorldValueSlope")) + float(own.get("RealWorldValueIntercept", 0))
        unit = next((str(code.CodeValue) for code in own.get("MeasurementUnitsCodeSequence", [])), "")
    elif "ModalityLUTSequence" in own.header:
        values = library("pydicom.pixels", "images", own.path).apply_modality_lut(stored, own.header).astype(float)
    else:
        slope = float(own.get("RescaleSlope", 1)) * float(own.get("DoseGridScaling", 1))
        values = stored * slope + float(own.get("RescaleIntercept", 0))
    if isinstance(padding := own.get("PixelPaddingValue"), int):
        low, high = sorted([padding, own.get("PixelPaddingRangeLimit", padding)])
        values[(low <= stored) & (stored <= high)] = np.nan
    if options.pixel or (spacing := own.get("PixelSpacing")) is None:
        return of_pixels(own.path, options, values)
    between_rows, between_columns = map(float, spacing)
    sizes = [between_columns, between_rows, float(own.get("SliceThickness") or between_rows)]
    indices = np.indices((1, *stored.shape)).reshape(3, -1).T[:, ::-1]
    arrays = {"value": values.ravel()}
    return voxels(own.path, options, indices, own.axes.T * sizes, own.origin, arrays, "mm", unit_of_values=unit)
