"""The folder in which programs are kept, so that a second run starts sooner."""

import contextlib
import os
import stat
import warnings
from pathlib import Path
from typing import Any

_MOST_BYTES = 200 * 2**20


def trim(folder: Path, limit: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit within `limit` bytes."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        files = {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(
            files, key=lambda path: -max(files[path].st_atime, files[path].st_mtime)
        ):
            if (limit := limit - files[path].st_size) < 0:
                path.unlink()


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write their files."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group = grp.getgrgid(number)
        return {group.gr_name, *group.gr_mem} == {pwd.getpwuid(os.getuid()).pw_name}
    return False


def open_to_others(folder: Path) -> Path | None:
    """The folder, or one above it, through which another user could put a program there."""
    for place in (folder, *folder.parents) if hasattr(os, "getuid") else ():
        status = place.stat()
        shared = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
        )
        guarded = status.st_mode & stat.S_ISVTX and place != folder  # as /tmp is
        if status.st_uid not in (0, os.getuid()) or (shared and not guarded):
            return place
    return None


def _private(folder: Path) -> Path | None:
    """The folder, made if need be, or None if it cannot be used."""
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        folder = folder.resolve()
        if (place := open_to_others(folder)) is not None:
            warnings.warn(
                f"Other users can write to {place}, so no compiled programs are kept there or "
                "loaded from there. Set XDG_CACHE_HOME to a folder that is yours alone.",
                stacklevel=1,
            )
            return None
        folder.chmod(0o700)  # which also shuts off any file in it that others may write
    except OSError:
        return None
    trim(folder, _MOST_BYTES)
    return folder


def keep_programs() -> None:
    """Traced programs go into our own folder, and so do compiled ones, unless the user has given
    JAX another."""
    import jax

    from ..numerics import keeping

    config: Any = jax.config
    if not config.jax_enable_compilation_cache:
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    keeping.folder = folder = _private(home / "jaxsync") if home.is_absolute() else None
    if folder is not None and config.jax_compilation_cache_dir is None:
        config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
