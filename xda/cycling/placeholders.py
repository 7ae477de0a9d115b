"""Names in braces, such as {start:%Y%m%d}, in a command, a file's name or a template."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xda.errors import XdaError, suggestion

# ${HOME} and {print $1} are text, and {{name}} stands for the text {name}.
PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|(?<!\$)\{([A-Za-z_]\w*)(?::([^{}]*))?\}")


def filled(text: str, values: Mapping[str, Any], where: str) -> str:
    def fill(match: re.Match[str]) -> str:
        literal, name, form = match.groups()
        if literal:
            return str(literal)
        if name not in values:
            raise XdaError(
                f"{where} has the unknown placeholder {{{name}}}. {suggestion(name, values)} "
                f"For the text itself, write {{{{{name}}}}}."
            )
        try:
            return _formatted(values[name], form or "")
        except (ValueError, TypeError) as error:
            raise XdaError(
                f"{where} has {match[0]}, which does not suit the value {values[name]}. Dates "
                "take formats like %Y%m%d, and numbers like 03d or .1f."
            ) from error

    return PLACEHOLDER.sub(fill, text)


def _formatted(value: Any, form: str) -> str:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if hasattr(value, "strftime"):
        if form and "%" not in form:
            raise ValueError(form)
        return str(value.strftime(form or "%Y-%m-%dT%H:%M:%S"))
    if isinstance(value, float):
        value = float(f"{value:.14g}")  # without the rounding of a sum of steps
        value = int(value) if value.is_integer() else value
    return format(value, form)
