"""Finding C-MAPSS files on this computer."""

import os
from collections.abc import Sequence
from pathlib import Path

from skrel.datasets._archives import Content, list_members, load_file, members_named


def cmapss_folder(data_home: str | os.PathLike[str] | None) -> Path:
    if data_home is None:
        data_home = os.environ.get("SKREL_DATA") or Path.home() / ".cache" / "skrel"
    if not isinstance(data_home, str | os.PathLike):
        raise ValueError(f"data_home must be the path of a folder, or None; got {data_home!r}.")
    home = Path(data_home).expanduser()
    if home.is_file():
        raise ValueError(
            f"The data folder {home} is a file. Set data_home or SKREL_DATA to a folder, "
            "and put the data in cmapss/ inside it."
        )
    return home / "cmapss"


def find_loose_files(folder: Path, names: Sequence[str]) -> dict[str, Content]:
    """Those of the files that lie in the folder, plain or else gzipped."""
    found = {}
    for name in names:
        paths = [path for path in (folder / name, folder / f"{name}.gz") if path.is_file()]
        if paths:
            found[name] = load_file(paths[0])
    return found


def find_zipped_files(folder: Path, names: Sequence[str]) -> dict[str, Content] | None:
    """The files from the first zip in the folder that holds them all."""
    damage = None
    for path in sorted(folder.glob("[!.]*.[zZ][iI][pP]")):
        try:
            members = list_members(load_file(path))
            matches = {name: members_named(members, name) for name in names}
            if all(matches.values()):
                return {name: found[0].load() for name, found in matches.items()}
        except ValueError as error:
            # Another zip may still hold a good copy.
            damage = damage or error
    if damage is not None:
        raise damage
    return None
