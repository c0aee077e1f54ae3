"""A stand-in for GWOSC on loopback, with the answers that the gwosc package reads from API v2."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import h5py
import numpy as np

RATE = 4096
PAGE = 2


class Gwosc:
    def __init__(self, folder):
        self.folder = folder
        self.url = ""
        self.runs = []
        self.events = {}
        self.files = {}
        """The run, detector, start and end of each, by name."""
        self.faults = {}
        """By a file's name, what its next requests get: a status, "cut" or "page"."""
        self.fetched = []
        self.on_fetch = lambda: None

    def add_run(self, name, start, end, detectors=("H1",)):
        self.runs.append({"name": name, "gps_start": start, "gps_end": end, "detectors": detectors})

    def add_file(self, run, detector, start, strain, bad_seconds=()):
        """Publish strain in GWOSC's layout. CBC_CAT1 is off in the bad seconds."""
        seconds = len(strain) // RATE
        name = f"{detector[0]}-{detector}_GWOSC_{run}_4KHZ_R1-{start}-{seconds}.hdf5"
        quality = np.where(np.isnan(strain[::RATE]), 0, 0b11).astype(np.uint32)
        quality[list(bad_seconds)] = 0b01
        with h5py.File(self.folder / name, "w") as file:
            file["meta/Detector"] = detector
            file["quality/simple/DQShortnames"] = [b"DATA", b"CBC_CAT1"]
            series = ("strain/Strain", strain, 1 / RATE), ("quality/simple/DQmask", quality, 1.0)
            for place, values, step_s in series:
                dataset = file.create_dataset(place, data=values)
                dataset.attrs.update(Xstart=start, Xspacing=step_s, Xunits="second")
        self.files[name] = run, detector, start, start + seconds
        return name

    def answer(self, path, query):
        match path.removeprefix("/api/v2/").split("/"):
            case ["runs"]:
                results = self.runs
            case ["runs", run, "strain-files"]:
                assert query["sample-rate"] == "4"
                results = [
                    {"hdf5_url": f"{self.url}/archive/{name}"}
                    for name, (own_run, detector, start, end) in self.files.items()
                    if (own_run, detector) == (run, query["detector"])
                    and int(query["start"]) < end
                    and start <= int(query["stop"])
                ]
            case ["event-versions", event]:
                return self.events.get(event)
            case ["event-versions", _, "strain-files"]:
                results = []
        page, pages = int(query.get("page", 1)), max(1, -(-len(results) // PAGE))
        following = f"{self.url}{path}?{urlencode(query | {'page': page + 1})}"
        return {
            "num_pages": pages,
            "next": following if page < pages else None,
            "results": results[(page - 1) * PAGE :][:PAGE],
        }


@contextmanager
def serving(folder):
    folder.mkdir()
    gwosc = Gwosc(folder)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            address = urlsplit(self.path)
            if not address.path.startswith("/archive/"):
                content = gwosc.answer(address.path, dict(parse_qsl(address.query)))
                return self.send(200 if content else 404, json.dumps(content).encode())
            name = address.path.removeprefix("/archive/")
            gwosc.fetched.append(name)
            gwosc.on_fetch()
            fault = gwosc.faults[name].pop(0) if gwosc.faults.get(name) else None
            body = b"<html>Sign in</html>" if fault == "page" else (folder / name).read_bytes()
            if isinstance(fault, int):
                return self.send(fault, b"")
            return self.send(200, body, len(body) // 2 if fault == "cut" else None)

        def send(self, status, body, sent=None):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:sent])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        gwosc.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield gwosc
        finally:
            server.shutdown()
