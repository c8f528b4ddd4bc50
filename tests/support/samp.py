"""A SAMP hub on loopback with a lock file of its own, and a program that listens to it."""

import contextlib
import socket
import warnings
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from mipscore.analysis.sky.samp import samp_module


def isolate(monkeypatch, folder):
    """No hub of the user's is found or tidied away. Returns the list of the hosts that are connected to."""
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.setenv("SAMP_HUB", f"std-lockurl:{(folder / 'hub.lock').as_uri()}")
    hosts = []
    connect = socket.create_connection

    def on_loopback(address, *rest, **options):
        hosts.append(address[0])
        assert address[0] == "127.0.0.1"
        return connect(address, *rest, **options)

    monkeypatch.setattr(socket, "create_connection", on_loopback)
    return hosts


@contextlib.contextmanager
def running_hub():
    """Call `isolate` first."""
    with warnings.catch_warnings(action="ignore"):  # the hub leaves sockets for the collector
        hub = samp_module().SAMPHubServer(addr="127.0.0.1", web_profile=False, pool_size=2)
        hub.start()
        try:
            yield hub
        finally:
            hub.stop()


@contextlib.contextmanager
def listener(hub, kind, name="viewer", error="", before_reply=lambda: None):
    """Yields the list of the files that it is asked to load."""
    client = samp_module().SAMPIntegratedClient(name=name, addr="127.0.0.1")
    files = []

    def load(key, sender, message, mtype, params, extra):
        files.append(Path(url2pathname(urlparse(params["url"]).path)))
        before_reply()
        refusal = {"samp.status": "samp.error", "samp.error": {"samp.errortxt": error}}
        client.reply(message, refusal if error else {"samp.status": "samp.ok", "samp.result": {}})

    client.connect(hub, pool_size=2)
    try:
        client.bind_receive_call(kind, load)
        yield files
    finally:
        client.disconnect()
        client.client.client.server_close()
