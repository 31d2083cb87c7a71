"""On the PYTHONPATH of the commands under test: records each address that they use, and refuses all but loopback."""

import os
import sys

WATCHED = {
    "socket.connect": 1,
    "socket.sendto": 1,
    "socket.bind": 1,
    "socket.getaddrinfo": 0,
    "socket.gethostbyname": 0,
}
LOOPBACK = ("127.0.0.1", "::1", "localhost")


def watch(event, arguments):
    if event not in WATCHED:
        return
    address = arguments[WATCHED[event]]
    if WATCHED[event] and not isinstance(address, tuple):
        return  # a Unix socket
    host = address[0] if WATCHED[event] else address
    host = host.decode() if isinstance(host, bytes) else host
    with open(os.environ["CACI_TEST_ADDRESSES"], "a") as log:
        print(os.getpid(), event, host, file=log)
    if host not in LOOPBACK:
        raise PermissionError(f"tests may use loopback only, not {host}")


if "CACI_TEST_ADDRESSES" in os.environ:
    sys.addaudithook(watch)
