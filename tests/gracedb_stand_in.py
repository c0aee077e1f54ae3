"""A server that answers what ligo-gracedb asks, and keeps the forms that are posted to it."""

import email
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        events = f"{self.server.url}events/"
        self.answer(
            200,
            {
                "links": {"events": events},
                "templates": {"event-log-template": f"{events}{{graceid}}/log/"},
                "API_VERSIONS": ["default"],
                "groups": ["Test"],
                "pipelines": ["pycbc"],
                "searches": ["AllSky", "EarlyWarning", "MDC"],
                "labels": ["INJ", "EARLY_WARNING", "PASTRO_READY"],
            },
        )

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.answering.wait()
        form = email.message_from_bytes(
            f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode() + body
        )
        post = {"path": self.path}
        for part in form.get_payload():
            content = part.get_payload(decode=True)
            if part.get_filename():
                post[part.get_filename()] = content
            else:
                name = part.get_param("name", header="Content-Disposition")
                post[name] = f"{post.get(name, '')} {content.decode()}".strip()
        self.server.posted.append(post)
        self.answer(201, {"graceid": "T1"})

    def answer(self, status, content):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())


@contextmanager
def serving():
    """Yield the server. It stalls every post while its event `answering` is cleared."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/api/"
        server.posted = []
        server.answering = threading.Event()
        server.answering.set()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.answering.set()
        server.shutdown()
