"""Tables of names whose values are imported when they are used, so that a job loads only the code that it runs."""

import functools
import pkgutil
from collections.abc import Iterator, Mapping
from typing import TypeVar

Value = TypeVar("Value")
load = functools.cache(pkgutil.resolve_name)  # It imports the object that "package.module:name" stands for.


class LazyTable(Mapping[str, Value]):
    """A mapping from names to objects in `package`, each of which is given as "module:object"."""

    def __init__(self, package: str, paths: Mapping[str, str]) -> None:
        self._package, self._paths = package, paths

    def __getitem__(self, name: str) -> Value:
        return load(f"{self._package}.{self._paths[name]}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)
