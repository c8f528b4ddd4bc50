"""Send a mosaic or a table to the programs on a SAMP hub, such as DS9 and TOPCAT."""

import atexit
import contextlib
import re
import shutil
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import cache
from pathlib import Path
from typing import Any

from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.region_fluxes import RegionFlux, write_fluxes
from mipscore.errors import InputError
from mipscore.io.atomic import Writer, write_atomically
from mipscore.io.products import ascii_text
from mipscore.parallel import Progress, no_progress
from mipscore.pipeline.export import mosaic_writer
from mipscore.wording import plain

PATIENCE = 60.0
"""Seconds for the whole exchange with the hub."""
REPLY_SECONDS = 20
"""For each program to say that it has loaded the file."""
NO_HUB = "No SAMP hub is running. Start TOPCAT or Aladin, connect DS9 to it, and send again."
_TAKERS = {"image.load.fits": "images. Start DS9", "table.load.votable": "tables. Start TOPCAT"}


def send_map(sky: SkyMap, name: str, progress: Progress = no_progress) -> str:
    """Send a mosaic as it would be exported, or an opened image as it is shown. Returns a sentence on who took it.

    Raises `InputError` if there is no hub or no program loads it.
    """

    def write_image(path: Path) -> None:
        from astropy.io import fits

        fits.writeto(path, sky.mosaic.sci, fits.Header(sky.grid.cards() | {"BUNIT": ascii_text(sky.unit)}))

    return _send("image.load.fits", name, ".fits", mosaic_writer(sky.result) if sky.result else write_image, progress)


def send_fluxes(fluxes: Sequence[RegionFlux], name: str, progress: Progress = no_progress) -> str:
    """As `send_map`, for a table."""
    return _send("table.load.votable", name, ".vot", lambda path: write_fluxes(path, fluxes), progress)


def samp_module() -> Any:
    """pyvo's, which is told not to probe the internet."""
    from pyvo import samp

    samp.conf.use_internet = False
    return samp


@cache
def _outbox() -> str:
    """A program may go on reading a file after it has answered, so the files stay until this one ends."""
    folder = tempfile.mkdtemp(prefix="mipsview-samp-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _send(kind: str, name: str, suffix: str, write: Writer, progress: Progress) -> str:
    """pyvo's sockets have no time limit, so the exchange runs on a thread that can be left behind."""
    from http.client import HTTPException
    from xmlrpc.client import Error as RpcError

    samp = samp_module()
    answer = Future[str]()

    def exchange() -> None:
        try:
            answer.set_result(_exchange(samp, kind, name, suffix, write))
        except (samp.SAMPHubError, OSError, HTTPException, RpcError) as error:
            answer.set_exception(InputError(f"The SAMP hub failed: {plain(str(error))[:200]}. Restart it."))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=exchange, name="samp", daemon=True).start()
    start = time.monotonic()
    while not wait([answer], 0.1).done:
        if (waited := (time.monotonic() - start) / PATIENCE) > 1:
            raise InputError("The SAMP hub does not answer. Restart DS9 or TOPCAT, and send again.")
        progress(waited)
    return answer.result()


def _exchange(samp: Any, kind: str, name: str, suffix: str, write: Writer) -> str:
    from xmlrpc.client import Error as RpcError

    hub = samp.SAMPHubProxy()  # unlike a full client, it listens on no port
    try:
        hub.connect(pool_size=1)
    except (samp.SAMPHubError, KeyError, ValueError):  # the last two from a stale or damaged lock file
        raise InputError(NO_HUB) from None
    key = hub.register(hub.lockfile["samp.secret"])["samp.private-key"]
    try:
        hub.declare_metadata(key, {"samp.name": "mipsview"})
        clients = hub.get_subscribed_clients(key, kind)
        if not clients:
            raise InputError(f"No program on the SAMP hub takes {_TAKERS[kind]}, connect it, and send again.")
        # DS9 does not decode an escaped character in a URL.
        stem = re.sub(r"[^A-Za-z0-9_.+-]", "_", name)[:80]
        path = Path(tempfile.mkdtemp(dir=_outbox()), stem + suffix)
        write_atomically(path, write, overwrite=False)
        message = {"samp.mtype": kind, "samp.params": {"url": path.as_uri(), "name": stem}}
        outcomes = [_deliver(hub, key, client, message) for client in clients]
    finally:
        with contextlib.suppress(OSError, RpcError):
            hub.unregister(key)
    taken = " and ".join(program for program, problem in outcomes if not problem)
    problems = [f"{program} {problem}." for program, problem in outcomes if problem]
    if not taken:
        raise InputError(" ".join(problems))
    return " ".join([f"Sent {name} to {taken}.", *problems])


def _deliver(hub: Any, key: str, client: str, message: dict[str, Any]) -> tuple[str, str]:
    """The program's name, and what went wrong if anything did."""
    from xmlrpc.client import Error as RpcError

    program = plain(str(hub.get_metadata(key, client).get("samp.name", client)))[:40]
    try:
        reply = hub.call_and_wait(key, client, message, str(REPLY_SECONDS))
    except RpcError:
        return program, "did not answer"
    if reply.get("samp.status") != "samp.error":
        return program, ""
    cause = reply.get("samp.error", {}).get("samp.errortxt", "no cause given")
    return program, f"could not load it: {plain(str(cause))[:200].rstrip('.')}"
