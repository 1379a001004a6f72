"""Runs the manual's examples. As a command, it makes the pictures and the printed output that the manual shows."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from reference.runner import ROOT, publish
from svcqr_cvx import load
from svcqr_cvx.cli.main import run
from svcqr_cvx.report.pictures import small_png

DOCS = ROOT / "docs"
WITH_COMMANDS = ("tutorial.md",)
"""The pages whose commands run too. Those of others are about the reader's own files."""


def examples(page):
    """The language and the code of each, moved down to its line of the page for the sake of tracebacks."""
    text, languages = page.read_text(encoding="utf-8"), "python|sh" if page.name in WITH_COMMANDS else "python"
    for block in re.finditer(rf"^```({languages})\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        yield block[1], "\n" * text.count("\n", 0, block.start(2)) + block[2]


def run_page(page):
    """In the current folder. Its examples share one namespace, which is returned."""
    namespace = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            continue
        for line in filter(None, code.replace("\\\n", " ").splitlines()):
            program, *arguments = shlex.split(line)
            assert (program, run(arguments)) == ("svcqr", 0), line
    return namespace


def photograph(report, picture):
    """The findings and the map, with the pointer on a site. It needs Chromium."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 1000, "height": 1330}, offline=True)
        page.goto(report.absolute().as_uri())
        page.select_option("#effect", "age")
        box = page.locator("#map").bounding_box()
        page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.3 * box["height"])
        page.screenshot(path=picture, animations="disabled")


def main():
    import matplotlib

    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(DOCS / "tutorial.md")
        publish("tutorial-summary", f"```text\n{Path('fit/summary.txt').read_text(encoding='utf-8')}```")
        shutil.copy("fit/effects.png", "tutorial.png")
        photograph(Path("fit/report.html"), "report.png")
        run_page(DOCS / "gallery.md")
        run(["demo"])
        load("svcqr-demo").plot(effects=["intercept", "age"], bands=True).savefig("lucas.png")
        for picture in Path().glob("*.png"):
            (DOCS / "figures" / picture.name).write_bytes(small_png(picture.read_bytes()))


if __name__ == "__main__":
    main()
