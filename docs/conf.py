"""The site. Any warning, such as one of a broken link, fails ``sphinx-build -W``."""

import inspect
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import discogpu as dg

project, release = "discogpu", dg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", f"discogpu {release}", "mathml"
html_show_copyright = False
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]
autodoc_typehints, default_role, smartquotes = "none", "py:obj", False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which keeps "a, b : int" whole


def write_reference(folder):
    """A page for each public function and class, from its docstring."""
    folder.mkdir(exist_ok=True)
    pages = {}
    for module in (dg, dg.plot, dg.alternatives, dg.datasets):
        own = [
            name
            for name, member in vars(module).items()
            if name[0] != "_" and getattr(member, "__module__", None) == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            member, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(member):
                continue
            body = f".. autofunction:: {full}\n"
            if inspect.isclass(member):
                body = f".. autoclass:: {full}{'()' * (module is dg)}\n   :members:\n"
                body += "   :inherited-members: BaseException, Mapping\n"
            title = full.removeprefix("discogpu.")
            pages[f"{title}.rst"] = f"{title}\n{'=' * len(title)}\n\n{body}"
    for stale in folder.iterdir():
        stale.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


def as_mathml(display):
    """Browsers draw MathML themselves, so formulas need no script and no network."""

    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    write_reference(Path(__file__).parent / "reference")
