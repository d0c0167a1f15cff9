"""Keeps an object's results under a digest of all its inputs, so that they never go stale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar, cast

from pyscf_cm.runtime.digest import digest

Value = TypeVar("Value")


def once(results: dict[str, object], name: str, compute: Callable[[], Value]) -> Value:
    if name not in results:
        results[name] = compute()
    return cast(Value, results[name])


class Keeper:
    _key: str | None = None
    _results: dict[str, object]

    def _inputs(self) -> list[object]:
        """All that the results depend on."""
        raise NotImplementedError

    def _current(self) -> dict[str, object]:
        """The results of the present inputs. Those of earlier ones are dropped."""
        key = digest(self._inputs())
        if key != self._key:
            self._key, self._results = key, {}
        return self._results

    def _once(self, name: str, compute: Callable[[], Value]) -> Value:
        return once(self._current(), name, compute)

    def _forget(self) -> None:
        self._key, self._results = None, {}

    def _numbers(self) -> dict[str, object]:
        """The results that are worth a place in a pickle."""
        return {name: value for name, value in self._results.items() if isinstance(value, float)}


class Kept(Generic[Value]):
    """An attribute of a ``Keeper`` that is None until it is computed, and again once an input has changed."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, keeper: Keeper | None, owner: type | None = None) -> Value | None:
        return None if keeper is None else cast("Value | None", keeper._current().get(self._name))

    def __set__(self, keeper: Keeper, value: Value | None) -> None:
        keeper._current()[self._name] = value
