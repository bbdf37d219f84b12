"""Answer requests from standard input until it closes. Any failure ends the process, and the parent quotes its log."""

import os
import sys

from . import wire


def _refuse_network(event: str, _: tuple[object, ...]) -> None:
    if event in ("socket.connect", "socket.bind", "socket.sendto", "socket.getaddrinfo", "socket.gethostbyname"):
        raise PermissionError(f"MetaDrive may not use the network ({event})")


def main() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # MetaDrive and Panda3D print, and that must not reach the pipe
    sys.addaudithook(_refuse_network)
    from .world import World

    world = World()
    while True:
        try:
            request, _ = wire.receive(sys.stdin.buffer.read)
        except EOFError:
            return
        match request.pop("do"):
            case "place":
                reply = wire.encode(world.place(**request))
            case "drive":
                reply = wire.encode(world.drive(**request))
            case "render":
                reply = wire.encode({}, world.render(**request))
            case other:
                raise ValueError(f"unknown request {other!r}")
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    main()
