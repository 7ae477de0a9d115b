"""The descriptions of options, in the docstrings of the methods that own them."""

import inspect
import re

_PARAMETERS = re.compile(r"^Parameters\n-+\n((?:.+\n?)*)\n?", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+) : .*(?:\n +.*)*", re.MULTILINE)


def parameters(kind: type) -> dict[str, str]:
    """The entries under Parameters in a class's own docstring."""
    section = _PARAMETERS.search(inspect.cleandoc(kind.__doc__ or ""))
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section[1] if section else "")}


def with_inherited_parameters(kind: type, root: type) -> str:
    """So that `help` shows every option, though each is described once. The `root`'s come last."""
    own, common = parameters(kind), parameters(root)
    for base in kind.__bases__:
        own |= {name: entry for name, entry in parameters(base).items() if name not in own}
    entries = [own[name] for name in sorted(own, key=common.__contains__)]
    text = _PARAMETERS.sub("", inspect.cleandoc(kind.__doc__ or kind.__name__))
    summary, mark, examples = text.partition("Examples\n--------")
    return "\n".join([summary.rstrip(), "", "Parameters", "-" * 10, *entries, "", mark + examples])
