"""Voxel images as tables: a row is a voxel, with its centre and its size."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from ..meshes import vtk_xml
from ..meshes.sources import read_legacy
from .table import Column, Table, TableOptions

_MASKS = ("mask", "valid", "vtkvalidpointmask")
_NIFTI_UNITS = {"unknown": "", "meter": "m", "micron": "µm", "sec": "s", "msec": "ms", "usec": "µs"}


def read_nifti(path: Path, options: TableOptions) -> Iterator[Table]:
    """One time after another."""
    import nibabel

    image = nibabel.load(path, keep_file_open=True)
    if not isinstance(image, nibabel.Nifti1Image) or len(image.shape) > 5 or image.get_data_dtype().kind not in "fiu":
        raise FemdaError(f"{path} is not a NIfTI image of real scalars or vectors.")
    shape, header, affine = (*image.shape, 1, 1, 1, 1)[:5], image.header, image.affine  # x, y, z, time, components
    require_small(path, np.prod(shape[:3], dtype=float))
    if not header["sform_code"] and not header["qform_code"]:
        affine = np.diag([*np.where(header["pixdim"][1:4] > 0, header["pixdim"][1:4], 1), 1])
        message = (
            f"{path} does not say where it lies, so its first voxel is put at the origin. --shift and --rotate move it."
        )
        warnings.warn(message, FemdaWarning, 1)
    length, time = (_NIFTI_UNITS.get(name, name) for name in header.get_xyzt_units())
    indices, step = np.indices(shape[:3]).reshape(3, -1).T, float(f"{header['pixdim'][4]:.7g}")
    for k in range(shape[3]):
        data = np.asarray(image.dataobj[:, :, :, k] if len(image.shape) > 3 else image.dataobj, dtype=float)
        clock = Column("time", np.full(len(indices), float(header["toffset"]) + k * (step or 1.0)), time)
        arrays = {"value": data.reshape(-1, shape[4])}
        yield voxels(path, options, indices, affine[:3, :3], affine[:3, 3], arrays, length, [clock] * (shape[3] > 1))


def pixel_steps(options: TableOptions) -> tuple[np.ndarray, np.ndarray]:
    """Along x and y, and the first pixel's place. With one number for the steps, rows run down, as in a picture."""
    steps = np.array([options.pixel[0], -options.pixel[0]] if len(options.pixel) == 1 else options.pixel, dtype=float)
    origin = np.array([*options.origin, 0, 0][: max(len(options.origin), 2)], dtype=float)
    if (
        len(steps) != 2
        or not steps.all()
        or len(options.origin) not in (0, 2, 3)
        or not np.isfinite([*steps, *origin]).all()
    ):
        raise FemdaError("--pixel is one size, or the steps DX,DY, and not zero. --origin is X,Y or X,Y,Z.")
    return steps, origin


def of_pixels(path: Path, options: TableOptions, grid: np.ndarray) -> Table:
    if not options.pixel:
        raise FemdaError(
            f"{path} is an image. Give its pixels' size with --pixel, and the first one's place with --origin."
        )
    (steps, origin), (rows, columns) = pixel_steps(options), np.indices(grid.shape).reshape(2, -1)
    places = dict(zip("xyz", [origin[0] + steps[0] * columns, origin[1] + steps[1] * rows, *origin[2:]], strict=False))
    numbers = places | {"value": grid.ravel()}
    if len(origin) == 2:  # on a body's surface, a pixel is a point
        numbers |= {"size_x": abs(steps[0]), "size_y": abs(steps[1])}
    own = [Column(name, np.broadcast_to(values, grid.size).astype(float)) for name, values in numbers.items()]
    return Table.of(path, options, own, is_image=True)


def read_vti(path: Path, options: TableOptions) -> Table:
    file = vtk_xml.File(path, "ImageData")

    def numbers(name: str, default: str) -> np.ndarray:
        return np.array(file.grid.get(name, default).split(), dtype=float)

    steps = numbers("Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3) * numbers("Spacing", "1 1 1")
    if len(pieces := file.grid.findall("Piece")) != 1:
        raise FemdaError(f"{path} has {len(pieces)} pieces. Save the image as one.")
    low, high = np.array(pieces[0].attrib["Extent"].split(), dtype=int).reshape(3, 2).T
    require_small(path, np.prod(high - low + 1.0))
    by_cell, arrays = _chosen(path, options, *(file.arrays(pieces[0], part) for part in ("PointData", "CellData")))
    counts = np.maximum(high - low, 1) if by_cell else high - low + 1
    indices = np.indices(counts[::-1]).reshape(3, -1).T[:, ::-1] + low + (0.5 * (high > low) if by_cell else 0)
    return voxels(path, options, indices, steps, numbers("Origin", "0 0 0"), arrays)


def read_vtk(path: Path, options: TableOptions) -> Table:
    """The legacy format's STRUCTURED_POINTS."""
    with path.open("rb") as stream:
        header = {words[0]: words[1:] for line in stream.read(2048).upper().splitlines()[2:] if (words := line.split())}
    if header.get(b"DATASET") != [b"STRUCTURED_POINTS"]:
        raise FemdaError(f"{path} is not a voxel image: its dataset is not STRUCTURED_POINTS.")
    counts, origin = (np.array(header.get(word, [0] * 3), dtype=float) for word in (b"DIMENSIONS", b"ORIGIN"))
    require_small(path, np.prod(counts))
    spacing, image = np.array(header.get(b"SPACING") or header[b"ASPECT_RATIO"], dtype=float), read_legacy(path)
    by_cell, arrays = _chosen(path, options, image.point_data, {name: own[0] for name, own in image.cell_data.items()})
    indices = np.indices(np.maximum(counts - by_cell, 1).astype(int)[::-1]).reshape(3, -1).T[:, ::-1]
    return voxels(path, options, indices + 0.5 * by_cell * (counts > 1), np.diag(spacing), origin, arrays)


def _chosen(
    path: Path, options: TableOptions, at_points: Mapping[str, np.ndarray], in_cells: Mapping[str, np.ndarray]
) -> tuple[bool, dict[str, np.ndarray]]:
    """Whether the readings are given by cell; and they and their masks."""
    signals = [
        (by_cell, name)
        for by_cell, arrays in enumerate((at_points, in_cells))
        for name in arrays
        if name.casefold() not in _MASKS and not name.startswith("vtk")
    ]
    if len({name for _, name in signals if options.sheet in (None, name)}) != 1:
        names = dict.fromkeys(name for _, name in signals)
        raise FemdaError(f"{path} holds the arrays {listing(names) or 'none'}. Choose the readings with --sheet.")
    by_cell, name = max(signal for signal in signals if options.sheet in (None, signal[1]))
    arrays = in_cells if by_cell else at_points
    return bool(by_cell), {own: values for own, values in arrays.items() if own == name or own.casefold() in _MASKS}


def require_small(path: Path, voxels: float) -> None:
    limits.require(voxels, limits.SENSORS, f"The voxels of {path}", "Crop it to the mesh, or thin it.")


def voxels(
    path: Path,
    options: TableOptions,
    indices: np.ndarray,
    steps: np.ndarray,
    origin: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    unit: str = "",
    others: list[Column] | None = None,
    unit_of_values: str = "",
) -> Table:
    """The columns of `steps` lead from a voxel to its neighbours."""
    sizes = np.linalg.norm(steps, axis=0)
    axes = (steps / sizes).T
    if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-4):
        raise FemdaError(f"The voxels of {path} are sheared, or have no size. Resample it on a grid with right angles.")
    nearest = np.abs(axes).argmax(axis=0)
    order = nearest if len(set(nearest)) == 3 else np.arange(3)
    left, _, right = np.linalg.svd(axes[order])  # headers hold them in single precision
    columns = [Column(axis, values, unit) for axis, values in zip("xyz", (origin + indices @ steps.T).T, strict=True)]
    columns += [
        Column(f"size_{axis}", np.full(len(indices), size), unit)
        for axis, size in zip("xyz", sizes[order], strict=True)
    ]

    masks = [name for name in arrays if name.casefold() in _MASKS]
    values = np.reshape(next(arrays[name] for name in arrays if name not in masks), (len(indices), -1))
    if values.shape[1] > 3:
        raise FemdaError(f"{path} has {values.shape[1]} components in each voxel. Save a scalar or a vector.")
    names = ["value"] if values.shape[1] == 1 else "uvw"
    columns += [Column(name, component, unit_of_values) for name, component in zip(names, values.T, strict=False)]
    columns += [Column("mask" if name.casefold() == "mask" else "valid", np.ravel(arrays[name])) for name in masks]
    return Table.of(path, options, columns + (others or []), axes=left @ right)
