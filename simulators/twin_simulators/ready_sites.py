"""The ready sites of `config/`."""

from pathlib import Path


def block9() -> Path:
    """A wheel carries a copy; a checkout has the original."""
    here = Path(__file__).parent
    packaged = here / "sites" / "block9" / "site.toml"
    return packaged if packaged.exists() else here.parents[1] / "config" / "block9" / "site.toml"
