import hashlib
import os
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import pytest
import rdata

import lawpal_stan as lp
from lawpal_stan._data.downloads import Source, fetch

TABLE = b"date,onset,reporting\n1995-01-06,1,TRUE\n1995-01-07,0,FALSE\n"


def needs(file_name):
    found = (Path(os.environ.get("LAWPAL_DATA", "")) / file_name).is_file()
    return pytest.mark.skipif(not found, reason=f"LAWPAL_DATA does not hold {file_name}")


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A local server of `server.files`, with an empty cache, and downloads allowed."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(200 if self.path in server.files else 404)
            self.end_headers()
            self.wfile.write(server.files.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("LAWPAL_DATA", raising=False)
    monkeypatch.delenv("LAWPAL_OFFLINE", raising=False)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests = {"/table.csv": TABLE}, []
        url = f"http://127.0.0.1:{server.server_port}/table.csv"
        server.source = Source("table.csv", url, hashlib.sha256(TABLE).hexdigest())
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_downloads_once_and_again_if_the_cache_is_damaged(server):
    path = fetch(server.source)
    assert (fetch(server.source).read_bytes(), len(server.requests)) == (TABLE, 1)
    path.write_bytes(TABLE[:20])
    assert (fetch(server.source).read_bytes(), len(server.requests)) == (TABLE, 2)


@pytest.mark.parametrize(("files", "cause"), [({}, "download failed"), ({"/table.csv": b"<html>"}, "wrong checksum")])
def test_a_bad_download_is_not_kept(server, tmp_path, files, cause):
    server.files = files
    with pytest.raises(lp.DataError, match=f"{cause}.*LAWPAL_DATA"):
        fetch(server.source)
    assert not list((tmp_path / "cache" / "data").iterdir())


def test_offline_makes_no_request(server, monkeypatch):
    monkeypatch.setenv("LAWPAL_OFFLINE", "1")
    with pytest.raises(lp.DataError, match="LAWPAL_OFFLINE"):
        fetch(server.source)
    assert server.requests == []


def test_the_users_folder_comes_first_and_is_checked(server, monkeypatch, tmp_path):
    monkeypatch.setenv("LAWPAL_DATA", str(tmp_path))
    (tmp_path / "table.csv").write_bytes(TABLE.replace(b"\n", b"\r\n"))
    assert (fetch(server.source), server.requests) == (tmp_path / "table.csv", [])
    (tmp_path / "table.csv").write_bytes(TABLE.replace(b",1,", b",2,"))
    with pytest.raises(lp.DataError, match="checksum"):
        fetch(server.source)


@pytest.mark.parametrize("suffix", [".RData", ".rda"])
def test_r_data_is_converted_and_checked_by_its_values(server, tmp_path, suffix):
    source = replace(server.source, url=server.source.url.replace(".csv", ".RData"))
    server.files = {f"/table{suffix}": b"not R"}
    with pytest.raises(lp.DataError, match="not the expected R data"):
        fetch(source)
    table = pd.DataFrame({"date": [9136.0, 9137.0], "onset": [1, 0], "reporting": [True, False]})
    rdata.write_rda(tmp_path / "table.rda", {"table": table})
    server.files = {f"/table{suffix}": (tmp_path / "table.rda").read_bytes()}
    assert fetch(source).read_bytes() == TABLE


def test_sars():
    cases = lp.datasets.sars_hong_kong()
    assert (cases.name, list(cases.index), cases.sum()) == ("cases", list(range(1, 108)), 1467)


@needs("swiss_agg_data.csv")
def test_swiss():
    cases = lp.datasets.swiss_covid()
    assert (cases.index[0], len(cases), cases.sum()) == (pd.Timestamp("2020-02-24"), 109, 30_994)
    assert lp.datasets.swiss_covid(deaths=True).sum().to_dict() == {"cases": 30_994, "deaths": 1675}


@needs("kikwit_ebola_1995.csv")
def test_kikwit():
    table = lp.datasets.kikwit_ebola()
    assert (table.sum().to_dict(), table.isna().sum().tolist()) == ({"onset": 292, "death": 236}, [53, 53])


@needs("boarding_school_1978.csv")
def test_boarding_school():
    in_bed = lp.datasets.boarding_school()
    assert (in_bed.name, len(in_bed), in_bed.sum()) == ("in_bed", 14, 1559)


@needs("wales_flu_1957.csv")
def test_wales():
    table = lp.datasets.wales_flu()
    assert (table.shape, table.attrs["period_days"], table["00-04"].sum()) == ((19, 4), 7, 277)
