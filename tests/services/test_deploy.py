"""deploy/, checked with the validators that need no container engine and no cluster."""

import shlex
import shutil
import subprocess
import sys

import yaml

from lab import ROOT, tool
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
    ours = {n: s for n, s in resolved["services"].items() if s["image"] == "stream-rp"}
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


def test_the_systemd_units(tmp_path):
    units = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    for path in units.iterdir():
        text = path.read_text()
        command = text.partition("ExecStart=")[2].splitlines()[0].replace("%i", "0")
        assert parsed(command.split()[1:]).command in path.name or path.name == "stream-rp.service"
        path.write_text(text.replace("/opt/stream-rp/bin/stream-rp", sys.executable))
    assert "stream-rp" not in check("systemd-analyze", "verify", *units.iterdir()).stderr


def test_the_alert_rules():
    check("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    check("promtool", "test", "rules", DEPLOY / "prometheus" / "alerts.test.yml")
