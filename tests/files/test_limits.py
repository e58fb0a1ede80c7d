"""Small files that claim, or unpack to, far more than the limits allow. They are refused within a cap on memory."""

import struct
import zlib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tifffile

import femda

from support import launch

FAULTS = Path(__file__).with_name("faults")
# The cap is what the process has once femda is loaded, and a gigabyte.
CAPPED = """
import femda, resource, sys
from femda.cli import execution, main
now = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (now + 2**30,) * 2)
for line in sys.argv[1:]:
    print(main(line.split()), file=sys.stderr, flush=True)
"""


def deflated_zeros(wbits, start=b""):
    """Two gigabytes, without an end."""
    pack = zlib.compressobj(wbits=wbits)
    head = pack.compress(start) + pack.flush(zlib.Z_FULL_FLUSH)
    return head + 128 * (pack.compress(bytes(2**24)) + pack.flush(zlib.Z_FULL_FLUSH))


def tiffs(folder):
    tifffile.imwrite(folder / "strip.tif", iter([deflated_zeros(15)]), shape=(4, 4), dtype="f4", compression="zlib")
    tifffile.imwrite(
        folder / "wide.tif", iter([b"0"]), shape=(20_000,) * 2, dtype="f4", compression="zlib", rowsperstrip=2**15
    )


def netcdfs(folder):
    for name, shape, chunk in (("layer", (1, 10**5, 10**5), (1, 100, 100)), ("chunk", (10**9, 2, 2), (10**8, 2, 2))):
        with netCDF4.Dataset(folder / f"{name}.nc", "w") as file:
            axes = [file.createDimension(axis, size).name for axis, size in zip(("time", "y", "x"), shape, strict=True)]
            file.createVariable("T", "f8", axes, zlib=True, chunksizes=chunk)


def dicoms(folder):
    pydicom = pytest.importorskip("pydicom", "3")
    image = pydicom.dcmread(FAULTS / "plate.dcm")
    image.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    image.save_as(folder / "deflated.dcm")
    content = (folder / "deflated.dcm").read_bytes()
    (folder / "deflated.dcm").write_bytes(
        content[: 144 + struct.unpack_from("<I", content, 140)[0]] + deflated_zeros(-15)
    )
    image.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    image.compress(pydicom.uid.RLELossless)
    image.Rows = image.Columns = 60_000
    image.save_as(folder / "wide.dcm")


def logs(folder):
    pytest.importorskip("pyuff")
    with (folder / "long.uff").open("wb") as stream:
        stream.truncate(2**31)


def decks(folder):
    (folder / "set.inp").write_text(
        (FAULTS / "plate.inp").read_text() + "*Elset, elset=all, generate\n1, 10000000000\n"
    )
    (folder / "set.bdf").write_text(
        (FAULTS / "plate.bdf").read_text().replace("ENDDATA", "SET1,1,1,THRU,9999999999\nENDDATA")
    )
    (folder / "circle.inp").write_text("*Include, input=circle.inp\n")
    (folder / "nodes.frd").write_text(f"    2C{10**11:30}{3:38}\n 9999\n")


@pytest.mark.parametrize("write", [tiffs, netcdfs, dicoms, logs, decks])
def test_a_file_past_the_limits_is_refused_by_name(tmp_path, write):
    write(tmp_path)
    files, model = sorted(tmp_path.iterdir()), tmp_path / "model.h5"
    femda.train(femda.read_snapshots(FAULTS / "plate"), output=model)
    np.save(tmp_path / "T.npy", np.ones((3, 9)))
    command = f"train {tmp_path}/T.npy -o {model} --mesh" if write is decks else f"estimate {model} --pixel 1"
    *messages, rest = launch("-c", CAPPED, *(f"{command} {file}" for file in files)).stderr.split("\n2\n")
    assert not rest
    for file, message in zip(files, messages, strict=True):
        assert file.name in message and "Memory" not in message and "Traceback" not in message
