"""Sorts the exceptions of a task group, so that each failure is reported once."""

from collections.abc import Callable, Iterable

from .._errors import ExecutionError


def distinct(
    errors: Iterable[BaseException], is_expected: Callable[[BaseException], bool]
) -> list[BaseException]:
    """Drop each error that is expected or passes on an earlier one, inside exception groups too."""
    kept: list[BaseException] = []
    seen: set[int] = set()

    def is_old(error: BaseException) -> bool:
        return all(map(is_expected, [each for each in origins(error) if id(each) not in seen]))

    for error in errors:
        if is_old(error):
            continue
        if isinstance(error, BaseExceptionGroup) and error.subgroup(is_old) is not None:
            error = error.split(is_old)[1] or error
        kept.append(error)
        seen.update(map(id, origins(error)))
    return kept


def origins(error: BaseException) -> list[BaseException]:
    """List what was first raised, from under any exception groups and `ExecutionError`s."""
    if isinstance(error, BaseExceptionGroup):
        return [origin for inner in error.exceptions for origin in origins(inner)]
    if type(error) is ExecutionError and error.__cause__ is not None:
        return origins(error.__cause__)
    return [error]
