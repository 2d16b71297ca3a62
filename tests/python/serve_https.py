"""serve_https.py: serves the current folder on loopback, as certificate.pem. Prints the URL."""

import datetime
import ipaddress
import ssl
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
name, hour = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(hours=1)
address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - hour, now + hour)
certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
Path("certificate.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
Path("key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))

context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("certificate.pem", "key.pem")
server = ThreadingHTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler)
server.handle_error = server.RequestHandlerClass.log_message = lambda *_: None
server.socket = context.wrap_socket(server.socket, server_side=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(f"https://127.0.0.1:{server.server_port}", flush=True)
threading.Event().wait(1200)
