"""Running independent tasks through Dask, which is an optional extra."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from ptainfer.errors import InputError

CONNECT_SECONDS = 15

# Dask would restart a worker that compiles for minutes without a heartbeat.
LOCAL_SETTINGS = {"distributed.scheduler.worker-ttl": None}


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of this scheduler, or of as many local processes on the loopback interface; or else None."""
    if workers is None and scheduler is None:
        yield None
        return
    try:
        import dask
        import distributed
    except ImportError as error:
        raise InputError(
            '--workers and --scheduler need Dask. In a clone of ptainfer, run: pip install ".[dask]"'
        ) from error
    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: no Dask scheduler answers there. Give the address that "
                "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
            ) from error
        yield stack.enter_context(client)


def completed(
    client: Any, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, ...]]
) -> Iterator[tuple[str, Any]]:
    """Each task's name and result as it ends. For one that Dask could not finish, the reason as text.

    Tasks are handed out one to a worker: a task changes process-wide settings, and must not be blamed for
    the death of a worker in which it only waited.
    """
    waiting, running, told = list(tasks), dict[str, tuple[str, Any]](), False
    while waiting or running:
        alive = set(client.nthreads())
        if not (alive or running or told):
            print("Waiting for Dask workers.", file=sys.stderr)
        told = not alive
        for worker in sorted(alive - set(running))[: len(waiting)]:
            name = waiting.pop(0)
            running[worker] = (
                name,
                client.submit(partial(_alone, function, *tasks[name]), pure=False, workers=[worker]),
            )
        time.sleep(0.2)
        for worker, (name, future) in list(running.items()):
            if future.status == "finished":
                yield name, future.result()
            elif worker not in alive:
                yield name, "its worker died. Check the memory and the time limit of the workers."
            elif future.done():
                yield name, f"Dask could not run it ({future.status}). Check that workers have this ptainfer."
            else:
                continue
            future.cancel()
            del running[worker]


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call with the cluster hidden, or xarray would ask it for a lock on a file that is only in memory."""
    import dask

    with dask.config.set(scheduler="synchronous"):
        return function(*arguments)
