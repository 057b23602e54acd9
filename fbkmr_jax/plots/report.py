"""The HTML report."""

import os
from html import escape

from fbkmr_jax.files import atomic_path
from fbkmr_jax.plots import wording
from fbkmr_jax.plots.digest import Digest


def write_report(digest: Digest, path: str | os.PathLike[str]) -> None:
    """Write one self-contained page."""
    lines = [*wording.overview(digest.contents), *digest.diagnostics["warnings"]]
    with atomic_path(path) as temporary:
        temporary.write_text("".join(f"<p>{escape(line)}</p>" for line in lines), encoding="utf-8")
