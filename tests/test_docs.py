"""The manual is true: its reference is current, its links lead somewhere, and its commands and code run."""

import re
import runpy
import shutil
import signal
import tomllib

import pytest
import typer

from gridbed.cli.app import app
from tests.manual.pages import PAGES, ROOT, anchors, blocks_of, untested
from tests.manual.reader import Reader

PAGE_LIMIT_S = 900


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


each_page = pytest.mark.parametrize("page", PAGES, ids=page_id)


def blocks(page, *languages):
    return [(block.language, block.text) for block in blocks_of(page) if block.language in languages]


def check_without_running(words):
    """gridbed's own parser must take the line, and a script or make target that it names must exist."""
    while re.match(r"[A-Z_]+=", words[0]):
        words = words[1:]
    program, *arguments = words[
        : next((at for at, word in enumerate(words) if word in (">", "|", "&")), None)
    ]
    if program == "gridbed":
        command = typer.main.get_command(app)
        while arguments and arguments[0] in getattr(command, "commands", ()):
            command = command.commands[arguments.pop(0)]
        if arguments[-1:] not in (["--help"], ["--version"]):
            assert not hasattr(command, "commands"), f"no such command: {words}"
            command.make_context(program, arguments)
    elif program == "make":
        assert all(
            f"\n{target}:" in (ROOT / "Makefile").read_text(encoding="utf-8") for target in arguments
        ), words
    for script in re.findall(r"(?<!\S)(?:benchmarks|docs|tests)[/.][\w/.]+", " ".join(arguments)):
        as_module = ROOT / script.replace(".", "/")
        assert (ROOT / script).exists() or as_module.is_dir() or as_module.with_suffix(".py").exists(), words


def follow(page, cli, real_data):
    with Reader(cli, real_data) as reader:
        for block in blocks_of(page):
            if block.is_followed:
                reader.follow(block)
        reader.finish()


@pytest.fixture
def time_limit():
    """An unmarked server would otherwise wait for good."""
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the page hangs; is a server not marked?"))
    signal.alarm(PAGE_LIMIT_S)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


def test_the_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    assert made == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), (
        "run python docs/make_reference.py"
    )


def test_a_readme_lists_every_page():
    """A page is listed in the README of its folder, or else in the project's."""
    for page in PAGES[1:]:
        index = page.with_name("README.md")
        if index == page or not index.exists():
            index = PAGES[0]
        link = f"({page.relative_to(index.parent).as_posix()})"
        assert link in index.read_text(encoding="utf-8"), f"{index} lacks {link}"


@each_page
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for path in re.findall(
        r"[` ]((?:plant_models|controllers|sim|hil|gridbed|tests|benchmarks)/[\w/.]*)`", text
    ):
        assert (ROOT / path).exists(), path


@each_page
def test_no_block_escapes(page):
    found = blocks_of(page)
    assert list(untested(found)) == []
    for block in found:
        if block.language == "toml":
            assert tomllib.loads(block.text), block.location
        if source := block.marks.get("excerpt"):
            lines = {line.strip() for line in (ROOT / source).read_text(encoding="utf-8").splitlines()}
            assert {line.strip() for line in block.text.splitlines()} - lines <= {"..."}, block.location
        elif block.language == "python":
            compile(block.text, block.location, "exec")
        for words in block.commands:
            check_without_running(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(block.is_followed for block in blocks_of(page))],
    ids=page_id,
)
def test_commands_and_code_run(page, cli, request, time_limit):
    if "\nmbpoll " in page.read_text(encoding="utf-8") and not shutil.which("mbpoll"):
        pytest.skip("mbpoll is not installed")
    follow(page, cli, lambda: request.getfixturevalue("real_data"))


def page_with(folder, text):
    (folder / "page.md").write_text(text, encoding="utf-8")
    return folder / "page.md"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```\ngridbed demo\n```", "holds a command"),
        ("1. Then:\n\n   ```text\n   $ ls\n   ```", "holds a command"),
        ("```bash\ngridbed demo\n```", "not tested"),
        ("<!-- not run -->\n```sh\ngridbed demo\n```", "give the reason"),
        ("<!-- skip: slow -->\n```sh\ngridbed demo\n```", "unknown mark"),
        ("```python\n# mine.py\n1 / 0\n```", "no later block runs mine.py"),
    ],
)
def test_a_block_that_would_escape_is_named(tmp_path, text, complaint):
    (found,) = untested(blocks_of(page_with(tmp_path, text)))
    assert complaint in found


@pytest.mark.parametrize(
    "line",
    [
        "gridbed walk",
        "gridbed run townhouse",
        "gridbed fit battery a.csv --out a.toml --pears 2",
        "gridbed hil townhouse --out run --parity pink",
        "python -m benchmarks.absent",
        "make tea",
    ],
)
def test_a_wrong_command_fails_even_if_it_is_not_run(line):
    with pytest.raises(Exception, match=r"walk|out|pears|pink|absent|tea"):
        check_without_running(line.split())


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```toml\n# site.toml\nsede = 1\n```\n```sh\ngridbed check site.toml\n```", "sede"),
        ("```sh\npip install gridbed\n```", "mark it"),
        (
            "```sh\ngridbed check townhouse\n```\n<!-- output -->\n```text\nsteps 1,500 of 1min\n```",
            "not printed",
        ),
        ("```python\nx = 1\n```\n```python\nassert x == 2, 'carried over'\n```", "carried over"),
    ],
)
def test_a_wrong_page_fails(tmp_path, cli, text, complaint):
    with pytest.raises(AssertionError, match=complaint):
        follow(page_with(tmp_path, text), cli, None)
