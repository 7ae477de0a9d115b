"""Reading a TOML file of options."""

import tomllib
from pathlib import Path
from typing import Any

from xda.errors import XdaError

_LARGEST = 1_000_000  # bytes


def read_toml(path: Path) -> dict[str, Any]:
    name = repr(str(path))
    if not path.is_file():
        raise XdaError(f"There is no file {name}. Check the path.")
    try:
        if path.stat().st_size <= _LARGEST:
            return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise XdaError(f"Cannot read {name}: {error.strerror}. Check its permissions.") from error
    except (ValueError, RecursionError) as error:
        raise XdaError(
            f'{name} is not TOML in UTF-8: {error}. Write lines like radius = "300 km".'
        ) from error
    raise XdaError(f"{name} is too large for a file of options. Give a TOML file.")


def with_nulls(value: Any) -> Any:
    """TOML has no null, so "none" stands for it."""
    if isinstance(value, dict):
        return {key: with_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [with_nulls(each) for each in value]
    return None if isinstance(value, str) and value.lower() == "none" else value
