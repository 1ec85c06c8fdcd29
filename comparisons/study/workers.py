"""Sending blocks of replicates to this process, to local workers or to a Dask cluster."""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import cloudpickle
from joblib import Parallel, delayed

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from comparisons.study.replicates import Block, Plan

Task = tuple[int, Array]  # A scenario, and the numbers of some of its replicates.
_CONNECT_SECONDS = 10
_current: dict[str, Plan] = {}
# Warning filters and BLAS limits belong to the process, so threads must take turns.
_one_at_a_time = threading.Lock()


def run_tasks(
    plans: Sequence[Plan], tasks: Sequence[Task], jobs: int, scheduler: Any
) -> Iterator[tuple[int, Block]]:
    """Each task's scenario and block, in the order in which they finish."""
    if not tasks:
        return
    if scheduler is None and jobs == 1:
        yield from ((i, plans[i].run(numbers)) for i, numbers in tasks)
        return
    parcels = [(uuid.uuid4().hex, cloudpickle.dumps(plan)) for plan in plans]
    if scheduler is not None:
        yield from _on_cluster(parcels, tasks, scheduler)
        return
    workers = Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    yield from workers(delayed(_work)(parcels[i], i, numbers, os.getpid()) for i, numbers in tasks)


def _work(
    parcel: tuple[str, bytes], scenario: int, numbers: Array, parent: int | None = None
) -> tuple[int, Block]:
    """A worker keeps the last plan, with its census sums and its compiled model."""
    if parent is not None and parent == os.getppid():
        _leave_with(parent)
    with _one_at_a_time:
        name, content = parcel
        if name not in _current:
            _current.clear()
            _current[name] = pickle.loads(content)
        return scenario, _current[name].run(numbers)


@cache
def _leave_with(parent: int) -> None:
    """A study that is killed cannot stop its workers, so they watch for that themselves."""

    def watch() -> None:
        _outlive(parent)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _outlive(parent: int) -> None:
    """Return once that process has ended."""
    if sys.platform == "win32":
        # An orphan keeps its parent's id there.
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        except OSError:
            return  # It is gone already.
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(1)


def _on_cluster(
    parcels: list[tuple[str, bytes]], tasks: Sequence[Task], scheduler: Any
) -> Iterator[tuple[int, Block]]:
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler= needs Dask. Install bayessae with its extra 'dask'.") from None
    ours = not isinstance(scheduler, distributed.Client)
    try:
        client = (
            distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            if ours
            else scheduler
        )
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
    try:
        # As a task, and not as scattered data, a plan outlives the workers that hold it.
        sent = [client.submit(_as_parcel, *parcel, key=f"plan-{parcel[0]}") for parcel in parcels]
        futures = [client.submit(_work, sent[i], i, numbers, pure=False) for i, numbers in tasks]
        # Without the loop, Dask would look for a default client.
        pending = distributed.as_completed(futures, loop=client.loop)
        futures.clear()  # So that the cluster can forget each block once it is fetched.
        for future in pending:
            yield future.result()
    finally:
        if ours:
            client.close()


def _as_parcel(name: str, content: bytes) -> tuple[str, bytes]:
    return name, content
