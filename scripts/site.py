"""MkDocs hooks. They bring into the site what lives outside docs/, and point links at it."""

import importlib
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
AT_THE_TOP = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PACKAGES = ("tomosr", "tomosr.models", "tomosr.data")
# The methods that the manual uses, and those that a new method fills in.
MEMBERS = {
    "Geometry": "circular from_vectors default_grid",
    "Grid": "slab refined",
    "Scan": "select loaded",
    "Volume": "from_array load",
    "Projector": "T restricted",
    "FDK": "slab slab_depth at",
    "BaseModule": "predict load_from_checkpoint build_network make_network predict_volume compare",
    "UDNNModule": "upsample",
    "TrajectoryModule": "upsample",
    "BaseDataModule": "prepare train_sample val_samples test_case predict_inputs",
}


def on_files(files: Files, config: Any) -> Files:
    pages = {page: (ROOT / name).read_text("utf-8") for name, page in AT_THE_TOP.items()}
    pages["configs.md"] = "\n\n".join(_configs())
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text
        pages |= {f"notebooks/{name}": image for name, image in found["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    if name.startswith("notebooks/"):
        return markdown
    folder = "" if name in AT_THE_TOP.values() else "docs"
    markdown = markdown.replace("<!-- reference -->", "\n\n".join(_reference()))
    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", lambda link: _in_site(folder, link[0]), markdown)


def _in_site(folder: str, link: str) -> str:
    """Links are written for a checkout, where they are relative to the page's `folder`."""
    path = posixpath.normpath(posixpath.join(folder, link))
    if path.split("/")[0] == "conf":
        return f"configs.md#{re.sub(r'[./]', '', path)}"
    return AT_THE_TOP.get(path, path.removeprefix("docs/").replace(".ipynb", ".md"))


def _configs() -> Iterator[str]:
    yield "# Every key"
    yield "These files hold the defaults. [Commands and keys](keys.md) says how to change them."
    conf = ROOT / "conf"
    for folder in [conf, *sorted({each.parent for each in conf.glob("*/*.yaml")})]:
        yield f"## {folder.relative_to(ROOT).as_posix()}/"
        for path in sorted(folder.glob("*.yaml")):
            yield f"### {path.relative_to(ROOT).as_posix()}"
            yield f"```yaml\n{path.read_text('utf-8')}```"


def _reference() -> Iterator[str]:
    for package in map(importlib.import_module, PACKAGES):
        yield f"## {package.__name__}"
        for name in package.__all__:
            public = getattr(package, name)
            if public.__name__ != name:  # an earlier name of a class
                continue
            members = MEMBERS.get(name, "").split() or False
            options = {"heading": f"{package.__name__}.{name}", "toc_label": name}
            options |= {"members": members, "inherited_members": members}
            yield f"::: {public.__module__}.{public.__name__}\n    options: {json.dumps(options)}"
