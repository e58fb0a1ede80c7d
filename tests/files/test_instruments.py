"""Made-up files in instruments' formats, whose conventions change values or times."""

import shutil

import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image
from planes import FAULTS, IMAGE, PLACES, SENSORS, SWING, peaks, read, trained

import femda
from femda.files.tables import TableOptions, read_table

PLANE = 20 + 2.1 * (0.125 + 0.25 * np.arange(4)) + 2.9 * (0.875 - 0.25 * np.arange(4))[:, None]

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.fixture(scope="module")
def plate():
    return trained("plate")


# --- NetCDF


def netcdf(path, form="NETCDF4", **variables):
    """Each is its axis, its stored values and its attributes."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (axis, values, attributes) in variables.items():
            _ = axis in file.dimensions or file.createDimension(axis, len(values))
            own = file.createVariable(name, values.dtype, (axis,), fill_value=attributes.pop("_FillValue", None))
            own.set_auto_maskandscale(False)
            own[:] = values
            own.setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("unit", "number"),
    [
        ("days since 1-1-1 00:00:0.0", 739_677),  # the Julian calendar's, two days before the Gregorian's
        ("seconds since 2026-02-28 18:00:00 -6:00", 0),
        ("minutes since 2026-03-01T00:00:00+01:00", 60),
        ("nanoseconds since 1970-01-01", 1_772_323_200 * 10**9),
        ("Hours since 2026-2-28 UTC", 24),
    ],
)
def test_netcdf_times(plate, tmp_path, unit, number):
    path = netcdf(tmp_path / "a.nc", obs=("n", np.array([number]), {"units": unit}), T1=("n", np.array([21.0]), {}))
    assert read(path, plate, **SENSORS).times == ["2026-03-01T00:00:00"]


def test_netcdf_channels_on_two_axes_with_limits_on_packed_values(plate, tmp_path):
    packing = {"scale_factor": 0.5, "valid_min": np.int8(0), "valid_max": np.int8(100), "_FillValue": np.int8(9)}
    path = netcdf(
        tmp_path / "a.nc",
        fast=("fast", np.arange(4), {"units": "minutes since 2026-03-01"}),
        slow=("slow", np.array([0, 120]), {"units": "seconds since 2026-03-01 00:01"}),
        T1=("fast", np.array([40, -3, 101, 9], np.int8), packing),
        T2=("slow", np.array([7.0, 8.0]), {}),
    )
    np.testing.assert_array_equal(read(path, plate, **SENSORS).values.T, [[20, *[np.nan] * 3], [np.nan, 7, np.nan, 8]])


def test_netcdf_frames_with_a_scalar_time_and_limits_in_another_type(plate, tmp_path):
    x, y, value = PLACES.T
    for name, hour in (("b", 0), ("a", 1)):
        if hour:
            own = np.append(value[:4], -999.9).astype("f4"), {"missing_value": -999.9}
        else:
            own = np.int16([*(100 * value[:4]).round(), 9999]), {"scale_factor": 0.01, "valid_range": [0.0, 50.0]}
        path = netcdf(tmp_path / f"{name}.nc", x=("n", x, {}), y=("n", y, {}), T=("n", *own))
        with netCDF4.Dataset(path, "a") as file:
            file.createVariable("valid_time", "i4").units = "hours since 2026-03-01"
            file["valid_time"][...] = hour
    table = read(tmp_path, plate)
    assert table.times == ["2026-03-01T00:00:00", "2026-03-01T01:00:00"]
    np.testing.assert_allclose(table.values, [value[:4]] * 2, 1e-6)


# --- Images


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (">f8", {"byteorder": ">", "compression": "zlib", "tile": (16, 16)}),
        ("<f2", {"bigtiff": True}),
        (">f4", {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ("<f4", {"imagej": True, "metadata": {"axes": "TYX", "finterval": 40, "tunit": "ms"}}),
    ],
)
def test_tiff_stacks(plate, tmp_path, kind, options):
    _ = "predictor" in options and pytest.importorskip("imagecodecs")
    stack = np.array([PLANE, PLANE + 1]).astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **options)
    table = read(tmp_path / "a.tif", plate, **IMAGE)
    np.testing.assert_allclose(table.values, stack.reshape(2, -1))
    assert "imagej" not in options or table.seconds.tolist() == [0, 0.04]


def test_a_tiffs_orientation_scale_and_gaps(plate, tmp_path):
    stored = np.round(1000 * (PLANE - 20)).astype(np.int16)
    stored[0, 1], notes = -1, '<Item name="SCALE" role="scale">0.001</Item><Item name="OFFSET" role="offset">20</Item>'
    tags = [(274, "H", 1, 6), (42112, "s", 0, notes), (42113, "s", 0, "-1")]
    tifffile.imwrite(tmp_path / "a.tif", np.rot90(stored), extratags=tags)
    table = read(tmp_path / "a.tif", plate, **IMAGE)
    assert len(table.sensors) == 15 and peaks(table) == pytest.approx([25], abs=2e-3)


def test_an_lzw_tiff_needs_no_extra(plate, tmp_path, monkeypatch):
    first, second = (Image.fromarray((PLANE + k).astype(np.float32)) for k in (0, 1))
    first.save(tmp_path / "a.tif", compression="tiff_lzw", save_all=True, append_images=[second])
    monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {})
    np.testing.assert_allclose(
        read(tmp_path / "a.tif", plate, **IMAGE).values, [PLANE.ravel(), PLANE.ravel() + 1], 1e-6
    )


def test_a_dicom_images_voxels(plate):
    places = read("plate.dcm", plate).sensors.positions
    np.testing.assert_allclose(places[[0, 1, 5, 19]], [(0.1, 0.125), (0.3, 0.125), (0.1, 0.375), (0.9, 0.875)])


def test_a_folder_of_dicom_slices_and_times(tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")
    for name, (z, delay, series) in enumerate([(5, 80, 1), (0, 0, 1), (0, 80, 1), (5, 0, 1), (0, 0, 2)]):
        image = pydicom.dcmread(FAULTS / "plate.dcm")
        image.ImageOrientationPatient, image.ImagePositionPatient = [0, 1, 0, -1, 0, 0], [900, 100, z]
        image.TriggerTime, image.RescaleIntercept, image.SeriesInstanceUID = delay, z + delay, f"1.2.{series}"
        image.SeriesDescription = ["", "phase", "magnitude"][series]
        image.compress(pydicom.uid.RLELossless)
        image.save_as(tmp_path / f"IM{name}")
    with pytest.raises(femda.FemdaError, match=r"phase.*magnitude.*--sheet"):
        read_table(tmp_path, TableOptions())
    table = read_table(tmp_path, TableOptions(sheet="phase"))
    x, y, z, time, value = (table.numbers(name).reshape(4, 20) for name in ("x", "y", "z", "time", "value"))
    assert time[:, 0].tolist() == [0, 0, 0.08, 0.08] and (x[0, 5], y[0, 1]) == (650, 300)
    np.testing.assert_allclose(value - z - 1000 * time, np.tile(0.001 * image.pixel_array.ravel(), (4, 1)), atol=1e-9)


def test_an_enhanced_dicom_file_has_a_scale_for_each_frame(plate, tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")

    def group(**values):
        own = pydicom.Dataset()
        own.update(values)
        return [own]

    image = pydicom.dcmread(FAULTS / "plate.dcm")
    image.NumberOfFrames, image.PixelData = 2, 2 * image.PixelData
    image.SharedFunctionalGroupsSequence = group(PixelMeasuresSequence=group(PixelSpacing=image.PixelSpacing))
    del image.PixelSpacing, image.RescaleSlope
    image.PerFrameFunctionalGroupsSequence = [
        group(
            PixelValueTransformationSequence=group(RescaleSlope=0.001 * k),
            FrameContentSequence=group(FrameAcquisitionDateTime=f"2026030110000{k}+0100"),
        )[0]
        for k in (2, 1)
    ]
    image.save_as(tmp_path / "a.dcm")
    table = read(tmp_path / "a.dcm", plate)
    assert peaks(table) == pytest.approx([25, 30], abs=5e-3) and table.times[0] == "2026-03-01T10:00:01+01:00"


# --- Other logs


def test_probes_of_a_vector_over_a_restart(tmp_path):
    head = "# Probe 0 (0.2 0.3 0.05)\n# Probe 1 (7 7 0.05)  # Not Found\n# Probe 2 (0.6 0.7 0.05)\n# Time 0 1 2\n"
    for start, times in {0: (0, 5, 10), 10: (10, 15)}.items():
        (tmp_path / str(start)).mkdir()
        rows = (f"{t} ({t} {start} 1e-20) (-1e+300 -1e+300 -1e+300) (1 2 0)\n" for t in times)
        (tmp_path / f"{start}/U").write_text(head + "".join(rows))
        shutil.copy(FAULTS / "probes/0/T", tmp_path / str(start))
    flow = trained("flow", "m/s")
    with pytest.raises(femda.FemdaError, match=r"T, U.*--sheet"):
        read(tmp_path, flow)
    for table in (read(tmp_path, flow, sheet="U"), read(tmp_path / "0/U", flow)):
        assert table.values.tolist() == [[t, 1, 10 * (t > 5), 2] for t in (0, 5, 10, 15)]


def test_a_binary_uff_with_uneven_times_and_a_system_of_units(tmp_path):
    pyuff = pytest.importorskip("pyuff")
    first, second = pyuff.UFF(str(FAULTS / "log.uff")).read_sets()[:2]
    alike = {"id1": "Time Response", "rsp_ent_name": "NONE", "ordinate_axis_units_lab": "NONE", "rsp_dir": -3}
    alike |= {"ordinate_spec_data_type": 8}
    second |= {"x": np.array([0, 300.0, 1200]), "abscissa_spacing": 0}
    system = {"type": 164, "units_code": 5, "length": 1000.0, "force": 1000.0, "temp": 1.0, "temp_offset": 273.15}
    pyuff.UFF(str(tmp_path / "a.unv")).write_sets([system, first | alike | {"binary": 1}, second | alike], "overwrite")
    table = read_table(tmp_path / "a.unv", TableOptions())
    assert table.names == ["time", "1-Z", "2-Z"] and table.numbers("time").tolist() == [0, 300, 600, 1200]
    np.testing.assert_allclose(table.numbers("1-Z", "mm"), np.insert(first["data"], 1, np.nan), rtol=1e-6)


def test_a_uff_whose_marks_are_padded(plate, tmp_path):
    (tmp_path / "a.uff").write_text((FAULTS / "log.uff").read_text().replace("    -1\n", "    -1  \n", 3))
    assert peaks(read(tmp_path / "a.uff", plate, **SENSORS)) == pytest.approx(SWING[:3], abs=0.006)


def test_an_old_workbook(plate, tmp_path):
    book = pytest.importorskip("python_calamine") and pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("readings")
    for (row, column), cell in np.ndenumerate(np.array([["x", "y", "value"], *PLACES.tolist()], object)):
        sheet.write(row, column, cell)
    book.save(tmp_path / "a.xls")
    assert peaks(read(tmp_path / "a.xls", plate)) == pytest.approx([25])
