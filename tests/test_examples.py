"""Every example in the README and the docs, and every notebook."""

import re
import shlex
import warnings
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxcascade as jc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def runnable(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(kind, code) for kind, code in blocks if kind in ("python", "console", "toml")]


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_page(page, cli):
    """Blocks run in order. A `console` block must print the lines that it shows."""
    namespace = {}
    for kind, code in runnable(page):
        if kind == "toml":
            Path(re.match(r"# (\S+)", code)[1]).write_text(code, encoding="utf-8")
        elif kind == "python":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jc.Notice)
                exec(compile(code, page.name, "exec"), namespace)
        else:
            for example in code.replace("\\\n", "").split("$ jaxcascade ")[1:]:
                command, *shown = example.splitlines()
                printed = cli(shlex.split(command)).output.splitlines()
                assert [line for line in shown if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*jc.__all__, *jc.plot.__all__, *jc.unitaries.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
