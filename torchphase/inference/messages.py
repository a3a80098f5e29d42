"""What is logged about one recording, kept for its report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collector: ContextVar[list[logging.LogRecord] | None] = ContextVar("collector", default=None)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (records := _collector.get()) is not None:
            records.append(record)


_HANDLER = _Handler()


@contextmanager
def collecting(records: list[logging.LogRecord]) -> Iterator[None]:
    """Add to the list what this thread logs within the block."""
    logging.getLogger("torchphase").addHandler(_HANDLER)
    token = _collector.set(records)
    try:
        yield
    finally:
        _collector.reset(token)
