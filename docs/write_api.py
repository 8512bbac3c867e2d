"""Write `api.md` from the docstrings of the public names. `make docs` runs this."""

from pathlib import Path

import griffe
import griffe2md

DOCS = Path(__file__).parent
INTRODUCTION = """# API reference

Generated from the docstrings by `make docs`. [The Python API](python.md) has examples.
Other names are private, and may change.
"""
# Members that only the package itself uses.
INTERNAL = (
    "given", "checked", "of", "structure", "changed_from", "domain_parts", "state_invariants",
    "optimal_value_vectors", "widening_depth",
)  # fmt: skip
OPTIONS = {
    "filters": ["!^_", *(f"!^{name}$" for name in INTERNAL)],
    "heading_level": 3,
    "inherited_members": False,
    "members_order": "source",
    "show_bases": False,
    "show_if_no_docstring": False,
    "show_object_full_path": False,
    "show_root_full_path": False,
    "show_root_members_full_path": False,
    "summary": False,
}


def reference() -> str:
    package = griffe.load("ippc_ospi", search_paths=[DOCS.parent])
    sections = [INTRODUCTION]
    for module in (package, package["choice"]):
        sections.append(f"## `{module.path}`\n")
        public = (module[name] for name in module.exports)
        sections += [
            griffe2md.render_object_docs(own, OPTIONS) for own in public if not own.is_module
        ]
    return "\n".join(sections)


if __name__ == "__main__":
    (DOCS / "api.md").write_text(reference(), encoding="utf-8")
