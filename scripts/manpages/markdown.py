"""Converts the docs' Markdown to man(7) source. Unsupported Markdown raises ValueError."""

import re
from collections.abc import Iterator, Mapping
from posixpath import normpath

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode as Node

from .roff import bold, escape, filled, line, tagged

_PAGE = re.compile(r"([\w.]+)(\([1-8]\))")  # a reference to a manual page, such as ferryd(8)


def to_roff(text: str, parts: Mapping[str, list[str]]) -> list[str]:
    """Convert a page, without its title. A comment `<!-- NAME -->` becomes `parts[NAME]`."""
    tree = Node(MarkdownIt().enable("table").parse(text))
    return [each for node in tree.children for each in _block(node, parts)]


def _block(node: Node, parts: Mapping[str, list[str]]) -> Iterator[str]:
    match node.type, node.tag:
        case "heading", "h1":
            pass
        case "heading", level:
            words = "".join(each.content for each in node.children[0].children)
            yield f".SH {escape(words.upper())}" if level == "h2" else f".SS {escape(words)}"
        case "paragraph", _:
            yield from (".PP", *filled(_inline(node)))
        case "fence", _:
            yield from (".PP", ".RS 4", ".EX")
            yield from (line(escape(each)) for each in node.content.splitlines())
            yield from (".EE", ".RE")
        case "bullet_list" | "ordered_list", _:
            for number, item in enumerate(node.children, 1):
                yield r".IP \(bu 2" if node.type == "bullet_list" else f".IP {number}. 4"
                yield from filled(" ".join(map(_inline, item.children)))
        case "table", _:
            headings, *rows = (
                [_inline(cell) for cell in row.children]
                for part in node.children
                for row in part.children
            )
            if " " in headings[0]:  # a heading of several words is worth keeping
                yield from (".PP", *filled(f"Each {headings[0]}:"))
            for row in rows:
                yield from _row(headings, row)
        case "html_block", _:
            yield from parts[node.content.strip("<!-> \n")]
        case _:
            raise ValueError(f"the manual has no form for Markdown's {node.type}")


def _row(headings: list[str], row: list[str]) -> list[str]:
    """A table is too wide for a terminal, so each row becomes a paragraph under its first cell."""
    if headings[1:] == ["default", "meaning"]:
        key, default, meaning = row
        return tagged(f"{key} ({'' if default == 'required' else 'default: '}{default})", meaning)
    if len(row) == 2:
        return tagged(*row)
    cells = zip(headings[1:], row[1:], strict=True)
    return tagged(row[0], *(f"{heading}: {cell}" for heading, cell in cells if cell))


def _inline(node: Node) -> str:
    inner = "".join(map(_inline, node.children))
    match node.type:
        case "text":
            return _PAGE.sub(r"\\fB\1\\fR\2", escape(node.content))
        case "softbreak":
            return " "
        case "code_inline":
            return bold(node.content)
        case "em":
            return rf"\fI{inner}\fR"
        case "strong":
            return rf"\fB{inner}\fR"
        case "inline":  # link targets go at the end, so as not to break a sentence
            files = dict.fromkeys(_target(each) for each in node.walk() if each.type == "link")
            unnamed = ", ".join(file for file in files if file not in inner)
            return f"{inner} ({unnamed})" if unnamed else inner
        case "link" | "paragraph" | "th" | "td":
            return inner
    raise ValueError(f"the manual has no form for Markdown's {node.type}")


def _target(link: Node) -> str:
    """Return the file or URL that a link points to, or "" for a link within the page."""
    file = str(link.attrs["href"]).partition("#")[0]
    return escape(normpath(f"docs/{file}") if file and ":" not in file else file)
