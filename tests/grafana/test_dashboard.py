"""The dashboard and the alerts, against real Prometheus and the traffic of `rolegate demo`."""

import json
import math
import re
import runpy
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.cluster import free_port
from tests.support.gate import ROLEGATE, environment, fetch, run
from tests.support.waiting import eventually

GRAFANA = Path(__file__).parents[2] / "grafana"
DASHBOARD = (GRAFANA / "dashboards" / "rolegate.json").read_text()
VARIABLES = {"$__rate_interval": "30s", "$__range": "1m", "$instance": ".*"}

needs_prometheus = pytest.mark.skipif(not shutil.which("prometheus"), reason="needs Debian's package prometheus")


@contextmanager
def running(command, output: Path):
    with output.open("w") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, env=environment())
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.wait(60)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What it has printed so far, and the port of its metrics."""
    output, port = tmp_path_factory.mktemp("demo") / "output", free_port()
    with running([*ROLEGATE, "demo", "--listen", 0, "--metrics-listen", port, "--duration", 150], output) as process:
        eventually(lambda: "denied/s" in output.read_text() or process.poll() is not None, 120)
        assert process.poll() is None, output.read_text()
        yield output.read_text, port
    assert process.returncode == 0
    assert "Traceback" not in output.read_text()


@pytest.fixture(scope="module")
def ask(demo, tmp_path_factory):
    """Runs a query on a Prometheus that has the shipped configuration, but for the port and the pace."""
    folder, port = tmp_path_factory.mktemp("prometheus"), free_port()
    shipped = (GRAFANA / "prometheus.yml").read_text()
    (folder / "prometheus.yml").write_text(shipped.replace("9432", str(demo[1])).replace("15s", "1s"))
    shutil.copy(GRAFANA / "alerts.yml", folder)

    def query(expression: str, account: str = ".*") -> list[dict]:
        for variable, value in {**VARIABLES, "$account": account}.items():
            expression = expression.replace(variable, value)
        status, body = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': expression})}")
        assert status in (0, 200, 503), body
        series = json.loads(body)["data"]["result"] if status == 200 else []
        return [each["metric"] for each in series if math.isfinite(float(each["value"][1]))]

    command = ["prometheus", f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with running([*command, f"--web.listen-address=127.0.0.1:{port}"], folder / "output"):
        eventually(lambda: query("rate(rolegate_logins_total[30s])"), 60)
        yield query


# The SDK prefers a format that only the newest Grafana reads.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_dashboard_is_what_the_generator_makes():
    assert runpy.run_path(str(GRAFANA / "generate.py"))["render"]() + "\n" == DASHBOARD, "run `make dashboard`"


def test_provisioning_gives_a_source_of_the_type_that_the_dashboard_asks_for():
    sources, boards = (yaml.safe_load(path.read_text()) for path in sorted(GRAFANA.glob("provisioning/*/*"))[::-1])
    assert sources["datasources"][0]["type"] == json.loads(DASHBOARD)["templating"]["list"][0]["query"]
    assert boards["providers"][0]["options"]["path"] in (GRAFANA.parent / "docs" / "monitoring.md").read_text()


@needs_prometheus
def test_alert_rules():
    done = run("promtool", "test", "rules", GRAFANA / "alerts.test.yml")
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_demo_prints_logins_that_work_and_live_rates(demo):
    printed = demo[0]
    logins = re.findall(r"^  (PGPASSWORD=.*)", printed(), re.MULTILINE)
    users = [run("sh", "-c", f"{line} -XAtc 'SELECT current_user'").stdout for line in logins]
    assert users == ["ann\n", "admin\n", "root\n"]
    rows = re.compile(r"^acme +(\S+) +(\S+) +(\S+) +\d+$", re.MULTILINE)
    eventually(lambda: any(all(map(float, rates)) for rates in rows.findall(printed())))


@needs_prometheus
def test_every_panel_has_data_with_the_labels_of_its_legend(ask):
    targets = [target for panel in json.loads(DASHBOARD)["panels"] for target in panel.get("targets", ())]
    assert len(targets) > 20
    for target in targets:
        series = eventually(lambda target=target: ask(target["expr"], "acme"), what=target["expr"])
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= series[0].keys()
        assert {each.get("account", "acme") for each in series} == {"acme"}


@needs_prometheus
def test_the_filters_and_the_alerts_name_real_series(ask):
    found = {}
    for variable in json.loads(DASHBOARD)["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        found[label] = {each[label] for each in ask(series)}
    assert found["account"] == {"sys", "acme", "globex", "initech"}
    assert len(found["instance"]) == 1
    for selector in set(re.findall(r"rolegate_\w+(?:\{.*?\})?", (GRAFANA / "alerts.yml").read_text())):
        assert ask(selector), selector
