"""The manual and the examples, run as a reader would run them."""

import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from cvxsliding.options import Options
from cvxsliding.reporting.stats import SlidingStats

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in sorted(ROOT.glob("docs/*.md"))}
PAGES |= {name: ROOT / name for name in ("README.md", "CONTRIBUTING.md")}

# The arguments of each example, and a pattern for what it must print.
EXAMPLES = {
    "cross_check": ([], "The solvers agree"),
    "dask_regression": ([], "Status optimal"),
    "deblurring": (["64"], "Status optimal"),
    "efficient_frontier": ([], r"(fee .*: optimal.*\n){4}"),
    "fourier_samples": (["32"], "Status optimal"),
    "fused_lasso": ([], r"(?s)Status optimal.*epsilon = 1e-3: optimal"),
    "graphical_lasso": (["5"], "Status optimal"),
    "max_of_affines": ([], "optimal, value"),
    "regularisation_path": ([], r"optimal; nonzeros along the path: \[ ?0 .* 10\]"),
    "slope_portfolio": ([], r"auto: optimal.*\nrf_sgs: optimal"),
}


def python_blocks(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", PAGES[page].read_text())


def first_column(text):
    return set(re.findall(r"(?m)^\| `(\w+)` \|", text))


@pytest.mark.filterwarnings("error:Solution may be inaccurate")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and page != "libraries.md"],  # see libraries/
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(python_blocks(page))
    assert "assert " in code, "a page's code must check its own result"
    exec(compile(code, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("heading", "record"), [("Options", Options), ("Statistics", SlidingStats)]
)
def test_every_field_is_documented(heading, record):
    section = PAGES["options.md"].read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    assert first_column(section) == {field.name for field in fields(record)}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, tmp_path):
    arguments, expected = EXAMPLES[script.stem]
    run = subprocess.run(
        [sys.executable, script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert re.search(expected, run.stdout), run.stdout
    assert (tmp_path / f"{script.stem}.png").exists() == ("savefig" in script.read_text())
