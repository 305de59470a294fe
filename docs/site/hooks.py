"""Makes the links that work in the repository work on the site too.

The README becomes the home page. A file or folder outside docs/ that a page links to, such as an
example, gets a page that shows it.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
# Code is matched first, so that something like `calls[0](x)` is not taken for a link.
CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?=[)#])", re.M | re.S)


def on_files(files, config):
    sources = {ROOT / "docs" / file.src_uri for file in files.documentation_pages()}
    pending = [ROOT / "README.md", *sources]
    while pending:
        source = pending.pop()
        markdown = markdown_for(source)
        if source not in sources:
            sources.add(source)
            file = File.generated(config, uri_for(source), content=relink(markdown, source))
            file.inclusion = InclusionLevel.NOT_IN_NAV
            files.append(file)
        for match in CODE_OR_LINK.finditer(markdown):
            target = outside_target(match, source)
            if target and target not in sources and target not in pending:
                pending.append(target)
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by:
        return markdown
    return relink(markdown, ROOT / "docs" / page.file.src_uri)


def on_post_page(html, **_):
    """Keep private modules out of the reference's tooltips."""
    return re.sub(r'title="[^"]*"', lambda title: without_private_paths(title[0]), html)


def without_private_paths(text):
    text = re.sub(r" \(.{0,12}futuretask\._[^)]*\)", "", text)
    return re.sub(r"futuretask\._[\w.]*\.", "", text)


def folder_of(source):
    return source if source.is_dir() else source.parent


def outside_target(match, source):
    """Return what a link leads to, if that exists and is outside docs/."""
    if match["path"]:
        target = (folder_of(source) / match["path"]).resolve()
        if target.exists() and not target.is_relative_to(ROOT / "docs"):
            return target
    return None


def uri_for(path):
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    # mkdocs leaves out whatever starts with a dot.
    name = "/".join(part.lstrip(".") for part in path.relative_to(ROOT).parts)
    return f"{name}/index.md" if path.is_dir() else f"{name}.md"


def relink(markdown, source):
    def replace(match):
        if not match["path"]:
            return match[0]
        target = (folder_of(source) / match["path"]).resolve()
        return "](" + posixpath.relpath(uri_for(target), posixpath.dirname(uri_for(source)) or ".")

    return CODE_OR_LINK.sub(replace, markdown)


def markdown_for(path):
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        rows = [
            f"| [{file.name}]({file.name}) | {summary(file)} |\n"
            for file in sorted(path.glob("*.py"))
        ]
        return f"{title}| file | about |\n|---|---|\n{''.join(rows)}"
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    return f"{title}````{'python' if path.suffix == '.py' else 'text'}\n{text}````\n"


def summary(file):
    docstring = ast.get_docstring(ast.parse(file.read_text("utf-8"))) or ""
    return " ".join(docstring.split("\n\n")[0].split())
