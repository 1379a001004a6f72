"""The hooks by which MkDocs gets the README as its home page, its navigation, and the API reference."""

import re
from pathlib import Path

from api_reference import link_roles, reference_pages
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

HOME = "index.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    manual = in_order_of(readme, [file.src_uri for file in files.documentation_pages()])
    reference = reference_pages()
    for uri, text in {HOME: readme.replace("](docs/", "]("), **reference}.items():
        files.append(File.generated(config, uri, content=text))
    config.nav = [{"Manual": [{"Home": HOME}, *manual]}, {"API reference": list(reference)}]
    return files


def in_order_of(readme: str, pages: list[str]) -> list[str]:
    """The pages as the README's tables list them, and then any that those leave out."""
    rows = "\n".join(line for line in readme.splitlines() if line.startswith("|"))
    listed = re.findall(r"\]\(docs/([^)#]+\.md)\)", rows)
    return list(dict.fromkeys([*(page for page in listed if page in pages), *sorted(pages)]))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return markdown.replace("](../README.md", f"]({HOME}")


def on_page_content(html: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return link_roles(html) if page.file.src_uri.startswith("api/") else html
