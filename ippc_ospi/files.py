"""Where the package keeps its files, and how they are read and written."""

import os
import re
import shutil
import tomllib
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import platformdirs
import webencodings

from ippc_ospi.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20


def shipped(folder: str) -> Path:
    """`rddl`, `policies` or `server`: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).parent
    return package / "data" / folder if (package / "data").is_dir() else package.parent / folder


def cache_folder() -> Path:
    return Path(os.environ.get("IPPC_OSPI_CACHE") or platformdirs.user_cache_dir("ippc-ospi"))


def decode(data: bytes, errors: str = "replace") -> str:
    """Text with plain newlines, from UTF-8 or from UTF-16 with its byte-order mark.

    RDDL's code is ASCII, so what is replaced in a legacy code page can only be in a comment.
    """
    text = webencodings.decode(data, "utf-8", errors)[0]
    # Joined files carry byte-order marks in the middle; old DOS editors end a file with Ctrl-Z.
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def read_text(path: Path, errors: str = "replace") -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB")
    try:
        return decode(data, errors)
    except UnicodeDecodeError as error:
        line = 1 + data[: error.start].count(b"\n")
        raise InputError(
            f"{path}:{line}: the encoding is unknown; save the file as UTF-8"
        ) from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    if "\N{REPLACEMENT CHARACTER}" in repr(values):  # in a comment, it would do no harm
        raise InputError(f"{path}: the encoding is unknown; save the file as UTF-8")
    return values


def write_atomically(path: Path, data: bytes) -> None:
    """Readers see the old file or the new one, never a part. A link, a pipe or a device is
    written through, since a new file would take its place."""
    try:
        if path.is_symlink() or (path.exists() and not _is_lone_file(path)):
            path.write_bytes(data)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            _replace(path, data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _is_lone_file(path: Path) -> bool:
    return path.is_file() and path.stat().st_nlink == 1


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[str | Path | None] = ()
) -> None:
    """Fail before long work whose result could not be saved, or would replace an input or
    another result. `outputs` are by the flag that names each."""
    taken = {_identity(Path(path)): f"the input {path}" for path in inputs if path}
    for flag, path in outputs.items():
        if path:
            _check_writable(path)
            if (other := taken.setdefault(_identity(path), flag)) != flag:
                raise InputError(f"{flag} would write {path} over {other}; name another file")


def _identity(path: Path) -> object:
    """Equal for two names of one file."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    if path.exists() and not _is_lone_file(path):
        return
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder")
