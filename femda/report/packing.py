"""Arrays for the page's script."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def packed(values: ArrayLike, kind: str = "f4") -> dict[str, Any]:
    """As Plotly spells a typed array. It is flat."""
    with np.errstate(over="ignore"):
        return {"dtype": kind, "bdata": base64.b64encode(np.asarray(values, f"<{kind}").tobytes()).decode()}
