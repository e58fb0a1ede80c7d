"""TIFF images and stacks, through tifffile. Each plane is a frame."""

import logging
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import FemdaError
from ..extras import library
from .images import of_pixels, require_small
from .table import Column, Table, TableOptions

_UNPACK: dict[int, Any] = {8: zlib.decompressobj, 32946: zlib.decompressobj, 34925: lzma.LZMADecompressor}
_FLOAT_PREDICTOR = 3


def read_tiff(path: Path, options: TableOptions) -> Iterator[Table]:
    import tifffile

    with _strict(path), tifffile.TiffFile(path) as file:
        stacks = [series for series in file.series if not series.keyframe.is_reduced and not series.keyframe.is_mask]
        if not stacks:
            raise FemdaError(f"{path} holds no image.")
        count, imagej = sum(_planes_in(path, series) for series in stacks), file.imagej_metadata or {}
        if count < imagej.get("images", 0):
            raise FemdaError(f"{path} is cut short: it has {count} of its {imagej['images']} images.")
        planes = (
            _calibrated(path, plane, own.keyframe, imagej) for own in stacks for plane in _planes(path, file, own)
        )
        step = 0 if "frame" in options.units else imagej.get("finterval", 0)
        for k, plane in enumerate(planes):
            table, unit = of_pixels(path, options, plane), imagej.get("tunit", "s") if step else ""
            clock = Column("time" if step else "frame", np.full(len(table), k * (step or 1.0)), unit)
            yield replace(table, columns=table.columns + [clock] * (count > 1))


@contextmanager
def _strict(path: Path) -> Iterator[None]:
    """tifffile logs what is wrong with a file, and gives as much as it has found."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid page offset" in record.getMessage():
            raise FemdaError(f"Cannot read {path}: it is damaged, or cut short ({record.getMessage()[:200]}).")
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "tifffile.tifffile")]
    for logger in loggers:
        logger.addFilter(refuse)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(refuse)


def _planes_in(path: Path, series: Any) -> int:
    page, sizes = series.keyframe, dict(zip(series.axes, series.shape, strict=True))
    require_small(path, max(page.imagewidth * page.imagelength, np.prod(page.chunks, dtype=float)))
    if page.photometric.name not in ("MINISBLACK", "MINISWHITE") or page.samplesperpixel > 1:
        raise FemdaError(f"{path} holds colours, not readings. Export the values, as a radiometric TIFF or as CSV.")
    if page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1:
        raise FemdaError(f"{path} holds no planes of real numbers. Export those.")
    if len(others := [axis for axis, size in sizes.items() if axis not in "YX" and size > 1]) > 1:
        raise FemdaError(
            f"{path} is a hyperstack, with the axes {series.axes}. Save one channel of one slice over time."
        )
    return sizes[others[0]] if others else 1


def _planes(path: Path, file: Any, series: Any) -> Iterator[np.ndarray]:
    key = series.keyframe
    if not series.is_truncated:
        yield from (_decoded(path, file, page) for page in series.pages)
        return
    for k in range(series.size // key.size):  # one header, and the planes one after another
        file.filehandle.seek(series.dataoffset + k * key.nbytes)
        yield file.filehandle.read_array(file.byteorder + key.dtype.char, key.size).reshape(key.shape)


def _decoded(path: Path, file: Any, page: Any) -> np.ndarray:
    import tifffile

    key = page.keyframe
    for start, size in zip(page.dataoffsets, page.databytecounts, strict=True):
        if start + size > file.filehandle.size:
            raise FemdaError(f"{path} is cut short: a plane lies beyond its end.")
        if key.compression in _UNPACK:  # tifffile would unpack a strip of any size
            file.filehandle.seek(start)
            most = 2 * key.dtype.itemsize * int(np.prod(key.chunks))
            if len(_UNPACK[key.compression]().decompress(file.filehandle.read(size), most + 1)) > most:
                raise FemdaError(f"{path} is damaged: a strip unpacks to more than its pixels.")
    if key.compression in tifffile.TIFF.DECOMPRESSORS and key.predictor != _FLOAT_PREDICTOR:
        return page.asarray()
    if file.byteorder == "<" and key.dtype.itemsize <= 4 and not key.tags.valueof("Orientation", 1) > 1:
        from PIL import Image  # it has LZW and the like without an extra, but garbles other byte orders

        with Image.open(path, formats=["TIFF"]) as image:
            image.seek(page.index)
            return np.asarray(image).astype(key.dtype)
    library("imagecodecs", "images", path)
    return page.asarray()


def _calibrated(path: Path, plane: np.ndarray, page: Any, imagej: dict[str, Any]) -> np.ndarray:
    """Upright, and with the scale and the code for no reading that ImageJ or GDAL has noted."""
    values, notes = plane.astype(float), str(page.tags.valueof("GDAL_METADATA", ""))
    if (code := page.tags.valueof("GDAL_NODATA")) is not None:
        values[values == (np.float32(code) if plane.dtype.name == "float32" else float(code))] = np.nan
    scale, offset = (
        float(found[1]) if (found := re.search(rf'role="{role}"[^>]*>([^<]+)<', notes)) else usual
        for role, usual in (("scale", 1.0), ("offset", 0.0))
    )
    if "cf" in imagej:
        if imagej["cf"] not in (0, 1, 2, 3):  # polynomials
            raise FemdaError(f"{path} has a calibration that is no polynomial. In ImageJ, convert it to 32 bits.")
        values = np.polyval([imagej.get(f"c{k}", 0) for k in range(imagej["cf"] + 1, -1, -1)], values)
    turn = int(page.tags.valueof("Orientation", 1))
    values = values[:: -1 if turn in (3, 4, 6, 7) else 1, :: -1 if turn in (2, 3, 7, 8) else 1]
    return scale * (values.T if turn > 4 else values) + offset
