"""Voxel images as tables: a row is a voxel, with its centre and its size."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from ..meshes import vtk_xml
from .table import Column, Table, TableOptions


def read_nifti(path: Path, options: TableOptions) -> Table:
    import nibabel

    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image) or len(image.shape) > 5:
        raise FemdaError(f"{path} is not a NIfTI image of scalars or vectors.")
    shape = (*image.shape, 1, 1, 1, 1)[:5]  # x, y, z, time, components
    _require_small(path, np.prod(shape[:4], dtype=float))
    data = image.get_fdata().reshape(shape).transpose(3, 0, 1, 2, 4)
    unit = {"unknown": "", "meter": "m", "micron": "µm"}.get(name := image.header.get_xyzt_units()[0], name)
    indices = np.tile(np.indices(shape[:3]).reshape(3, -1).T, (shape[3], 1))
    times = [
        Column(
            "time",
            np.repeat(
                np.arange(shape[3]) * image.header["pixdim"][4] if image.header["pixdim"][4] else np.arange(shape[3]),
                np.prod(shape[:3]),
            ),
        )
    ]
    arrays = {"value": data.reshape(-1, shape[4])}
    return _voxels(
        path, options, indices, image.affine[:3, :3], image.affine[:3, 3], arrays, unit, times[: shape[3] > 1]
    )


def read_vti(path: Path, options: TableOptions) -> Table:
    file = vtk_xml.File(path, "ImageData")

    def numbers(name: str, default: str) -> np.ndarray:
        return np.array(file.grid.get(name, default).split(), dtype=float)

    steps = numbers("Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3) * numbers("Spacing", "1 1 1")
    (piece,) = file.grid.findall("Piece")
    low, high = np.array(piece.attrib["Extent"].split(), dtype=int).reshape(3, 2).T
    _require_small(path, np.prod(high - low + 1.0))
    by_cell = file.arrays(piece, "CellData")
    counts = np.maximum(high - low, 1) if by_cell else high - low + 1
    indices = np.indices(counts[::-1]).reshape(3, -1).T[:, ::-1] + low + (0.5 * (high > low) if by_cell else 0)
    return _voxels(
        path, options, indices, steps, numbers("Origin", "0 0 0"), by_cell or file.arrays(piece, "PointData")
    )


def read_vtk(path: Path, options: TableOptions) -> Table:
    """The legacy format's STRUCTURED_POINTS."""
    import meshio

    with path.open("rb") as stream:
        header = {words[0]: words[1:] for line in stream.read(2048).upper().splitlines()[2:] if (words := line.split())}
    if header.get(b"DATASET") != [b"STRUCTURED_POINTS"]:
        raise FemdaError(f"{path} is not a voxel image: its dataset is not STRUCTURED_POINTS.")
    _require_small(path, np.prod(np.array(header[b"DIMENSIONS"], dtype=float)))
    spacing = np.array(header.get(b"SPACING") or header[b"ASPECT_RATIO"], dtype=float)
    image = meshio.vtk.read(str(path))
    centres = image.points[image.cells[0].data].mean(axis=1) if image.cell_data else image.points
    arrays = {name: blocks[0] for name, blocks in image.cell_data.items()} or image.point_data
    return _voxels(path, options, centres / spacing, np.diag(spacing), np.zeros(3), arrays)


def _require_small(path: Path, voxels: float) -> None:
    limits.require(voxels, limits.SENSORS, f"The voxels of {path}", "Crop it to the mesh, or thin it.")


def _voxels(
    path: Path,
    options: TableOptions,
    indices: np.ndarray,
    steps: np.ndarray,
    origin: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    unit: str = "",
    others: list[Column] | None = None,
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

    masks = [name for name in arrays if name.casefold() in ("mask", "valid", "vtkvalidpointmask")]
    signals = [name for name in arrays if name not in masks and options.sheet in (None, name)]
    if len(signals) != 1:
        raise FemdaError(f"{path} holds the arrays {listing(arrays) or 'none'}. Choose the readings with --sheet.")
    values = np.reshape(arrays[signals[0]], (len(indices), -1))
    if values.shape[1] > 3:
        raise FemdaError(f"{path} has {values.shape[1]} components in each voxel. Save a scalar or a vector.")
    names = ["value"] if values.shape[1] == 1 else "uvw"
    columns += [Column(name, component) for name, component in zip(names, values.T, strict=False)]
    columns += [Column("mask" if name.casefold() == "mask" else "valid", np.ravel(arrays[name])) for name in masks]
    return Table.of(path, options, columns + (others or []), axes=left @ right)
