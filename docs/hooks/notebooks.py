"""A MkDocs hook that makes a page of each notebook from its saved outputs, without running it."""

import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    """List the notebooks, in order, in their section of the navigation."""
    for section in config.nav or []:
        if "Notebooks" in section:
            section["Notebooks"] = [f"notebooks/{path.stem}.md" for path in _NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add a page for each notebook, and the notebook itself as a download."""
    for path in _NOTEBOOKS:
        cells = nbformat.read(path, as_version=4).cells
        download = f"[Download this notebook]({path.name})"
        page = "\n\n".join([*map(_cell, cells), download])
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the manual's links to notebooks at their pages."""
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def _cell(cell: nbformat.NotebookNode) -> str:
    if cell.cell_type != "code":
        return cell.source.replace("](../docs/", "](../")
    return "\n\n".join([f"```python\n{cell.source}\n```", *map(_output, cell.outputs)])


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        image = data["image/png"].replace("\n", "")
        return f'<img alt="The figure that this cell draws" src="data:image/png;base64,{image}">'
    text = output.get("text") or data.get("text/plain", "")
    return f"```output\n{text.rstrip()}\n```"
