"""Serve requests that arrive together with one piece of work."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Mapping
from typing import Generic, TypeVar

Group = TypeVar("Group", bound=Hashable)
Result = TypeVar("Result")
_MOST_AT_ONCE = 100  # bounds how long one round holds the event loop


class Coalescer(Generic[Group, Result]):
    """Whoever asks while a round of their group is under way is served by the next, with all who came meanwhile.

    No one waits for company, and no one gets a result from before they asked, so this is no cache.
    """

    def __init__(self, work: Callable[[Group, list[str]], Awaitable[Mapping[str, Result]]]) -> None:
        self._work = work
        self._waiting: dict[Group, list[tuple[str, asyncio.Future[Mapping[str, Result]]]]] = {}
        self._runners: set[asyncio.Task[None]] = set()

    async def ask(self, group: Group, name: str) -> Result | None:
        if group not in self._waiting:
            self._waiting[group] = []
            self._runners.add(runner := asyncio.create_task(self._run(group)))
            runner.add_done_callback(self._runners.discard)
        future = asyncio.get_running_loop().create_future()
        self._waiting[group].append((name, future))
        results: Mapping[str, Result] = await future
        return results.get(name)

    async def _run(self, group: Group) -> None:
        waiting = self._waiting[group]
        try:
            while served := waiting[:_MOST_AT_ONCE]:
                del waiting[:_MOST_AT_ONCE]
                try:
                    outcome: Mapping[str, Result] | Exception = await self._work(group, list(dict(served)))
                except Exception as error:
                    outcome = error
                for future in (future for _, future in served if not future.done()):
                    if isinstance(outcome, Exception):
                        future.set_exception(outcome)
                    else:
                        future.set_result(outcome)
        finally:
            del self._waiting[group]
