"""Help and completion."""

import re
import shlex

import pytest
from click.testing import CliRunner

from xda.cli import main
from xda.cli.flags import METHODS
from xda.methods.base import option_names


def listed(*words):
    text = CliRunner().invoke(main, [*words, "--help"], terminal_width=78).output
    return text, set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE))


@pytest.mark.parametrize("command", ["analyze", "inspect", "tune", "cross-validate", "report"])
def test_help_fits_a_screen_and_its_example_parses(command):
    text, _ = listed(command)
    assert len(text.splitlines()) <= 50
    words = shlex.split(text.partition("Example:")[2])
    assert words[:2] == ["xda", command]
    main.commands[command].make_context(command, words[2:])


@pytest.mark.parametrize("kind", METHODS, ids=lambda kind: kind.name)
def test_a_methods_help_has_its_options_and_no_others(kind):
    own = {f"--{name.replace('_', '-')}" for name in option_names(kind)} - {"--operators"}
    assert listed("analyze", "in.nc", "--method", kind.name)[1] == own
    assert listed("tune", f"--method={kind.name}")[1] == own


def test_every_flag_is_at_most_one_step_away():
    found = listed("analyze")[1].union(*(listed("analyze", e.name)[1] for e in METHODS))
    assert {each.opts[-1] for each in main.commands["analyze"].params[1:]} <= found


def completions(line):
    words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    env = words | {"_XDA_COMPLETE": "bash_complete"}
    return CliRunner().invoke(main, [], env=env, prog_name="xda").output.split()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("xda an", ["plain,analyze"]),
        ("xda analyze in.nc --method le", ["plain,letkf"]),
        ("xda analyze in.nc --method oi --vert", ["plain,--vertical-length-scale"]),
        ("xda analyze in.nc --method letkf --vert", ["plain,--vertical-radius"]),
        ("xda analyze in.nc -o ou", ["file,ou"]),
    ],
)
def test_completion(line, expected):
    assert completions(line) == expected
