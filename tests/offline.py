"""An audit hook that sees every connection and look-up of a host that Python makes, and stops all but loopback."""

#: By event, the place of its address or host among the arguments.
_EVENTS = {
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg"), 1),
    **dict.fromkeys(("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr", "socket.getnameinfo"), 0),
}
LOOPBACK = {"127.0.0.1", "::1", "localhost"}
#: Kept as well as raised, since a library may catch the error and go on.
hosts = []


def watch(event, arguments):
    if event not in _EVENTS:
        return
    address = arguments[_EVENTS[event]]
    if isinstance(address, tuple):
        address = address[0]
    elif _EVENTS[event] or address is None:  # a Unix socket, or a wildcard to listen on
        return
    hosts.append(address)
    if address not in LOOPBACK:
        raise PermissionError(f"tried to reach {address}")
