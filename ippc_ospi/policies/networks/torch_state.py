"""Our networks run under Torch's usual settings, whatever the host's are, and leave those alone."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def usual_torch() -> Iterator[None]:
    """Gradients, float32 and the CPU. A user's own module is never called in here."""
    dtype = torch.get_default_dtype()
    is_on_cpu = torch.get_default_device().type == "cpu"  # naming a device slows every operation
    torch.set_default_dtype(torch.float32)
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cpu", enabled=False),
            contextlib.nullcontext() if is_on_cpu else torch.device("cpu"),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextlib.contextmanager
def private_torch() -> Iterator[None]:
    """The same for work that draws random numbers, which the host must not miss."""
    with usual_torch(), torch.random.fork_rng([]):
        yield


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Our matrices are too small to share between threads, and waiting for them costs time."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
