"""Waits for what an agent returns, whether it was written for Twisted, for asyncio or for both."""

import sys
import types
from asyncio import AbstractEventLoop, Task, get_running_loop
from collections.abc import Awaitable, Callable, Coroutine, Generator
from functools import partial
from typing import Any, TypeVar, cast

from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.internet.defer import Deferred

_T = TypeVar("_T")

_tasks: set[Task[Any]] = set()
"""An event loop holds its tasks only weakly."""


def asDeferred(awaitable: Awaitable[_T]) -> Deferred[_T]:
    """Run the awaitable. Under the asyncio reactor it is a Task, which may await Deferreds too."""
    coroutine = _wait(awaitable)
    loop = _reactorsLoop()
    if loop is None:
        return Deferred.fromCoroutine(coroutine)
    task = loop.create_task(_wait(_withDeferredsAsFutures(coroutine, loop)))
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    return Deferred.fromFuture(task)


async def _wait(awaitable: Awaitable[_T]) -> _T:
    return await awaitable


def _reactorsLoop() -> AbstractEventLoop | None:
    """The running loop of the asyncio reactor. A test on a `Clock` must not wait for another."""
    # Importing the reactor would install one.
    if not isinstance(sys.modules.get("twisted.internet.reactor"), AsyncioSelectorReactor):
        return None
    try:
        return get_running_loop()
    except RuntimeError:
        return None


@types.coroutine
def _withDeferredsAsFutures(
    coroutine: Coroutine[Any, Any, _T], loop: AbstractEventLoop
) -> Generator[Any, None, _T]:
    """Step through the coroutine on behalf of a Task, which by itself rejects a Deferred."""
    resume: Callable[[], Any] = partial(coroutine.send, None)
    while True:
        try:
            awaited = resume()
        except StopIteration as finished:
            return cast(_T, finished.value)
        try:
            if isinstance(awaited, Deferred):
                result = yield from awaited.asFuture(loop)
                # The future took the result, and the coroutine will look for it in the Deferred.
                awaited.addCallback(lambda _, result: result, result)
            else:
                yield awaited
        except BaseException as error:
            resume = partial(coroutine.throw, error)
        else:
            resume = partial(coroutine.send, None)
