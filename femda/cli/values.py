"""Reads the values of the command line's options. It needs no DOLFINx."""

import argparse
import re
import sys


def noise(text: str) -> dict[str, float]:
    try:
        spec = {
            name.strip(): float(value)
            for name, value in (
                own.split("=") for own in re.sub(r"^auto\b", "auto=1", text).split(",") if text != "none"
            )
        }
        if spec.keys() <= ({"auto", "gain", "drift"} if "auto" in spec else {"alpha", "nyquist"}) | {"offset", "sigma"}:
            return spec
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        "give some of alpha=A,offset=B,sigma=S,nyquist=V; none; or auto, with some of "
        f"gain=G,offset=B,drift=D,sigma=S; not '{text}'"
    )


def regularization(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto or a number, not '{text}'") from None


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"give NAME=VALUE, not '{text}'")
    return name.strip(), value.strip()


def pairs(text: str) -> list[tuple[str, str]]:
    return list(map(pair, re.split(r",(?=[^,=]+=)", text)))


def known(text: str) -> list[tuple[str, float | tuple[float, ...]]]:
    try:
        found = [(name, tuple(map(float, re.split(r"\+/?-|±", value, maxsplit=1)))) for name, value in pairs(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give NAME=VALUE or NAME=VALUE+-DEVIATION, not '{text}'") from None
    return [(name, own if len(own) == 2 else own[0]) for name, own in found]


def delimiter(text: str) -> str:
    if len(mark := {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character, tab or space, not '{text}'")
    return mark


def size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt])i?b?", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"give a size with its unit, such as 500MB or 4GB, not '{text}'")
    return float(match[1]) * 1000 ** (1 + "kmgt".index(match[2]))


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give numbers parted by commas, not '{text}'") from None


class _Ranges(list[range]):
    def __contains__(self, frame: object) -> bool:
        return any(frame in span for span in self)


def frames(text: str) -> _Ranges:
    spans = _Ranges()
    try:
        for word in {"none": [], "all": [":"]}.get(text, text.split(",")):
            if "-" in word:
                raise ValueError
            start, stop, *step = word.split(":") if ":" in word else (word, str(int(word) + 1))
            spans.append(range(int(start or 0), int(stop or sys.maxsize), *map(int, step)))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"give frames from 0, as in 0,5,10:20:2, or all, or none; not '{text}'"
        ) from None
    return spans
