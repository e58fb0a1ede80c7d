"""Each form of a table gives the clean one's readings, or a message that names the option to settle it."""

import io
import os

import h5py
import nibabel
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import femda
from femda.files import place_columns
from femda.files.tables import Clock, TableOptions, read_table
from femda.files.vocabulary import Component, Vocabulary

from support import DATA, needs_data

SPEED = Component(0, "m/s")
SCALAR = Vocabulary(2, "m", {"u": SPEED}, [SPEED], 1)
VECTOR = Vocabulary(2, "m", {"u": SPEED, "v": Component(1, "m/s")}, [SPEED, Component(1, "m/s")], 2)
CLEAN = "x,y,value\n0.125,0.5,-1.5\n0.25,0.75,\n0.5,0.25,1234.5\n"
EXPECTED = np.array([[0.125, 0.5, -1.5], [0.25, 0.75, np.nan], [0.5, 0.25, 1234.5]])
EXAMPLES = int(os.environ.get("FEMDA_FUZZ", "150"))
seeded = settings(
    max_examples=EXAMPLES, derandomize=True, database=None, deadline=5000, suppress_health_check=list(HealthCheck)
)


def readings(path, words=SCALAR, **options):
    layout, values, *_ = place_columns.placed_readings(read_table(path, TableOptions(**options)), words, None)
    return np.column_stack([layout.positions, values])


def saved(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


FORMS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": "Prüfstand\nx [µm],y,value\n125000,0.5,-1.5\n250000,0.75,\n500000,0.25,1234.5".encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'x,y,value\n"0,125","0,5","-1,5"\n"0,25","0,75",\n"0,5","0,25","1.234,5"\n',
    "spaces": "#  x [cm]  y   value\n 12,5  0,5  -1,5\n 25  0,75  NaN\n 50  0,25  1,2345D+03\n",
    "case and order": " Value , Y , X \n−1.5, 0.5, 0.125\nn/a, 0.75, 0.25\n1234.5, 0.25, 0.5\n",
    "title and comments": "Run 7, by day,\nOperator,Ann,\n\n" + CLEAN.replace("\n0.25", "\n# moved, twice\n,,\n\n0.25"),
    "unit row": "x,y,value\nmm,(cm),[km/h]\n125,50,-5.4\n250,75,#N/A\n500,25,4444.2\n",
    "no units": CLEAN.replace("value\n", "value\n-,-,\n"),
    "unit suffixes": "x_mm,y (m),value / cm_s\n125,0.5,-150\n250,0.75,NA\n500,0.25,123450\n",
    "index": ",x,y,value\n0,0.125,0.5,-1.5\n1,0.25,0.75,null\n2,0.5,0.25,1234.5\n",
    "R's index": '"x" "y" "value"\n"1" 0.125 0.5 -1.5\n"2" 0.25 0.75 NA\n"3" 0.5 0.25 1234.5\n',
    "Excel's hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "mask": "x,y,value,mask\n0.125,0.5,-1.5,0\n0.25,0.75,9,True\n0.5,0.25,1234.5,0\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    np.testing.assert_allclose(readings(saved(tmp_path, FORMS[form])), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message", "options", "last"),
    [
        ("x\ty\tvalue\n1\t2\t1,234\n", "--decimal", {"decimal": ","}, 1.234),
        ("x,y,value\n1,2,-9999\n", "--missing", {"missing": ["-9999"]}, np.nan),
        ("x,y,value\n1,2,3\n1,2,ERR\n", "line 3.*--missing", {"missing": ["ERR"]}, np.nan),
        ("x,y,speed\n1,2,3\n", "--column", {"columns": {"value": "speed"}}, 3),
        ("x,y,value [kg]\n1,2,3\n", "'kg' cannot.*--unit", {"units": {"value": "cm/s"}}, 0.03),
        ("1 2 3\n4 5 6\n", "lacks a position", {"names": ["x", "y", "value"]}, 6),
    ],
)
def test_a_doubtful_table_is_refused_and_an_option_settles_it(tmp_path, text, message, options, last):
    with pytest.raises(femda.FemdaError, match=message):
        readings(saved(tmp_path, text))
    np.testing.assert_allclose(readings(saved(tmp_path, text), **options)[-1, -1], last)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,value\n1,2,3\n4,5\n", "line 3: 2 cells"),
        ("x,y,value\n1,2,3,5\n", "4 cells"),
        ("x,y,x,value\n1,2,3,4", "more than one"),
        ("x,y,value\n", "no rows"),
        ("n,x,y,value\n1,1,2,3\nTotal,1,2,3\n", "sums up"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, text, message):
    with pytest.raises(femda.FemdaError, match=message):
        readings(saved(tmp_path, text))


def test_temperatures_have_an_offset_and_their_deviations_none(tmp_path):
    table = read_table(saved(tmp_path, "value [°F],sigma [Deg C]\n212,0.5\n"), TableOptions())
    assert (table.numbers("value [°F]", "K"), table.numbers("sigma [Deg C]", "K", True)) == pytest.approx((373.15, 0.5))
    with pytest.raises(femda.FemdaError, match="--model-unit"):
        table.numbers("value [°F]", "")


@pytest.mark.parametrize(
    "stamp",
    ["2024-03-25T14:05:00", "2024/03/25 14:05", "25.03.2024 14:05", "3/25/2024 2:05 PM", "25-Mar-2024 14:05:00"],
)
def test_time_stamps(tmp_path, stamp):
    assert Clock(read_table(saved(tmp_path, f"Time;A\n{stamp};1,5\n"), TableOptions())).times() == [
        "2024-03-25T14:05:00"
    ]


def test_a_date_that_could_be_either_way_is_not_guessed(tmp_path):
    path = saved(tmp_path, "date,time,A\n01/02/2024,10:00,1\n")
    with pytest.warns(femda.FemdaWarning, match="--dates"):
        assert Clock(read_table(path, TableOptions())).times() == ["01/02/2024 10:00"]
    assert Clock(read_table(path, TableOptions(dates="dmy"))).times() == ["2024-02-01T10:00:00"]


def test_workbooks_and_arrays(tmp_path):
    columns, book = dict(zip(("x", "y", "value"), EXPECTED.T, strict=True)), openpyxl.Workbook()
    book.active.append(["Read me"])
    for row in [["Run 7"], [], list(columns), *np.where(np.isnan(EXPECTED), None, EXPECTED).tolist()]:
        (book["data"] if "data" in book else book.create_sheet("data")).append(row)
    book.save(tmp_path / "a.xlsx")
    np.savez(tmp_path / "a.npz", **columns)
    np.save(tmp_path / "a.npy", np.rec.fromarrays(EXPECTED.T, names=list(columns)))
    np.save(tmp_path / "plain.npy", EXPECTED)
    scipy.io.savemat(tmp_path / "a.mat", {"run": columns, "rate": 5.0})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.update({name: values[None] for name, values in columns.items()})
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(readings(path, names=list(columns)), EXPECTED, err_msg=path.name)
    np.savez(tmp_path / "grid.npz", x=[0.0, 1, 2], y=[5.0, 7], value=np.add.outer([50, 70], [0, 1, 2]))
    x, y, value = readings(tmp_path / "grid.npz").T
    np.testing.assert_allclose(value, 10 * y + x)


def test_a_pickle_is_not_run(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(femda.FemdaError, match=r"a\.npy"):
        readings(tmp_path / "a.npy")


def test_images_bring_their_geometry(tmp_path):
    values = np.arange(6.0).reshape(3, 2, 1)
    image = nibabel.Nifti1Image(values, np.array([[0, -2, 0, 10], [4, 0, 0, 20], [0, 0, 1, 0], [0, 0, 0, 1.0]]))
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / "a.nii.gz")
    data = '<CellData><DataArray type="Float32" Name="speed">1 0 3 2 5 4</DataArray></CellData>'
    grid = f'<ImageData Origin="0.007 0.018 0" Spacing="0.002 0.004 1"><Piece Extent="0 2 0 3 0 0">{data}</Piece>'
    header = "# vtk DataFile Version 3.0\na\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 2 3 1\nORIGIN 0.008 0.02 0\n"
    saved(tmp_path, f'<VTKFile type="ImageData">{grid}</ImageData></VTKFile>', "a.vti")
    saved(
        tmp_path,
        header + "SPACING 0.002 0.004 1\nPOINT_DATA 6\nSCALARS s float 1\nLOOKUP_TABLE default\n1 0 3 2 5 4\n",
        "a.vtk",
    )
    for path in tmp_path.iterdir():
        x, y, value = readings(path).T
        np.testing.assert_allclose(value, (y - 0.02) / 0.002 + (0.01 - x) / 0.002, atol=1e-9, err_msg=path.name)
        np.testing.assert_allclose(
            place_columns.sensor_layout(read_table(path, TableOptions()), SCALAR).sizes, [[0.002, 0.004]] * 6
        )


@needs_data
@pytest.mark.parametrize(
    ("name", "skipped", "scale", "valid"),
    [
        ("insight_mm.vec", 1, 1e-3, lambda rows: rows[:, 4] > 0),
        ("davis8_decimal_comma.txt", 1, 1e-3, lambda rows: rows[:, 2:].any(axis=1)),
        ("openpiv_header_nan.txt", 1, 1, lambda rows: rows[:, 4] == 0),
    ],
)
def test_piv_exports(name, skipped, scale, valid):
    path = DATA / "formats/piv" / name
    rows = np.loadtxt(io.StringIO(path.read_text().replace(", ", " ").replace(",", ".")), skiprows=skipped)
    found = readings(path, VECTOR)
    np.testing.assert_allclose(found[: len(rows), :2], scale * rows[:, :2])
    np.testing.assert_array_equal(found[:, 2], np.where(valid(rows), rows[:, 2:4].T, np.nan).ravel())
    assert 0 < np.isnan(found[:, 2]).mean() < 0.7


@needs_data
def test_the_loggers_table_and_matlabs_files():
    table = read_table(DATA / "formats/logger/TestLogger_Hourly_1.dat", TableOptions())
    assert Clock(table).times() == [f"2021-06-18T{hour}:00:00" for hour in (21, 22, 23)]
    assert table.numbers(table.find("AirT_C(42)"), "K") == pytest.approx([299.44, 298.29, 296.79])
    assert table.numbers(table.find("battv"), "mV") == pytest.approx([13230, 13310, 13360])
    old, new = (
        read_table(DATA / f"formats/mat/test{name}_7.4_GLNX86.mat", TableOptions()) for name in ("struct", "hdf5")
    )
    assert old.numbers("doublefield") == pytest.approx([np.sqrt(2), np.e, np.pi])
    assert new.numbers("testdouble") == pytest.approx(np.arange(9) * np.pi / 4)


@seeded
@given(
    st.lists(st.tuples(*[st.floats(-900, 900, width=32)] * 3), min_size=1, max_size=6),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), ("  ", ","), (", ", ".")]
    ),
    st.permutations(range(3)),
    st.sampled_from(["", "Trial 3\n", "# a, b; c\n\n", "Site: 12.5 km north, 2 up\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["{!r}", "{:.6e}", "{:.5f}"]),
)
def test_any_dialect_gives_the_numbers_that_were_written(tmp_path, rows, marks, order, title, ending, encoding, form):
    written = [[form.format(row[i]) for i in order] for row in rows]
    lines = [
        [("x", "Y", "Value")[i] for i in order],
        *([cell.replace(".", marks[1]) for cell in row] for row in written),
    ]
    text = (title + "\n".join(map(marks[0].join, lines))).replace("\n", ending)
    try:
        found = readings(saved(tmp_path, text.encode(encoding)))
    except femda.FemdaError as error:
        assert "could part decimals or thousands" in str(error)
    else:
        np.testing.assert_array_equal(found[:, order], np.array(written, dtype=float))


PIECES = [
    "x",
    "y",
    "value",
    "time",
    "[mm]",
    "(",
    "1",
    "0.5",
    "1,5",
    "nan",
    "1e999",
    "25.03.2024",
    "99:99",
    '"',
    "#",
    "%",
    "TOA5",
]
PIECES += [",", ";", "\t", " ", "\n", "\n", "\r", "\x00", "sep=", "#DaVis", "VARIABLES=", "−", "²", "٣", "-", "mask"]


@seeded
@example(b"x,y,value\n" + b"1" * 10**6)
@given(
    st.one_of(
        st.lists(st.sampled_from(PIECES), max_size=40).map(lambda pieces: "".join(pieces).encode()),
        st.builds(
            lambda form, at, cut, extra: form[:at] + extra + form[at + cut :],
            st.sampled_from([form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]),
            st.integers(0, 90),
            st.integers(0, 9),
            st.binary(max_size=4) | st.sampled_from(PIECES).map(str.encode),
        ),
    )
)
@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
def test_any_text_is_read_or_refused_on_purpose(tmp_path, content):
    try:
        Clock(read_table(saved(tmp_path, content), TableOptions())).times()
        assert readings(tmp_path / "table.csv").shape[1] == 3
    except femda.FemdaError as error:
        assert error.__cause__ is None  # not a stray exception in disguise


def test_a_bare_sigma_shares_the_readings_unit_and_sensors_keep_their_origin(tmp_path):
    table = read_table(saved(tmp_path, "x,y,u [mm/s],v [cm/s],sigma\n0,0,1,1,2\n"), TableOptions())
    layout = place_columns.placed_readings(table, VECTOR, None)[0]
    assert layout.sigma == pytest.approx([0.002, 0.02])
    assert layout.names.tolist() == ["line 2, u [mm/s]", "line 2, v [cm/s]"]
