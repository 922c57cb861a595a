"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The navigation is the groups of docs/index.md. A file outside docs/ that a page links to, such as
a demo or the README, becomes a page too. MkDocs then checks every link and anchor.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

CHECKOUT = Path(__file__).resolve().parents[2]
OUTSIDE = "repository/"  # where the site keeps the files from outside docs/
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")  # a relative link's path, without its anchor
PICTURE = re.compile(r'<img src="([^"]+)" width="([^"]+)" alt="([^"]*)">')
FENCED = re.compile(r"(^```.*?^```)", re.M | re.S)


def locate(link: str, source: str) -> str:
    """The path in the checkout that a link in the file `source` leads to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def place_in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return OUTSIDE + (path if path.endswith(".md") else f"{path}.md")


def source_of(place: str) -> str:
    """The path in the checkout from which the links of a page start."""
    return place.removeprefix(OUTSIDE) if place.startswith(OUTSIDE) else f"docs/{place}"


def as_markdown(path: str) -> str:
    text = (CHECKOUT / path).read_text()
    if path.endswith(".md"):
        return text
    if path.endswith(".ipynb"):
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        return "\n\n".join(
            f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells
        )
    return f"# {path}\n\n```{'python' if path.endswith('.py') else 'text'}\n{text}```\n"


def on_config(config: MkDocsConfig) -> None:
    config.nav = [{"Contents": "index.md"}]
    for group in (CHECKOUT / "docs/index.md").read_text().split("\n## ")[1:]:
        rows = re.findall(r"^\| \[(.+?)\]\((.+?)\)", group, re.M)
        pages = [{title: place_in_site(locate(link, "docs/index.md"))} for title, link in rows]
        config.nav.append({group.partition("\n")[0]: pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    unread = list(files.documentation_pages())
    while unread:
        page = unread.pop()
        for link in LINK.findall(FENCED.sub("", page.content_string)):
            path = locate(link, source_of(page.src_uri))
            place = place_in_site(path)
            is_new = place.startswith(OUTSIDE) and place not in files.src_uris
            if is_new and (CHECKOUT / path).is_file():
                shown, content = InclusionLevel.NOT_IN_NAV, as_markdown(path)
                unread.append(File.generated(config, place, content=content, inclusion=shown))
                files.append(unread[-1])


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri

    def relink(link: re.Match[str]) -> str:
        place = place_in_site(locate(link[0], source_of(here)))
        return posixpath.relpath(place, posixpath.dirname(here) or ".")

    def adapt(prose: str) -> str:
        # MkDocs checks no link in HTML, which is the repository's only way to size a picture.
        return LINK.sub(relink, PICTURE.sub(r'![\3](\1){ width="\2" }', prose))

    parts = FENCED.split(markdown)
    return "".join(part if part.startswith("```") else adapt(part) for part in parts)


def on_page_content(html: str, **_: object) -> str:
    """Python-Markdown keeps the backslash of a bar that is escaped in a table's code."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)
