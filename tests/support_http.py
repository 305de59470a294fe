"""A web server on loopback that stalls where a test tells it to."""

import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from support import GUARD

BODY = bytes(range(256)) * 512
PIECE = 8192
FRAMINGS = ["length", "chunked", "close"]


class Site(ThreadingHTTPServer):
    """Serves these paths, over TLS if it is given a context:

    /echo/WORD     answers WORD
    /meet          answers once two requests for it are under way
    /busy          answers 503
    /body/FRAMING  sends `BODY` in pieces, with its end marked in one of the three `FRAMINGS`
    /half/FRAMING  does the same, but stalls halfway

    Any other request stalls before its body is read. A stall sets `stalled`, and lasts until
    `resume` is set.
    """

    request_queue_size = 128

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.tls = tls
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.stalled = threading.Event()
        self.resume = threading.Event()
        self.meeting = threading.Barrier(2)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *exc_info):
        self.resume.set()
        self.shutdown()
        self.server_close()

    def finish_request(self, request, address):
        # The handshake takes place here, on the connection's own thread, since a client may stall.
        if self.tls is None:
            super().finish_request(request, address)
        else:
            with self.tls.wrap_socket(request, server_side=True) as secured:
                super().finish_request(secured, address)

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), OSError):  # Clients hang up at any moment here.
            raise


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        match self.path.split("/")[1:]:
            case ["echo", word]:
                time.sleep(0.001)  # Leaves room for a cancel between question and answer.
                self.answer(200, word)
            case ["meet"]:
                self.server.meeting.wait(GUARD)
                self.answer(200, "met")
            case ["busy"]:
                self.answer(503, "busy")
                self.server.stalled.set()
            case ["body" | "half" as how, framing]:
                self.send_body(framing, stall_at=len(BODY) // 2 if how == "half" else None)
            case _:
                self.stall()
                self.close_connection = True

    do_POST = do_PUT = do_GET

    def answer(self, status, text):
        self.send_response(status)
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text.encode())

    def send_body(self, framing, stall_at):
        headers = {
            "length": ("Content-Length", len(BODY)),
            "chunked": ("Transfer-Encoding", "chunked"),
            "close": ("Connection", "close"),
        }
        self.send_response(200)
        self.send_header(*headers[framing])
        self.end_headers()
        for start in range(0, len(BODY), PIECE):
            if start == stall_at:
                self.stall()
            piece = BODY[start : start + PIECE]
            self.wfile.write(b"%x\r\n%b\r\n" % (PIECE, piece) if framing == "chunked" else piece)
            time.sleep(0.0001)
        if framing == "chunked":
            self.wfile.write(b"0\r\n\r\n")

    def stall(self):
        self.server.stalled.set()
        self.server.resume.wait()

    def log_message(self, *args):
        pass
