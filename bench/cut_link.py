"""A TCP relay on loopback that can be cut and mended."""

import socket
import threading
from contextlib import suppress


class Relay:
    """Forwards 127.0.0.2:PORT to 127.0.0.1:PORT."""

    def __init__(self, ports: list[int]) -> None:
        self._sockets: list[socket.socket] = []
        self._listeners = [socket.create_server(("127.0.0.2", port)) for port in ports]
        self.whole = True
        for listener in self._listeners:
            threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def cut(self) -> None:
        self.whole = False
        while self._sockets:
            _hang_up(self._sockets.pop())

    def _accept(self, listener: socket.socket) -> None:
        while True:
            near, _ = listener.accept()
            try:
                if not self.whole:
                    raise ConnectionError
                far = socket.create_connection(("127.0.0.1", listener.getsockname()[1]))
            except OSError:
                near.close()
                continue
            self._sockets += [near, far]
            for ends in ((near, far), (far, near)):
                threading.Thread(target=_pump, args=ends, daemon=True).start()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    _hang_up(sink)


def _hang_up(end: socket.socket) -> None:
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
