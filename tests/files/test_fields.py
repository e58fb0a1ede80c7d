import xml.etree.ElementTree as ET

import numpy as np
import pytest

import femda

from support import interpolated, square


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_cubic_field_is_written_whole_on_evenly_spaced_nodes(folder, family):
    state = interpolated(square(2, (family, 3)), lambda x: x[0] ** 3 - x[1] ** 2)
    (index,) = femda.write_fields(folder, state, ["a <b>"])
    assert (folder / ET.parse(index).find(".//DataSet").get("file")).is_file()
    seen = set()
    for piece in map(ET.parse, folder.glob("*.vtu")):
        points = np.array(piece.find(".//Points/DataArray").text.split(), dtype=float).reshape(-1, 3)
        values = np.array(piece.find(".//PointData/DataArray[@Name='a <b>']").text.split(), dtype=float)
        np.testing.assert_allclose(values, points[:, 0] ** 3 - points[:, 1] ** 2, atol=1e-12)
        seen |= set(map(tuple, np.round(6 * points[:, :2], 9)))
    assert seen == {(i, j) for i in range(7) for j in range(7)}
