"""The dashboard's password."""

import socket
from unittest import mock

from helpers import bank_around
from lab import free_port, get, until
from oracle import DESIGN
from stream_rp.io.banks import write_bank
from stream_rp_services.cli.commands.services import warn_if_exposed

PASSWORD = "pass:wörd 1"


def test_all_but_health_and_metrics_need_it(lab, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n")
    (tmp_path / "candidates" / "rp1").mkdir(parents=True)
    (tmp_path / "candidates" / "rp1" / "coinc.xml.gz").write_text("a candidate")
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--broker-port", 0, "--out", tmp_path
    secret = "--dashboard-password-file", tmp_path / "password"
    run = lab.service("run", f"--frames=H1={tmp_path / 'H1'}", *search, *secret).wait_until_ready()
    for route in ("/", "/static/page.js", "/api/state", "/candidates/rp1/coinc.xml.gz"):
        answers = [get(run.url + route, given)[0] for given in (None, "", "pass", PASSWORD)]
        assert answers == [401, 401, 401, 200]
    assert get(f"{run.url}/api/candidates/rp1")[0] == 401
    assert get(f"{run.url}/metrics")[0] == 200 and PASSWORD not in run.log


def test_the_environment_can_give_it_and_an_empty_file_is_refused(lab, cli, tmp_path):
    nowhere = "--broker", f"mqtt://127.0.0.1:{free_port()}", "--out", tmp_path
    alone = lab.service("dashboard", *nowhere, env={"STREAM_RP_DASHBOARD_PASSWORD": PASSWORD})
    until(lambda: get(alone.url)[0] == 401)
    assert get(alone.url, PASSWORD)[0] == 200 and "no effect" not in alone.log
    (tmp_path / "empty").touch()
    assert "empty" in cli("dashboard", "--dashboard-password-file", tmp_path / "empty", status=2)


def test_listening_beyond_loopback_without_one_is_warned_of(caplog):
    for host, password in (("127.0.0.1", None), ("0.0.0.0", PASSWORD), ("0.0.0.0", None)):
        assert not caplog.text
        warn_if_exposed(mock.Mock(socket.socket, getsockname=lambda at=host: (at, 1)), password)
    assert "can read the candidates" in caplog.text
