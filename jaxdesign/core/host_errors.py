"""Carrying an exception out of a callback, to the call that ran it and to no other.

JAX turns a callback's exception into text. The text carries a ticket, by which the caller claims
the exception itself.
"""

import collections
import re
import uuid

_MOST_UNCLAIMED = 64  # a kernel in the user's own loop has no driver to claim them
_WAITING: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=_MOST_UNCLAIMED)


def ticketed(error: BaseException) -> RuntimeError:
    """What to raise inside a callback in place of `error`."""
    ticket = uuid.uuid4().hex
    _WAITING.append((ticket, error))
    return RuntimeError(f"The external simulator raised {error!r} (ticket {ticket})")


def claim(reported: Exception) -> BaseException | None:
    """The exception behind an error that JAX reported, if there is one."""
    tickets = re.findall(r"ticket ([0-9a-f]{32})", str(reported))
    for entry in list(_WAITING):
        if entry[0] in tickets:
            _WAITING.remove(entry)
            return entry[1]
    return None
