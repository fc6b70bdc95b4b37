"""Folders of partial results, which may only be resumed with the settings that made them."""

import json
from pathlib import Path
from typing import Any

from fewbit_rx.errors import SetupError
from fewbit_rx.files import atomic_file

SETTINGS_FILE = "settings.json"


def claim_folder(folder: Path, settings: dict[str, Any]) -> None:
    """Record `settings` in a new folder, or check that an existing one was made with them."""
    record, wanted = folder / SETTINGS_FILE, json.loads(json.dumps(settings))
    if not record.exists():
        with atomic_file(record) as temporary:
            temporary.write_text(json.dumps(wanted, indent=1))
        return
    try:
        found = dict(json.loads(record.read_text()))
    except (ValueError, TypeError) as error:
        raise SetupError(f"{record} is damaged; delete {folder} to start afresh") from error
    if changed := [name for name in {**found, **wanted} if found.get(name) != wanted.get(name)]:
        raise SetupError(
            f"{folder} holds a run with other settings ({', '.join(changed)}); "
            "repeat them to resume it, or delete that folder to start afresh"
        )
