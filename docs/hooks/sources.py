"""An MkDocs hook: the README, the examples and the notebooks become pages of the site."""

import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {"index.md": readme.replace("](docs/", "](").replace("](CIT", "](examples/CIT")}
    pages["examples/CITATION.cff.md"] = _listing(ROOT / "CITATION.cff")
    for folder in (ROOT / "examples" / name for name in ("", "contracts", "equations", "feedback")):
        shown = sorted(file for file in folder.iterdir() if file.suffix in _LANGUAGES)
        place = folder.relative_to(ROOT).as_posix()
        pages |= {f"{place}/{file.name}.md": _listing(file) for file in shown}
        links = (f"- [{file.name}]({file.name}.md)" for file in shown)
        pages[f"{place}/index.md"] = "\n".join([f"# {place}/\n", *links])
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        pages[f"notebooks/{notebook.stem}.md"] = _rendered(notebook)
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the checkout. Here they are led to the pages above."""
    markdown = markdown.replace("](../docs/", "](../")
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\(\.\./(examples[\w/]*)\)", r"](\1/index.md)", markdown)
    return re.sub(r"\]\((?:\.\./)?(examples/[\w/]+\.(?:py|yaml|cff))\)", r"](\1.md)", markdown)


def _listing(file: Path) -> str:
    text = file.read_text(encoding="utf-8")
    return f"# `{file.name}`\n\n```{_LANGUAGES[file.suffix]}\n{text}```\n"


def _rendered(notebook: Path) -> str:
    """Its cells, with their stored outputs."""
    parts = []
    for cell in nbformat.read(notebook, 4).cells:
        parts.append(f"```python\n{cell.source}\n```" if "outputs" in cell else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if picture := data.get("image/png"):
                parts.append(f"![The cell's figure](data:image/png;base64,{picture.strip()})")
            else:
                text = output.get("text") or data["text/plain"]
                parts.append(data.get("text/html", f"```text\n{text.rstrip()}\n```"))
    return "\n\n".join(parts)
