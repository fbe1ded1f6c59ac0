"""Sphinx settings, and the tutorials' pages, which are made from their scripts."""

from pathlib import Path

import jupytext

project = "dolfinx_multiscale"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
html_show_copyright = False

pages = Path(__file__).parent / "tutorials"
pages.mkdir(exist_ok=True)
for script in Path(__file__).parents[1].glob("tutorials/*.py"):
    notebook = jupytext.read(script, fmt="py:light")
    cells = [
        f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source
        for cell in notebook.cells
    ]
    cells.append(f"{{download}}`Download this script <../../tutorials/{script.name}>`\n")
    (pages / f"{script.stem}.md").write_text("\n\n".join(cells), encoding="utf-8")
