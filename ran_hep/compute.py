"""Devices, threads and seeds: what makes a fit repeat exactly on any number of cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from enum import IntEnum
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from ran_hep.arrays import Array
from ran_hep.errors import InputError, suggestion
from ran_hep.large.chunks import blocks
from ran_hep.shards import added

Input = TypeVar("Input")
Output = TypeVar("Output")
Progress = Callable[[int, int], None]
Network = Callable[[torch.Tensor], torch.Tensor]

DEVICES = ("auto", "cpu", "cuda", "mps")
# torch's thread count and its global generator belong to the process, and Dask runs tasks in threads.
_TORCH_STATE = threading.RLock()
_threads: list[int] = []
# Metal ends the process if two threads use it at once. A result may use its device long after the fit, to
# make replicas, so a process that has once picked `mps` stays on one thread.
_uses_metal = threading.Event()


def pick_device(name: str) -> torch.device:
    """The torch device for `auto`, `cpu`, `cuda` or `mps`. `auto` takes CUDA if it is there."""
    present = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.mps.is_available()}
    if name == "auto":
        return torch.device("cuda" if present["cuda"] else "cpu")
    if name not in present:
        raise InputError(f"device: '{name}' is unknown. {suggestion(name, DEVICES)}")
    if not present[name]:
        raise InputError(f"device: torch finds no '{name}' device on this machine. Use 'cpu'.")
    if name == "mps":
        _uses_metal.set()
    return torch.device(name)


class Purpose(IntEnum):
    """What a random stream is for. The numbers are part of the result that a seed gives."""

    GAME = 0
    FUNCTIONS = 1
    PLACEMENT = 2
    PLAYED_EVENTS = 3
    BOOTSTRAP = 10
    HALVED_PRIOR = 11
    CLOSURE = 12
    PRIOR = 13
    HIDDEN = 14
    SUBSAMPLE = 15
    POOL = 16
    DIRECTIONS = 17
    ROUNDS = 18
    EMBEDDING = 19


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """An independent random stream for each seed and purpose: a `Purpose`, and any further numbers."""
    return np.random.default_rng([seed, len(purpose), *purpose])


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Seed torch's global generator, which layers draw from as they are built, then restore it."""
    with _TORCH_STATE, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**62)))
        yield


@contextmanager
def own_threads() -> Iterator[None]:
    """Run each torch and BLAS operation on one thread, and leave the parallel work to `in_threads`.

    Sums then run in the same order whatever the number of cores, and small matrices go faster.
    """
    with _TORCH_STATE:
        before = torch.get_num_threads()
        _threads.append(before)
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1, "blas"):
                yield
        finally:
            _threads.pop()
            torch.set_num_threads(before)


def in_threads(function: Callable[[Input], Output], items: Iterable[Input]) -> Iterator[Output]:
    """Map in order. Inside `own_threads`, on as many threads as torch would have used; else on this one."""
    work = list(items)
    count = min(_threads[0] if _threads else 1, len(work), os.cpu_count() or 1)
    if count <= 1 or _uses_metal.is_set():
        yield from map(function, work)
        return
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield from pool.map(function, work)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def tensor(values: Array, device: torch.device | str = "cpu") -> torch.Tensor:
    """A single-precision copy of an array."""
    return torch.from_numpy(np.array(values, dtype=np.float32)).to(device)


def array(values: torch.Tensor) -> Array:
    """A double-precision copy of a tensor."""
    return values.detach().cpu().numpy().astype(np.float64)


def products(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """firstᵀ·second. On a CPU, NumPy's BLAS is the faster, and halves the work for a matrix times itself."""
    if first.device.type != "cpu":
        return first.T @ second
    return torch.from_numpy(first.numpy().T @ second.numpy())


def by_block(function: Callable[[slice], Output], length: int) -> Iterator[Output]:
    """What `function` gives for each block of `length` rows: in order, in threads and without gradients."""
    return in_threads(torch.no_grad()(function), blocks(length))


def gather(function: Callable[[slice], torch.Tensor], length: int) -> Array:
    """The tensors that `function` gives for the blocks of `length` rows, end to end."""
    return np.concatenate(list(by_block(lambda rows: array(function(rows)), length)))


def total(function: Callable[[slice], torch.Tensor], length: int) -> Array:
    """The sum of the tensors that `function` gives for the blocks of `length` rows, in double precision."""
    return added(by_block(lambda rows: array(function(rows)), length))


def evaluate(network: Network, inputs: torch.Tensor) -> Array:
    """A network's output on any number of rows."""
    return gather(lambda rows: network(inputs[rows]), len(inputs))


class Sampler:
    """Draws rows with probability in proportion to |weight|.

    A drawn row then counts with its sign alone, so weights of any spread cost no batch variance.
    """

    def __init__(self, weights: Array) -> None:
        self._rows = np.flatnonzero(weights)
        sizes = np.abs(weights[self._rows])
        self._cumulative = None if np.ptp(sizes) == 0 else np.cumsum(sizes) / sizes.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """`count` row numbers, with replacement."""
        uniform = rng.random(count)
        if self._cumulative is None:
            picks = (uniform * len(self._rows)).astype(np.int64)
        else:
            picks = np.searchsorted(self._cumulative, uniform)
        return self._rows[np.minimum(picks, len(self._rows) - 1)]
