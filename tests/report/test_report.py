import json
import os
import re
import xml.etree.ElementTree as ET

import femda

from support import bumps, command, grid, launch, refusal, square, write_table


def test_users_text_stays_text(tmp_path):
    space, names = square(4), ["=1+1", "<b>", "$\\x$", *"abcdef"]
    sensors = femda.sensors.points(space, grid(3), names=names)
    background = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), n=3)
    labels = {"name": "<script>", "fields": {"<i>$\\x$&": "<u>"}, "quantities": sensors[:2]}
    femda.save(femda.Model(background, femda.h1(space, 0.1), sensors, **labels), tmp_path / "model.h5")
    readings = sensors(bumps(space, 1, seed=1)[0])[:, None]
    data = write_table(tmp_path / "data.csv", time=["=2+2"], **dict(zip(names, readings, strict=True)), **{"<s>": [1]})
    command("estimate", tmp_path / "model.h5", data, "-o", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text().partition('<script type="text/javascript">')[0]
    assert not re.search("<(b|i|u|s|script)>", page)
    assert "&lt;b&gt;" in page
    for table in ("frames.csv", "residuals.csv"):
        text = (tmp_path / "out" / table).read_text()
        assert "'=1+1" in text
        assert not re.search(r"(^|,)=", text, re.MULTILINE)
    assert all(ET.parse(piece).find(".//PointData") is not None for piece in (tmp_path / "out").glob("*.vtu"))


def test_a_new_module_replaces_no_file(tmp_path):
    assert "exists already" in refusal("new", command("new", tmp_path / "my-plate")["output"])


def doctor(tmp_path, *before, **environment):
    script = tmp_path / "femda"
    script.write_text("\n".join(["import sys", *before, "from femda.cli import main", "sys.exit(main())"]))
    done = launch(script, "doctor", "--json", env=os.environ | environment)
    failed = {
        name: check["detail"] for name, check in json.loads(done.stdout)["checks"].items() if check["status"] == "FAIL"
    }
    assert done.returncode == bool(failed)
    return failed


def test_doctor_finds_each_fault(tmp_path):
    assert doctor(tmp_path) == {}
    assert "no C compiler" in doctor(tmp_path, CC="no-such-compiler")["compiler"]
    assert "conda install" in doctor(tmp_path, "sys.modules['dolfinx'] = None")["stack"]
    complex_petsc = "import mpi4py.MPI, numpy, petsc4py.PETSc as P, dolfinx; P.ScalarType = numpy.complex128"
    assert "complex128" in doctor(tmp_path, complex_petsc)["stack"]
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')  # like another MPI's, it starts lone processes
    (tmp_path / "mpirun").chmod(0o755)
    assert "another MPI" in doctor(tmp_path, PATH=f"{tmp_path}:{os.environ['PATH']}")["mpirun"]


def test_without_dolfinx_the_import_says_how_to_get_it():
    done = launch("-c", "import sys; sys.modules['dolfinx'] = None; import femda")
    assert "pip install dolfinx-solver-real" in done.stderr


def test_optional_libraries_are_not_loaded_by_the_import():
    lazy = "matplotlib", "meshio", "gmsh", "pint", "openpyxl", "nibabel", "pymust"
    done = launch("-c", f"import sys, femda; print([name for name in {lazy} if name in sys.modules])")
    assert done.stdout.strip() == "[]"
