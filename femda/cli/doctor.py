"""`femda doctor`. It runs without DOLFINx too, so it imports the stack only once that is known to work."""

import importlib.util
import json
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator

from ..runtime import stack

Finding = tuple[str, str, str]  # what was checked; ok, note or FAIL; and the detail

_RANKS = "from mpi4py import MPI; import os; os.write(1, b'size=%d ' % MPI.COMM_WORLD.size)"
_OTHER_MPI = (
    "mpirun belongs to another MPI than mpi4py, so each rank runs the whole job alone. "
    "Use the launcher that came with the stack, as by activating its environment."
)


def foreign_launcher(size: int) -> str | None:
    """What to tell, if a launcher started several ranks but this MPI sees one."""
    launched = any(os.environ.get(name, "1") != "1" for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    return _OTHER_MPI if launched and size == 1 else None


def examine(as_json: bool) -> int:
    findings = list(_findings())
    healthy = all(status != "FAIL" for _, status, _ in findings)
    if stack.start() or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        checks = {name: {"status": status, "detail": detail} for name, status, detail in findings}
        lines = "\n".join(f"{status:5}{name:12}{detail}" for name, status, detail in findings)
        print(json.dumps({"ok": healthy, "checks": checks}, indent=2) if as_json else lines)
    return 0 if healthy else 1


def _findings() -> Iterator[Finding]:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    found = shutil.which(compiler)
    missing = f"There is no C compiler '{compiler}', and DOLFINx compiles each form. Install one (gcc), or set CC."
    yield ("compiler", "ok", found) if found else ("compiler", "FAIL", missing)
    if trouble := stack.start():
        yield "stack", "FAIL", trouble
        return
    from mpi4py import MPI
    from petsc4py import PETSc

    yield "stack", "ok", ", ".join(f"{name} {version}" for name, version in stack.versions().items())
    yield (
        "PETSc",
        *(
            ("ok", "real, with MUMPS")
            if PETSc.Sys.hasExternalPackage("mumps")
            else ("FAIL", "It lacks MUMPS. Rebuild it with that.")
        ),
    )
    if found:
        yield "forms", *_compiles()
    yield "mpirun", *_launches(MPI.COMM_WORLD.size)
    for module, use in (
        ("gmsh", "built-in meshes at other resolutions"),
        ("pymust", "simulating the Doppler tables anew"),
    ):
        yield (
            module,
            *(("ok", f"for {use}") if importlib.util.find_spec(module) else ("note", f"absent; only needed for {use}")),
        )


def _compiles() -> tuple[str, str]:
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI

    try:
        with tempfile.TemporaryDirectory() as cache:
            fem.form(1 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2)), jit_options={"cache_dir": cache})
    except Exception as error:
        return "FAIL", f"A form does not compile ({str(error)[:300]}). Are Python's headers (python3-dev) there?"
    return "ok", "a form compiles"


def _launches(size: int) -> tuple[str, str]:
    if mismatch := foreign_launcher(size):
        return "FAIL", mismatch
    if size > 1:
        return "ok", f"{size} ranks see each other"
    if not (launcher := shutil.which("mpirun")):
        return "note", "It is not on PATH, so only one rank can run. Activate the stack's environment."
    try:  # an explicit environment leaves out what MPI has put into this process's own
        words = [launcher, "-n", "2", sys.executable, "-c", _RANKS]
        done = subprocess.run(
            words, capture_output=True, text=True, timeout=30, env=dict(os.environ), stdin=subprocess.DEVNULL
        )
    except (subprocess.TimeoutExpired, OSError) as error:
        return (
            "FAIL",
            f"{launcher} starts no ranks ({type(error).__name__}). On a virtual host, try UCX_TLS=self,sm,tcp.",
        )
    if done.stdout.count("size=2") == 2:
        return "ok", f"{launcher} starts two ranks that see each other"
    if "size=1" in done.stdout:
        return "FAIL", f"{launcher}: {_OTHER_MPI}"
    return "FAIL", f"{launcher} does not start two ranks; it may belong to another MPI: {done.stderr.strip()[:300]}"
