"""A folder that keeps a sweep's finished chunks, so that the same call can resume it.

`manifest.json` says which sweep it is, and each chunk is a file `chunk-NUMBER.npz`. Every file
appears whole or not at all.
"""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files import PARTIAL, atomic, check_writable
from .._version import __version__
from .kernel import Chunk

FORMAT = "jaxsync-store"
FORMAT_VERSION = 1


class Store:
    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, Any], chunk_size: int
    ) -> None:
        """Open the store for the sweep that `identity` describes, or create it.

        An existing store keeps its own `chunk_size`.
        """
        self.path, self.chunk_size = Path(path), chunk_size
        manifest = self.path / "manifest.json"
        if manifest.exists():
            self.chunk_size = self._check(manifest, identity)
            return
        if self.path.exists() and (not self.path.is_dir() or any(self._foreign_files())):
            raise ValueError(
                f"{self.path} exists and is not a sweep's store. Give a new or empty folder."
            )
        if not self.path.exists():
            check_writable(self.path).mkdir()
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "jaxsync_version": __version__,
        }
        with self._writing(manifest) as temporary:
            text = json.dumps(header | {"chunk_size": chunk_size, "sweep": identity}, indent=1)
            temporary.write_text(text, encoding="utf-8")

    def _foreign_files(self) -> Iterator[Path]:
        return (file for file in self.path.iterdir() if not file.name.startswith(PARTIAL))

    def _check(self, manifest: Path, identity: dict[str, Any]) -> int:
        try:
            found = json.loads(manifest.read_text(encoding="utf-8"))
            newer = found["format"] == FORMAT and found["format_version"] > FORMAT_VERSION
            stored, size = ({}, 0) if newer else (dict(found["sweep"]), int(found["chunk_size"]))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{manifest} is damaged, or is not a sweep's manifest. Give another store."
            ) from error
        if newer:
            raise ValueError(
                f"The store {self.path} was made by a newer jaxsync. Upgrade to resume it."
            )
        if changed := [key for key in identity if stored.get(key) != identity[key]]:
            raise ValueError(
                f"The store {self.path} belongs to another sweep: its {' and '.join(changed)} "
                "differed. It was left as it is. Repeat the original call, or give another store."
            )
        return size

    @contextlib.contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            with atomic(path) as temporary:
                yield temporary
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the store {self.path}: {error.strerror}. The finished chunks are "
                "safe; mend this and repeat the same call to resume.",
            ) from error

    def _file(self, chunk: int) -> Path:
        return self.path / f"chunk-{chunk:07d}.npz"

    def read(self, chunk: int, count: int) -> Chunk | None:
        """None if the chunk is missing or damaged, so that it is computed again."""
        try:
            with self._file(chunk).open("rb") as raw, np.load(raw, allow_pickle=False) as file:
                found = Chunk(file["value"], file["error"], file["code"], str(file["method"]))
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return found if len(found.value) == count else None

    def write(self, chunk: int, result: Chunk) -> None:
        with self._writing(self._file(chunk)) as temporary:
            np.savez(temporary, **result._asdict())
