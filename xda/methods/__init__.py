"""One small frozen dataclass for each method: its options and its update.

Members that start with an underscore are for the pipeline, not for users.
"""

from typing import Any

from xda.errors import XdaError, suggestion
from xda.methods.barnes import Barnes
from xda.methods.base import Method
from xda.methods.cressman import Cressman
from xda.methods.enkf import EnKF
from xda.methods.etkf import ETKF
from xda.methods.letkf import LETKF
from xda.methods.oi import OI

__all__ = ["ETKF", "LETKF", "METHODS", "OI", "Barnes", "Cressman", "EnKF", "Method", "build"]

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Cressman, Barnes, OI, ETKF, LETKF, EnKF)
}


def build(method: str | Method, options: dict[str, Any]) -> Method:
    """The method of this name, or a copy of this method, with the options set."""
    if isinstance(method, Method):
        return method._with(**options) if options else method
    if isinstance(method, type) and issubclass(method, Method):
        return method(**options)
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise XdaError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    return METHODS[method.lower()](**options)
