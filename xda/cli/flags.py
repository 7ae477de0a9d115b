"""Flags for the methods' options, made from the methods themselves."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from xda.errors import XdaError
from xda.io.opening import open_background
from xda.methods import METHODS
from xda.options import explanation

_ONLY_IN_PYTHON = ("operators",)
_SWITCHES = ("qc", "rotate")  # which may stand without a value
_WORDS = {"none": None, "true": True, "false": False}


def parse(text: str) -> Any:
    """none, true, 3, 0.5, a pair 0:1, a list a,b, a mapping a=1,b=2, or else the text itself."""
    text = text.strip()
    if "," in text:
        return merge([parse(part) for part in text.split(",")])
    if "=" in text:
        key, _, value = text.partition("=")
        return {key.strip(): parse(value)}
    if ":" in text:
        return tuple(parse(part or "none") for part in text.split(":"))
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return _WORDS.get(text.lower(), text)


def merge(values: Sequence[Any]) -> Any:
    """What a repeated flag means."""
    if all(isinstance(value, dict) for value in values):
        return {key: each for value in values for key, each in value.items()}
    flat = [each for value in values for each in (value if isinstance(value, list) else [value])]
    return flat[0] if len(flat) == 1 else flat


def pairs(texts: Sequence[str], flag: str, example: str) -> list[tuple[str, str]]:
    """NAME=VALUE, kept as text."""
    parts = [
        part for text in texts for part in (text.split(",") if text.count("=") > 1 else [text])
    ]
    for part in parts:
        if "=" not in part:
            raise XdaError(f"{flag} takes NAME=VALUE, as in {flag} {example}; got {part!r}.")
    return [(name.strip(), value.strip()) for name, _, value in (p.rpartition("=") for p in parts)]


def files_named(given: dict[str, Sequence[str]]) -> list[Path]:
    return [Path(text) for text in given.get("ensemble", ())]


def method_options(given: dict[str, Sequence[str]]) -> dict[str, Any]:
    options = {
        name: merge([parse(text) for text in texts]) for name, texts in given.items() if texts
    }
    if files := files_named(given):
        options["ensemble"] = open_background(files, {})
    return options


def with_method_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    users: dict[str, list[str]] = {}
    for name, method in METHODS.items():
        for each in fields(method):
            users.setdefault(each.name, []).append(name)
    for option in sorted(set(users) - set(_ONLY_IN_PYTHON), reverse=True):
        scope = "" if len(users[option]) == len(METHODS) else f" [{', '.join(users[option])}]"
        switch: dict[str, Any] = (
            {"is_flag": False, "flag_value": "true"} if option in _SWITCHES else {}
        )
        text = explanation(METHODS[users[option][-1]], option) + scope
        flag = f"--{option.replace('_', '-')}"
        command = click.option(flag, multiple=True, metavar="VALUE", help=text, **switch)(command)
    return command
