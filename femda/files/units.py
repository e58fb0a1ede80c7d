"""Units in headers."""

import re


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit of "x [mm]"."""
    match = re.fullmatch(r"(.*?)\s*\[(.*)\]\s*", label)
    return (match[1], match[2]) if match else (label, "")
