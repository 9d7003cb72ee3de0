"""Prints the dashboard. `make dashboard` writes it to dashboards/rolegate.json."""

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
PROXY = 'instance=~"$instance"'
TENANT = f'{PROXY}, account=~"$account"'
DENIED = f'{TENANT}, decision="deny"'
OBSERVED = f'{TENANT}, decision="would_deny"'


def rate(metric: str, selector: str, by: str = "") -> str:
    return f"sum{f' by ({by}) ' if by else ''}(rate(rolegate_{metric}{{{selector}}}[$__rate_interval]))"


def increase(metric: str, selector: str, by: str = "") -> str:
    """Over the whole time that the dashboard shows."""
    return f"sum{f' by ({by}) ' if by else ''}(increase(rolegate_{metric}{{{selector}}}[$__range]))"


def top(expression: str) -> str:
    """Most series are zeros that wait for a first denial."""
    return f"topk(10, {expression} > 0)"


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend or "__auto")


def colours(first: str, *steps: tuple[float, str]) -> dashboard.ThresholdsConfig:
    thresholds = [model.Threshold(color=first), *(model.Threshold(value=at, color=colour) for at, colour in steps)]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(thresholds)


def figure(title: str, about: str, expression: str, unit: str, thresholds: dashboard.ThresholdsConfig) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(query(expression).instant().ref_id("A"))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .unit(unit)
        .thresholds(thresholds)
        .span(6)
        .height(4)
    )


def graph(title: str, about: str, unit: str, *queries: prometheus.Dataquery, span: int = 12) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(kinds.LegendDisplayMode.LIST)
    panel = timeseries.Panel().title(title).description(about).datasource(SOURCE).unit(unit).min(0).no_value("None")
    for letter, each in zip("ABCD", queries, strict=False):
        panel.with_target(each.range().ref_id(letter))
    return panel.legend(legend.placement(kinds.LegendPlacement.BOTTOM)).fill_opacity(10).span(span).height(8)


def ranking(title: str, about: str, expression: str, legend: str) -> bargauge.Panel:
    return (
        bargauge.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(query(f"sort_desc({top(expression)})", legend).instant().ref_id("A"))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        # A lone bar is otherwise drawn without its name.
        .display_name(legend.replace("{{", "${__field.labels.").replace("}}", "}"))
        .orientation(kinds.VizOrientation.HORIZONTAL)
        .thresholds(colours("orange"))
        .decimals(0)
        .min(0)
        .no_value("None")
        .span(12)
        .height(8)
    )


def choice(name: str, metric: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.title())
        .datasource(SOURCE)
        .query(f"label_values({metric}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(model.VariableOption(selected=True, text="All", value="$__all"))
    )


def latency(quantile: float) -> prometheus.Dataquery:
    buckets = rate("decision_duration_seconds_bucket", PROXY, "le")
    return query(f"histogram_quantile({quantile}, {buckets})", f"p{quantile * 100:g}")


DENIAL_RATE = rate("decisions_total", DENIED)
HIT_RATE = rate("cache_lookups_total", f'{PROXY}, result="hit"')

ROWS = {
    "Is the denial rate normal?": [
        figure("Denials", "Statements that the proxy refused.", DENIAL_RATE, "ops", colours("text")),
        figure(
            "Share denied",
            "Of all statements.",
            f"{DENIAL_RATE} / clamp_min({rate('decisions_total', TENANT)}, 1e-9)",
            "percentunit",
            colours("green", (0.01, "orange"), (0.05, "red")),
        ),
        figure("Statements", "Allowed or not.", rate("decisions_total", TENANT), "ops", colours("text")),
        figure(
            "Failed logins",
            "Wrong names or passwords. They belong to no account, so the account filter does not apply.",
            rate("logins_total", f'{PROXY}, result="failed"'),
            "ops",
            colours("green", (1, "red")),
        ),
        graph(
            "Denials against the hour before",
            "The baseline is the one that the denial spike alert uses.",
            "ops",
            query(DENIAL_RATE, "now"),
            query(f"sum(rate(rolegate_decisions_total{{{DENIED}}}[1h] offset 5m)) or vector(0)", "baseline"),
        ),
        graph("Decisions", "By outcome.", "ops", query(rate("decisions_total", TENANT, "decision"), "{{decision}}")),
    ],
    "Which tenant and role?": [
        graph(
            "Denials by account",
            "The ten highest at each moment.",
            "ops",
            query(top(rate("decisions_total", DENIED, "account")), "{{account}}"),
        ),
        ranking(
            "Most denied roles",
            "Missing privileges in the time shown, by the session's primary role.",
            increase("denials_total", DENIED, "account, role"),
            "{{account}}: {{role}}",
        ),
    ],
    "Which privilege?": [
        ranking(
            "Most missed privileges",
            "NONE on STATEMENT is a statement that no grant allows. SHOW DENIALS names the objects.",
            increase("denials_total", DENIED, "privilege, object_type"),
            "{{privilege}} on {{object_type}}",
        ),
        graph(
            "Denials by command",
            "The first word of the statement.",
            "ops",
            query(top(rate("decisions_total", DENIED, "command")), "{{command}}"),
        ),
    ],
    "What would observe mode block?": [
        graph(
            "Would-be denials by account",
            "Statements of users in OBSERVE mode that ENFORCE would refuse.",
            "ops",
            query(top(rate("decisions_total", OBSERVED, "account")), "{{account}}"),
        ),
        ranking(
            "Grants still missing",
            "SHOW SUGGESTED GRANTS gives the statements.",
            increase("denials_total", OBSERVED, "account, role, privilege, object_type"),
            "{{account}}: {{role}} lacks {{privilege}} on {{object_type}}",
        ),
    ],
    "Is the proxy healthy?": [
        figure(
            "Upstream reached",
            "The share of proxies that reach PostgreSQL.",
            f"avg(rolegate_upstream_up{{{PROXY}}})",
            "percentunit",
            colours("red", (1, "green")),
        ),
        figure(
            "Workers ready",
            "They respond and hold a lease on the policy.",
            f"sum(rolegate_workers_ready{{{PROXY}}}) / sum(rolegate_workers{{{PROXY}}})",
            "percentunit",
            colours("red", (1, "green")),
        ),
        figure(
            "Policy age",
            "Since the stalest worker confirmed its policy. Past 5 s that worker allows nothing.",
            f"max(rolegate_policy_age_seconds{{{PROXY}}})",
            "s",
            colours("green", (5, "red")),
        ),
        figure(
            "Audit lines lost",
            "In the time shown, to a slow or full disk.",
            increase("audit_lost_lines_total", PROXY),
            "short",
            colours("green", (1, "red")),
        ),
        graph(
            "Open sessions",
            "By proxy.",
            "short",
            query(f"sum by (instance) (rolegate_sessions{{{TENANT}}})", "{{instance}}"),
            span=8,
        ),
        graph("Logins", "By result.", "ops", query(rate("logins_total", PROXY, "result"), "{{result}}"), span=8),
        graph(
            "Refused by PostgreSQL",
            "Allowed by the proxy, stopped by the second wall. Outside procedural code, run rolegate doctor.",
            "ops",
            query(rate("upstream_refusals_total", TENANT, "origin"), "{{origin}}"),
            span=8,
        ),
        graph("Decision time", "Verdicts reached without asking PostgreSQL.", "s", latency(0.5), latency(0.99), span=8),
        graph(
            "Cache hits",
            "Statements whose shape was known.",
            "percentunit",
            query(f"{HIT_RATE} / {rate('cache_lookups_total', PROXY)}", "hits"),
            span=8,
        ),
        graph(
            "Role switches and worker restarts",
            "A restart ends that worker's sessions.",
            "ops",
            query(rate("role_switches_total", TENANT), "role switches"),
            query(rate("worker_restarts_total", PROXY), "worker restarts"),
            span=8,
        ),
    ],
}


def render() -> str:
    board = (
        dashboard.Dashboard("Rolegate")
        .uid("rolegate")
        .tags(["rolegate", "postgresql"])
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(choice("instance", "rolegate_workers"))
        .with_variable(choice("account", f"rolegate_sessions{{{PROXY}}}"))
    )
    number = 0
    for question, panels in ROWS.items():
        board.with_row(dashboard.Row(question).id(number := number + 1))
        for panel in panels:
            board.with_panel(panel.id(number := number + 1))
    return JSONEncoder(sort_keys=True, indent=2).encode(board.build())


if __name__ == "__main__":
    print(render())
