"""Rewrites docs/flags.md from the command line's own help."""

import argparse
import collections
import re
from pathlib import Path

from keras_bclista.cli import build_parser

PAGE = Path(__file__).with_name("flags.md")
INTRODUCTION = """# Commands and flags

`bclista COMMAND --help` prints the same, and `python docs/flags.py` rewrites this page from it.
A flag's name gives its unit. In Python, most are keywords of `read_capture` or `reconstruct`.
"""


def row(action: argparse.Action) -> str:
    formatter = argparse.HelpFormatter("", width=1000, max_help_position=500)
    formatter.add_argument(action)
    usage, *text = re.split(r"\s{2,}", formatter.format_help().strip(), maxsplit=1)
    return f"| `{usage}` | {''.join(text)} |"


def table(actions: list[argparse.Action]) -> str:
    rows = [row(each) for each in actions if each.dest != "help" and each.help != argparse.SUPPRESS]
    return "\n".join(["| argument | meaning |", "|---|---|", *rows, ""]) if rows else ""


def page() -> str:
    """A group of flags that several commands take stands once, at the end."""
    (commands,) = (each.choices for each in build_parser()._actions if each.choices)
    tables = {
        name: [(group.title, table(group._group_actions)) for group in parser._action_groups]
        for name, parser in commands.items()
    }
    takers = collections.defaultdict(list)
    for name, groups in tables.items():
        for group in groups[2:]:  # after the positional and the ungrouped ones
            takers[group].append(name)
    shared = {group: names for group, names in takers.items() if len(names) > 1}

    def heading(title: str) -> str:
        return title.partition(" (")[0]

    parts = [INTRODUCTION]
    for name, parser in commands.items():
        groups = zip(tables[name], parser._action_groups, strict=True)
        own = [each for key, group in groups if key not in shared for each in group._group_actions]
        titles = [heading(title) for title, text in tables[name] if (title, text) in shared]
        links = ", ".join(f"[{title}](#{title.replace(' ', '-')})" for title in titles)
        also = f" It also takes the flags of: {links}." if links else ""
        parts += [f"## bclista {name}\n\n{parser.description}{also}\n", table(own)]
    for title, text in shared:
        remark = title.partition(" (")[2].removesuffix(")")
        parts.append(f"## {heading(title).capitalize()}\n")
        parts += [f"{remark.capitalize()}.\n" if remark else "", text]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    PAGE.write_text(page())
