"""Two savings for the time in which JAX traces a large program."""

import contextlib
import gc
from collections.abc import Iterator

from jax.extend import source_info_util


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes a great many objects that last, and searching them for cycles again and again
    takes up to a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def one_traceback() -> contextlib.AbstractContextManager[None]:
    """Recording and lowering one for each operation takes a fifth of the time."""
    return source_info_util.user_context(source_info_util.current().traceback)
