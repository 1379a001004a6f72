"""The manual builds as a site, with the README at its front and a reference for every public name."""

import html
import re
import subprocess
import sys
from pathlib import Path

import pytest

import svcqr_cvx as sv
from svcqr_cvx.estimators import ESTIMATORS

pytest.importorskip("mkdocstrings")
ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", ".mkdocs.yml", "-d", str(folder)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def texts(site, pattern):
    return {path: path.read_text(encoding="utf-8") for path in site.glob(pattern) if path.name != "404.html"}


def test_the_readme_is_the_home_page_and_leads_to_every_page(site):
    home, readme = (path.read_text(encoding="utf-8") for path in (site / "index.html", ROOT / "README.md"))
    for picture in re.findall(r"!\[.*?\]\(docs/(.*?)\)", readme, re.DOTALL):
        assert f'src="{picture}"' in home
    for page in (ROOT / "docs").glob("*.md"):
        assert f'href="{page.stem}.html"' in home


def test_links_and_pictures_lead_to_files_of_the_site(site):
    for path, text in texts(site, "**/*.html").items():
        targets = set(re.findall(r'(?:href|src)="(?!https?:)([^"#]+)', text))
        assert [target for target in targets if not (path.parent / target).exists()] == [], path.name


def test_nothing_is_loaded_from_another_host(site):
    for path, text in texts(site, "**/*.html").items():
        assert re.findall(r'<(?!a\s)\w+\s[^>]*\b(?:src|href)="(?:https?:)?//[^"]*', text) == [], path.name
    for path, text in texts(site, "**/*.css").items():
        assert re.findall(r"""(?:url\(|@import)\s*["']?(?:https?:)?//""", text) == [], path.name


def test_markup_is_rendered(site):
    for path, text in texts(site, "**/*.html").items():
        assert re.findall(r"\| ?--- ?\||:(?:class|meth|func):|<p>:::", text) == [], path.name


def test_the_reference_describes_every_name_and_method_once(site):
    headings = re.findall(
        r'<h\d id="svcqr_cvx[\w.]*(?<!ModelCheck)\.(\w+)"', "".join(texts(site, "api/*.html").values())
    )
    names = {*sv.__all__, *sv.datasets.__all__, "Bands", "Summary", "Verdict", "LocalReport", "ModelCheck"} - {
        "datasets"
    }
    for name in ESTIMATORS:
        own = {key for key, value in own_members(getattr(sv, name)).items() if callable(value)}
        page = (site / "api" / f"{name.lower()}.html").read_text(encoding="utf-8")
        assert {"fit", "bands", "save"} <= own <= set(re.findall(r'href="[^"]*#svcqr_cvx[\w.]*\.(\w+)"', page))
        names |= own
    assert [name for name in names if headings.count(name) != 1] == []


def test_a_choice_shows_the_default_of_its_signature(site):
    page = (site / "api" / "datasets.html").read_text(encoding="utf-8")
    words = " ".join(html.unescape(re.sub(r"<[^>]*>", "", page)).replace("'", '"').split())
    assert re.search(r'errors \(one of "normal", "t1.5", "t3", default: "t3" ?\)', words)


def own_members(kind):
    """The public members that come from this package."""
    members = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    return {name: each for name, each in members.items() if getattr(each, "__module__", "").startswith("svcqr_cvx")}
