"""Lets an object print a few facts about itself, in a terminal and in a notebook."""

from collections.abc import Mapping
from html import escape


def as_text(title: str, facts: Mapping[str, object]) -> str:
    width = max(map(len, facts))
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in facts.items())])


def as_html(title: str, facts: Mapping[str, object]) -> str:
    cell = 'style="text-align: left"'
    rows = (
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(str(value))}</td></tr>" for name, value in facts.items()
    )
    return f"<table><caption {cell}>{escape(title)}</caption>{''.join(rows)}</table>"
