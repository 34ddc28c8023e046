"""A page's fenced blocks, and the marks in the HTML comments above them. docs/architecture.md lists the marks."""

import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE, DATA = ("sh", "python"), ("toml", "csv", "json", "text")
MARKS = ("file", "with", "exits", "background", "not run", "excerpt", "output")

_FENCE = re.compile(r"^((?: *<!--[^\n]*-->\n+)*)( *)```([^\n]*)\n(.*?)^\2```", re.MULTILINE | re.DOTALL)
_MARK = re.compile(r"<!-- *([^:\n]*?) *(?:: *(.*?) *)?-->")
_FILE_NAME_COMMENT = re.compile(r"# ([\w./-]+\.(?:toml|py))(?:[:,] .*)?\n")
_COMMAND = re.compile(
    r"^\s*(\$ \S|--[a-z]|(gridbed|python3?|pip|pytest|make|dask|mbpoll|bash) )", re.MULTILINE
)


@dataclass(frozen=True)
class Block:
    location: str
    language: str
    text: str
    marks: dict[str, str]

    @property
    def file(self):
        """The name that it is saved under: from its mark, or from a first line such as `# site.toml`."""
        named = self.language in ("toml", "python") and _FILE_NAME_COMMENT.match(self.text)
        return self.marks.get("file") or (named[1] if named else None)

    @property
    def is_followed(self):
        shown_only = {"not run", "excerpt"} & self.marks.keys()
        return not shown_only and bool(self.file or self.language in CODE or "output" in self.marks)

    @property
    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines() if self.language == "sh" else []
        parts = [part for line in lines for part in line.split(" && ")]
        return [words for part in parts if (words := shlex.split(part, comments=True))]


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            f"{page.name}:{text.count(chr(10), 0, found.start(3)) + 1}",
            found[3].strip(),
            textwrap.dedent(found[4]),
            dict(_MARK.findall(found[1])),
        )
        for found in _FENCE.finditer(text)
    ]


def anchors(page):
    prose = _FENCE.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def untested(blocks):
    """Each way in which a block would escape the tests."""
    for index, block in enumerate(blocks):
        if unknown := block.marks.keys() - set(MARKS):
            yield f"{block.location}: unknown mark {min(unknown)!r}; there are: {', '.join(MARKS)}"
        if block.marks.get("not run") == "":
            yield f"{block.location}: give the reason, as in <!-- not run: needs a cluster -->"
        if block.language not in (*CODE, *DATA, ""):
            yield f"{block.location}: {block.language} blocks are not tested; tag it one of {(*CODE, *DATA)}"
        elif block.language in ("", "text") and _COMMAND.search(block.text):
            yield f"{block.location}: it holds a command; tag it sh"
        if block.language == "python" and block.file and block.is_followed:
            later = [other.text for other in blocks[index + 1 :] if other.is_followed]
            if not re.search(rf"{re.escape(block.file)}|(from|import) {block.file[:-3]}\b", "".join(later)):
                yield f"{block.location}: no later block runs {block.file}"
