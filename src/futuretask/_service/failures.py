"""Sorts the exceptions of a task group, so that each failure is reported once."""

from collections.abc import Callable, Iterable, Iterator

from .._errors import ExecutionError


def distinct(
    errors: Iterable[BaseException], is_expected: Callable[[BaseException], bool]
) -> list[BaseException]:
    """Drop each error that is expected or passes on an earlier one, inside exception groups too."""
    kept: list[BaseException] = []
    seen: set[int] = set()

    def is_old(error: BaseException) -> bool:
        return all(id(origin) in seen or is_expected(origin) for origin in origins(error))

    for error in errors:
        old, new = error.split(is_old) if isinstance(error, BaseExceptionGroup) else (None, None)
        if not is_old(error):
            kept.append(error if old is None or new is None else new)
            seen.update(map(id, origins(kept[-1])))
    return kept


def origins(error: BaseException) -> Iterator[BaseException]:
    """Yield what was first raised, from under any exception groups and `ExecutionError`s."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from origins(inner)
    elif type(error) is ExecutionError and error.__cause__ is not None:
        yield from origins(error.__cause__)
    else:
        yield error
