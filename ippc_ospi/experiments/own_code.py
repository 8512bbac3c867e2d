"""A user's own function, named as `module:name` or `file.py:name`.

Only the command line, a suite file and `evaluate` give such names. Nothing that a policy file, a
result or a server says is ever imported.
"""

import base64
import contextlib
import importlib
import importlib.machinery
import importlib.util
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import cloudpickle

from ippc_ospi.errors import InputError, suggestion
from ippc_ospi.settings import Settings

if TYPE_CHECKING:
    from ippc_ospi.agent.config import Options

_NAME = re.compile(r"(.+\.py|[\w.]+):(\w+)")


def names_code(word: str, folder: Path = Path()) -> bool:
    """A file of that very name comes first. `file.py` alone stands for `file.py:policy`."""
    return word.endswith(".py") or bool(_NAME.fullmatch(word) and not (folder / word).exists())


class Code(Settings):
    """It holds its module's file, so that a job can run on a machine that lacks it."""

    module: str
    name: str
    root: str  # the folder from which the module is imported
    file: str  # within that
    content: str  # in base64

    @classmethod
    def find(cls, word: str, folder: Path = Path()) -> Self:
        """Nothing is run yet. `folder` is searched first, as the current one is by `python -m`."""
        if not (found := _NAME.fullmatch(f"{word}:policy" if word.endswith(".py") else word)):
            raise InputError(f"`{word}` must be `module:name` or `file.py:name`")
        module, name = found.groups()
        if module.endswith(".py"):
            path = (folder / module).absolute()
            module, root = path.stem, path.parent
        else:
            path = _file_of(module, [str(folder.absolute()), *sys.path])
            root = path.parents[module.count(".") + (path.stem == "__init__")]
        try:
            content = base64.b64encode(path.read_bytes()).decode()
        except OSError as error:
            raise InputError(f"cannot import `{found[1]}`: {error.strerror}") from None
        file = path.relative_to(root).as_posix()
        return cls(module=module, name=name, root=str(root), file=file, content=content)

    @property
    def path(self) -> Path:
        return Path(self.root, self.file)

    def at_hand(self, scratch: Path) -> Self:
        """Itself if its file is here and unchanged, and otherwise a copy in that folder."""
        content = base64.b64decode(self.content)
        with contextlib.suppress(OSError):
            if self.path.read_bytes() == content:
                return self
        copy = self.model_copy(update={"root": str(scratch)})
        copy.path.parent.mkdir(parents=True, exist_ok=True)
        copy.path.write_bytes(content)
        return copy

    def load(self) -> Any:
        try:
            with _first_on_path(self.root):
                module = importlib.import_module(self.module)
        except Exception as error:
            raise InputError(f"cannot import `{self.module}`: {error!r}") from None
        if Path(getattr(module, "__file__", None) or "").resolve() != self.path.resolve():
            raise InputError(f"another module is called `{self.module}`; rename {self.path}")
        if not hasattr(module, self.name):
            hint = suggestion(self.name, dir(module))
            raise InputError(f"`{self.module}` has no `{self.name}`{hint}")
        cloudpickle.register_pickle_by_value(module)  # worker processes cannot import it
        return getattr(module, self.name)


@dataclass(frozen=True)
class Parts:
    """What the user names for a session."""

    policy_file: Path | None
    code: dict[str, Code]  # by its part: policy, leaf or choice

    @classmethod
    def named(
        cls, policy: str | None, leaf: str | None, choice: str | None, folder: Path = Path()
    ) -> Self:
        file = folder / policy if policy and not names_code(policy, folder) else None
        words = {"policy": None if file else policy, "leaf": leaf, "choice": choice}
        return cls(file, {part: Code.find(word, folder) for part, word in words.items() if word})

    @property
    def files(self) -> list[Path | None]:
        return [self.policy_file, *(own.path for own in self.code.values())]

    def given_to(self, options: "Options") -> "Options":
        own = {f"own_{part}": code.load() for part, code in self.code.items()}
        return replace(options, policy=self.policy_file, **own)


def _file_of(module: str, folders: list[str]) -> Path:
    """Unlike `importlib.util.find_spec`, this runs no package's `__init__`."""
    first, *rest = module.split(".")
    spec = importlib.machinery.PathFinder.find_spec(first, folders)
    spec = spec or (importlib.util.find_spec(first) if first else None)  # an editable install
    for part in rest:
        inside = list(spec.submodule_search_locations or ()) if spec else []
        spec = importlib.machinery.PathFinder.find_spec(part, inside)
    if not (spec and spec.origin and spec.has_location):
        raise InputError(f"cannot import `{module}`: there is no such module")
    return Path(spec.origin).absolute()


@contextlib.contextmanager
def _first_on_path(folder: str) -> Iterator[None]:
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)
