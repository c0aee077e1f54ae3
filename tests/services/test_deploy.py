"""deploy/, checked with the validators that need no container engine and no cluster."""

import re
import shlex
import shutil
import subprocess
import sys
from string import Template

import yaml

from helpers import GPS, bank_around, scene_of
from lab import ROOT, free_port, tool, until
from stream_rp import __version__
from stream_rp.io.banks import write_bank
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Injection
from stream_rp_services.cli import config
from stream_rp_services.cli.main import build_parsers

DEPLOY = ROOT / "deploy"


def check(name, *arguments, **options):
    result = subprocess.run([tool(name), *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def parsed(arguments):
    """Parse a service's command line, with the example configuration."""
    parser, commands = build_parsers()
    args = parser.parse_args(arguments)
    args.config = DEPLOY / "stream-rp.toml"
    config.fill_in(args, commands)
    return args


def test_the_dockerfile():
    check("hadolint", DEPLOY / "Dockerfile")


def test_the_compose_file():
    resolved = yaml.safe_load(
        check("docker-compose", "-f", DEPLOY / "compose.yaml", "config").stdout
    )
    services = resolved["services"]
    ours = {n: s for n, s in services.items() if s["image"] == f"stream-rp:{__version__}"}
    assert sum("build" in service for service in ours.values()) == 1
    assert all(re.search(r":v?\d+\.\d+\.\d+", service["image"]) for service in services.values())
    commands = [parsed(shlex.split(service["command"])) for service in ours.values()]
    workers = [args for args in commands if args.command == "worker"]
    assert [args.shard for args in workers] == list(range(workers[0].workers))
    scraped = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    targets = scraped["scrape_configs"][0]["static_configs"][0]["targets"]
    assert sorted(targets) == sorted(f"{name}:8750" for name in ours)


def test_the_kubernetes_manifests():
    paths = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    check("kubernetes-validate", "--strict", *paths)
    for document in (d for path in paths for d in yaml.safe_load_all(path.read_text())):
        if document["kind"] == "StatefulSet":
            (container,) = document["spec"]["template"]["spec"]["containers"]
            workers = next((e["value"] for e in container["env"] if e["name"] == "WORKERS"), "1")
            text = (
                " ".join(container["args"]).replace("$(SHARD)", "0").replace("$(WORKERS)", workers)
            )
            assert parsed(text.split()).command == container["name"]
            assert document["spec"]["replicas"] == int(workers)


def unit_command(path, instance, secrets):
    """Return a unit's arguments, with what systemd would put in for its variables."""
    text = path.read_text().replace("\\\n", " ").replace("%i", instance)
    settings = " ".join(re.findall(r"^Environment=(.*)", text, re.MULTILINE)).split()
    variables = dict(setting.split("=") for setting in settings)
    command = re.search(r"^ExecStart=\S+ (.*)", text, re.MULTILINE)[1]
    return Template(command).substitute(variables, CREDENTIALS_DIRECTORY=secrets).split(), variables


def test_the_systemd_units(tmp_path):
    units = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    for path in units.glob("*.service"):
        arguments, _ = unit_command(path, "H1" if "ingest" in path.name else "0", tmp_path)
        assert parsed(arguments).command in path.name or path.name == "stream-rp.service"
        path.write_text(path.read_text().replace("/opt/stream-rp/bin/stream-rp", sys.executable))
    assert "stream-rp" not in check("systemd-analyze", "verify", *units.glob("*.service")).stderr


def test_the_units_command_lines_search_together(lab, tmp_path):
    """Only their paths and ports are changed."""
    port, secrets = free_port(), tmp_path / "secrets"
    lab.deployed_mosquitto(port, secrets)
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    scene = scene_of(injections=[Injection(30.3, 20, 12, snr=20)])
    write_frames(Simulator(scene), tmp_path / "frames", 40, 40)
    text = (DEPLOY / "stream-rp.toml").read_text().replace("/var/lib/stream-rp", str(tmp_path))
    text = text.replace("=/frames", f"={tmp_path}/frames")
    (tmp_path / "own.toml").write_text(f'{text}\nbank = "{tmp_path}/bank.hdf"\ngroup-size = 12')
    listener = lab.listen(port, credentials=("subscriber", (secrets / "subscriber").read_text()))

    ports = []
    for unit in [
        "dashboard",
        "events",
        "refactorizer",
        "ingest@H1",
        "ingest@L1",
        "worker@0",
        "worker@1",
    ]:
        role, at, instance = unit.partition("@")
        (tmp_path / unit).mkdir()
        shutil.copy(secrets / role, tmp_path / unit / "password")
        path = DEPLOY / "systemd" / f"stream-rp-{role}{at}.service"
        arguments, variables = unit_command(path, instance, tmp_path / unit)
        arguments[arguments.index("--config") + 1] = tmp_path / "own.toml"
        ports.append(arguments[arguments.index("--http") + 1])
        user = {name: value for name, value in variables.items() if name.startswith("STREAM_RP")}
        lab.service(*arguments, env={**user, "STREAM_RP_BROKER": f"mqtt://127.0.0.1:{port}"})
    until(lambda: listener.near(GPS + 30.3), "the signal is on the bus")
    scraped = yaml.safe_load((DEPLOY / "systemd" / "prometheus.yml").read_text())
    targets = scraped["scrape_configs"][0]["static_configs"][0]["targets"]
    assert targets == [f"127.0.0.1:{own}" for own in ports]


def test_the_alert_rules():
    for folder in ("prometheus", "systemd"):
        check("promtool", "check", "config", DEPLOY / folder / "prometheus.yml")
    check("promtool", "test", "rules", DEPLOY / "prometheus" / "alerts.test.yml")
