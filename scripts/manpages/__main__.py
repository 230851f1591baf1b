"""Writes the manual pages to man/. `make man` runs this."""

from . import ROOT, pages

for name, page in pages().items():
    (ROOT / "man" / name).write_text(page, encoding="ascii")
    print(f"Wrote man/{name}")
