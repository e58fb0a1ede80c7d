# shellcheck shell=bash
# Shared by the scripts in this folder.

say() { echo "femda: $*" >&2; }

die() {
    say "$@"
    exit 1
}

# Installs the Debian packages that are missing. Without root or apt it only names them, and fails.
apt_install() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
        say "missing system packages; on Debian: sudo apt-get install ${missing[*]}"
        return 1
    fi
    say "installing ${missing[*]}"
    apt-get -qq update || say "some package lists could not be updated"
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 --no-install-recommends \
        install "${missing[@]}" >/dev/null
}

# Succeeds if the given Python has a stack that femda supports.
has_dolfinx() {
    timeout 120 "$1" - <<'PYTHON'
from mpi4py import MPI  # first: it loads libmpi for the others
import dolfinx, numpy, slepc4py.SLEPc
from petsc4py import PETSc

version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if not (0, 9) <= version <= (0, 11):
    raise SystemExit(f"DOLFINx {dolfinx.__version__} is not between 0.9 and 0.11")
if PETSc.ScalarType is not numpy.float64:
    raise SystemExit("PETSc is not built for real numbers in double precision")
PYTHON
}

# Some virtual hosts offer transports on which UCX fails. Clusters need theirs, so this is only ever a second try.
with_safe_ucx() { UCX_TLS=self,sm,tcp "$@"; }
