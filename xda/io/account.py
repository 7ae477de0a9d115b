"""What the reader made of each source, for `read_observations(explain=True)`."""

from collections.abc import Iterable

from xda.errors import printable, warn


class Account:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._remarks: list[str] = []
        self._columns: dict[str, list[str]] = {}
        self._warnings: set[str] = set()

    def remark(self, sentence: str) -> None:
        """On the source as a whole."""
        if sentence not in self._remarks:
            self._remarks.append(sentence)

    def column(self, name: str, use: str) -> None:
        uses = self._columns.setdefault(name, [])
        if len(uses) < 4 and use not in uses:
            uses.append(use)

    def knows(self, name: str) -> bool:
        return name in self._columns

    def warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)

    def close(self, label: str, names: Iterable[str]) -> None:
        """End the account of a source that has these columns."""
        uses = {name: self._columns.get(name, ["ignored"]) for name in names}
        width = min(max(map(len, uses), default=0), 30)
        self.lines += [printable(" ".join([f"Read {label}.", *self._remarks]))]
        self.lines += [printable(f"  {name:{width}}  {'; '.join(uses[name])}") for name in uses]
        self._remarks, self._columns = [], {}
