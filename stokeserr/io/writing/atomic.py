"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stokeserr.errors import ExistingFileError, InputError, spell

DESCRIPTORS = Path("/proc/self/fd")  #: Where Linux shows open files, even those without a name.


def check_output(path: str | os.PathLike, overwrite: bool, inputs: Iterable[str | os.PathLike] = ()) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    if path.exists():
        if not path.is_file():
            raise InputError(f"Cannot write {path}: it is a device or a pipe. Name a file.")
        if any(source.exists() and path.samefile(source) for source in (Path(name).expanduser() for name in inputs)):
            raise ExistingFileError(f"The output {path} is also an input. Choose another name.")
        if not overwrite:
            raise ExistingFileError(f"{path} exists. Choose another name, or give {spell('overwrite', True)}.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {path.parent} is read-only. Choose another folder.")


@contextmanager
def atomic(path: str | os.PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds, and is removed if it fails."""
    path = Path(path).expanduser()
    check_output(path, overwrite)
    temporary = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        check_output(path, overwrite)  # another run may have taken the name meanwhile
        temporary.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)  # a full disk names no file
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: str | os.PathLike, overwrite: bool) -> Iterator[BinaryIO]:
    """As `atomic`, with an open file. On Linux it has no name until it is whole, so even a kill leaves nothing."""
    with atomic(path, overwrite) as temporary:
        nameless = _open_nameless(temporary.parent)
        with nameless or temporary.open("wb+") as file:
            yield file
            if nameless:
                file.flush()
                os.fsync(file.fileno())
                # Python follows the link to the descriptor only if it is given a folder's descriptor too.
                os.link(DESCRIPTORS / str(file.fileno()), temporary, src_dir_fd=file.fileno())


def _open_nameless(folder: Path) -> BinaryIO | None:
    if not hasattr(os, "O_TMPFILE") or not DESCRIPTORS.is_dir():
        return None
    try:
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "rb+")
    except OSError:  # not every file system can
        return None
