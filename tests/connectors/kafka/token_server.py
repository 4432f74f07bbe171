"""An OAuth 2.0 token server on loopback, over TLS. It knows one client, and issues tokens that are not signed."""

import base64
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, quote_plus

from devtools.broker import HOST
from tests.connectors.kafka.secured import PASSWORD


def _part(claims):
    return base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip("=")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        login = "Basic " + base64.b64encode(f"analyst:{quote_plus(server.secret)}".encode()).decode()
        known = self.headers["Authorization"] == login and form["grant_type"] == ["client_credentials"]
        status, answer = server.status if known else 401, {"error": f"not with {PASSWORD}"}
        if status == 200:
            now = time.time()
            claims = {"sub": "analyst", "scope": form["scope"], "iat": now - 1, "exp": now + server.lifetime}
            server.issued.append(f"{_part({'alg': 'none'})}.{_part(claims)}.")
            answer = {"access_token": server.issued[-1], "token_type": "Bearer", "expires_in": server.lifetime}
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Location", server.url)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class TokenServer(HTTPServer):
    def __init__(self, certificates):
        super().__init__((HOST, 0), _Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificates / "keystore.pem")
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"https://{HOST}:{self.server_port}/token"
        self.status, self.lifetime, self.issued, self.secret = 200, 3600, [], PASSWORD
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
