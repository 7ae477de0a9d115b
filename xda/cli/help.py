"""Help in groups, with each method's own options one step away; and completion to match."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import click
from click.shell_completion import CompletionItem

from xda.cli import flags
from xda.methods.base import Method, option_names
from xda.methods.docstrings import parameters

type Row = tuple[str, str]


class Command(click.Command):
    """Lists its flags under their `flags.Flag.group`. Its epilog is kept as it is written."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Help is printed before the other flags are read, so the method is looked for here.
        words = (each.removeprefix("--method=").lower() for each in args)
        kinds = {kind.name: kind for kind in flags.METHODS}
        ctx.meta["method"] = next((kinds[word] for word in words if word in kinds), None)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if (kind := ctx.meta.get("method")) is None:
            return super().format_help(ctx, formatter)
        formatter.write_usage(ctx.command_path, f"... --method {kind.name} [OPTIONS]")
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(inspect.cleandoc(kind.__doc__).partition("\n\n")[0])
            formatter.write_paragraph()
            formatter.write_text(flags.VALUE_HELP)
        common = option_names(Method)
        own = [name for name in option_names(kind) if name not in common]
        for title, names in (f"Options of {kind.name}", own), ("Options of every method", common):
            with formatter.section(title):
                formatter.write_dl(list(_described(kind, names)))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[Row]] = {title: [] for title in flags.GROUPS}
        for each in (each for each in self.get_params(ctx) if isinstance(each, click.Option)):
            group = getattr(each, "group", flags.GENERAL)
            if group is not None and (row := each.get_help_record(ctx)):
                groups[group].append(row)
        for title, rows in groups.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            formatter.write(f"\nExample:\n  {self.epilog}\n")

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        """Once a method is named, the options of other methods are not offered."""
        items, kind = super().shell_complete(ctx, incomplete), ctx.meta.get("method")
        others: Any = set(flags.METHOD_OPTIONS) - set(option_names(kind)) if kind else ()
        return [each for each in items if each.value not in map(flags.flag_of, others)]


def _described(kind: type[Method], names: Sequence[str]) -> Iterator[Row]:
    entries = parameters(kind)
    for name in (name for name in names if name in flags.METHOD_OPTIONS):
        text = flags.OWN_HELP.get(name) or entries.get(name, "").partition("\n")[2]
        text, default = " ".join(text.replace("`", "").split()), getattr(kind, name, None)
        shown = "" if default is None else f"  [default: {default}]"
        yield flags.flag_of(name), text + shown
