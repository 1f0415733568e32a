"""Writing files so that a reader sees the old contents or the new, and never a part."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL = ".partial-"


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Find out now, and not after long work, whether `path` can be written."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise ValueError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it first."
        )
    trial = _beside(path)
    try:
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    return path


def _beside(path: Path) -> Path:
    return path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}{path.suffix}")


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary name with the same suffix, which replaces `path` if all goes well."""
    path = Path(os.path.realpath(path))
    temporary = _beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
