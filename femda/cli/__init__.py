"""The `femda` command."""

import io
import sys
from collections.abc import Sequence

from ..runtime import stack
from . import doctor
from .parser import parser


def main(words: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad input, and 1 otherwise."""
    alone = words is None
    if alone and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal has no β
    words = list(sys.argv[1:] if words is None else words)
    own = stack.split_petsc_options(words)[0]  # PETSc has its own from `import femda`
    if own[:1] == ["doctor"]:
        return doctor.examine(parser(speaks=True).parse_args(own).json)
    if trouble := stack.start():
        parser(speaks=True).parse_args(own)
        print(trouble, file=sys.stderr)
        return 1
    from .execution import execute  # needs the stack

    return execute(own, words, alone)
