"""Receive Glycast's webhooks. In a real back end this is one route of your web framework."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from queue import Queue

from glycast_client.models import Event
from standardwebhooks import Webhook, WebhookVerificationError


class Receiver(HTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/glycast"
        self.secret = ""
        self.events: Queue[Event] = Queue()
        self.seen_ids: set[str] = set()

    @contextmanager
    def listening(self, secret: str) -> Iterator[None]:
        self.secret = secret
        threading.Thread(target=self.serve_forever).start()
        try:
            yield
        finally:
            self.shutdown()


class _Handler(BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        try:
            payload = Webhook(self.server.secret).verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_error(HTTPStatus.UNAUTHORIZED)
            return
        event = Event.from_dict(payload)
        if event.id not in self.server.seen_ids:  # an event can be delivered more than once
            self.server.seen_ids.add(event.id)
            self.server.events.put(event)
        self.send_response(HTTPStatus.NO_CONTENT)
        self.end_headers()
