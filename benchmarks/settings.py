"""What the command line asks of every part."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Settings:
    folder: Path
    quick: bool
    names: list[str]
    """Prefixes of the rows to measure. All are measured if there is none."""
    patience: float
    keep_peers: bool
    against: Path | None

    def is_chosen(self, name: str) -> bool:
        return not self.names or name.startswith(tuple(self.names))

    def merged(
        self, part: str, names: Iterable[str], measure: Callable[[str, Any], Any]
    ) -> dict[str, Any]:
        """The saved rows of a part, with the chosen ones measured anew and saved at once.

        `measure` takes the row's name and what was saved for it, or None.
        """
        path, names = self.folder / f"{part}.json", list(names)
        rows = json.loads(path.read_text()) if path.exists() else {}
        for name in filter(self.is_chosen, names):
            rows[name] = measure(name, rows.get(name))
            path.write_text(json.dumps(rows, indent=1))
        return {name: rows[name] for name in names if name in rows}
