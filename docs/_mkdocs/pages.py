"""Pages whose source lies outside docs/: the README and its neighbours, and the notebooks.

Links in the Markdown are written for a git host, and are pointed at the site's pages here.
Notebooks are shown with the outputs that they hold, so building the site runs none of them.
"""

import base64
import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PAGE_OF = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
} | {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")
}
SOURCE_OF = {page: source for source, page in PAGE_OF.items()}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    contents: dict[str, str | bytes] = {}
    for source, page in PAGE_OF.items():
        path = ROOT / source
        contents |= notebook_files(path) if path.suffix == ".ipynb" else {page: path.read_bytes()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCE_OF.get(here, f"docs/{here}"))

    def on_site(link: re.Match[str]) -> str:
        source = posixpath.normpath(posixpath.join(folder, link[0]))
        target = PAGE_OF.get(source, source.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", on_site, markdown)


def notebook_files(path: Path) -> dict[str, str | bytes]:
    """A page for the notebook, and a file for each of its pictures."""
    files: dict[str, str | bytes] = {}
    parts = []
    for cell in json.loads(path.read_bytes())["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                picture = f"{path.stem}-{len(files) + 1}.png"
                files[f"notebooks/{picture}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The picture that this cell draws]({picture})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f"This page is the notebook `notebooks/{path.name}`. `make notebooks` opens it.")
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}
