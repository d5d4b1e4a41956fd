"""Filling a template. Every value is escaped, and the page may load nothing and run no script but its own."""

import base64
import hashlib
from pathlib import Path

from lshjoin.storage.location import Location

_TEMPLATES = Path(__file__).with_name("templates")


def write_page(path: Location, template: str, **values: object) -> None:
    """Write the page that a template makes of these values."""
    import jinja2  # Most runs write no page.

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "score": _spell_score}
    script = (_TEMPLATES / "slider.js").read_text()
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.get_template(template).render(values, script=script, script_hash=script_hash)
    with path.create() as file:
        file.write(page.encode(errors="replace"))


def _spell_score(score: float, digits: int = 4) -> str:
    return f"{score + 0.0:.{digits}g}"
