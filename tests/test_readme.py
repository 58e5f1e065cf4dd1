import re
import sys

from conftest import TESTS, launch


def test_the_readmes_example_runs(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (TESTS.parent / "README.md").read_text(), re.S)
    for folder in ("meshes", "demos"):
        (tmp_path / folder).symlink_to(TESTS.parent / folder)
    done = launch(sys.executable, "-c", example, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Converged")
    assert (tmp_path / "output" / "quick-start" / "report.html").exists()


def test_the_manuals_links_lead_somewhere():
    for page in [TESTS.parent / "README.md", *(TESTS.parent / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+\.\w+)[^)]*\)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
