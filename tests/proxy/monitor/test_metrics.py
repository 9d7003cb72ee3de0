import time
from dataclasses import replace

from policy.errors import SqlError
from proxy.monitor import Recorder, health, labels, metrics
from proxy.monitor.cells import Cells
from proxy.monitor.health import Health
from proxy.monitor.metrics import Snapshot
from proxy.monitor.recorder import DENIALS_KEPT
from tests.support.gate import Metrics


def scrape(*workers: Cells) -> Metrics:
    return Metrics(Snapshot([cells.values() for cells in workers], Health.of(workers)).render().decode())


def test_workers_add_up_and_a_successor_goes_on_counting(tmp_path, new_actor):
    acme = new_actor("acme").account
    paths = [tmp_path / "0", tmp_path / "1"]
    views = [Cells(path) for path in paths]
    for path in (*paths, paths[0]):
        health.bury(Cells(path))
        recorder = Recorder(Cells(path))
        recorder.policy_loaded([acme])
        recorder.tally("acme", "allow", "CREATE TABLE").count += 5
        recorder.session_opened("acme")
    assert scrape(*views).total("rolegate_decisions_total", command="CREATE") == 15
    assert scrape(*views).total("rolegate_sessions") == 2


def test_a_denial_makes_no_new_series(new_actor, deny):
    actor, recorder = new_actor("acme"), Recorder()
    users = {actor.user: replace(actor.account.users[actor.user], observed=True)}
    recorder.policy_loaded([replace(actor.account, users=users)])
    before = scrape(recorder.cells)
    assert before.total("rolegate_denials_total") == 0
    deny(recorder, actor)
    deny(recorder, actor, observed=True)
    after = scrape(recorder.cells)
    assert after.text.count("\n") == before.text.count("\n")
    for decision in ("deny", "would_deny"):
        assert after.total("rolegate_decisions_total", decision=decision, command="UPDATE") == 1
        assert after.total("rolegate_denials_total", decision=decision, role="reader", privilege="UPDATE") == 1


def test_labels_are_capped_and_nothing_is_lost(new_actor, deny, monkeypatch):
    monkeypatch.setattr(metrics, "ZERO_DENIAL_SERIES", 100)
    crowd = new_actor("crowd", [f"r{n}" for n in range(labels.ROLES_PER_ACCOUNT)])
    actors = [crowd, new_actor("second"), new_actor("third"), new_actor("fourth")]
    recorder = Recorder(labelled_accounts=2)
    recorder.policy_loaded(actor.account for actor in actors)
    for actor in actors:
        deny(recorder, actor)
    recorder.tally("crowd", "allow", "ANYTHING AT ALL").count += 1
    recorder.login("nonsense", None, "typed by a stranger", "127.0.0.1")
    found = scrape(recorder.cells)
    denials = found.samples("rolegate_denials_total")
    assert {(each.labels["account"], each.labels["role"]): each.value for each in denials if each.value} == {
        ("crowd", "#other"): 1,
        ("second", "reader"): 1,
        ("#other", "#other"): 2,
    }
    assert len(denials) <= 103
    assert found.total("rolegate_decisions_total", command="OTHER") == 1
    assert "nonsense" not in found.text
    assert "stranger" not in found.text


def test_a_dropped_account_gives_up_its_label(new_actor, deny):
    old, new, recorder = new_actor("old"), new_actor("new"), Recorder(labelled_accounts=1)
    recorder.policy_loaded([old.account])
    recorder.session_opened("old")
    deny(recorder, old)
    recorder.policy_changed(old.account.id, None)
    recorder.session_closed("old")
    recorder.policy_changed(new.account.id, new.account)
    assert 'account="old"' not in scrape(recorder.cells).text
    assert scrape(recorder.cells).total("rolegate_decisions_total", account="new") == 0
    assert recorder.recent_denials(old.account.id) == []


def test_endless_new_names_do_not_overflow_the_cells(new_actor, deny):
    recorder = Recorder(Cells(capacity=280_000))
    for number in range(300):
        actor = new_actor(f"account{number}")
        recorder.policy_changed(actor.account.id, actor.account)
        deny(recorder, actor)
    assert recorder.cells.crowded
    found = scrape(recorder.cells)
    assert found.total("rolegate_decisions_total", decision="deny") == 300
    assert found.total("rolegate_denials_total", privilege="UPDATE") == 300


def test_any_name_is_a_label(new_actor, deny):
    actor, recorder = new_actor('a"b\\c\nd é', ['} 1\n"']), Recorder()
    recorder.policy_loaded([actor.account])
    deny(recorder, actor)
    assert scrape(recorder.cells).total("rolegate_denials_total", account=actor.account.name, role='} 1\n"') == 1


def test_decision_times_fill_the_histogram():
    recorder = Recorder()
    for seconds in (2e-6, 5e-6, 30):
        recorder.decision_time(seconds)
    found, bucket = scrape(recorder.cells), "rolegate_decision_duration_seconds_bucket"
    assert [found.total(bucket, le=bound) for bound in ("1e-06", "5e-06", "1.0", "+Inf")] == [0, 2, 2, 3]


def test_only_the_latest_denials_are_remembered_and_without_literals(new_actor, deny):
    actor, recorder = new_actor("acme"), Recorder()
    for number in range(DENIALS_KEPT + 1):
        deny(recorder, actor, f"UPDATE orders SET c{number} = 'private'")
    kept = recorder.recent_denials(actor.account.id)
    assert len(kept) == DENIALS_KEPT
    assert (kept[0].statement, kept[0].missing) == (
        "UPDATE orders SET c1 = ?",
        "UPDATE on table postgres.public.orders",
    )


def test_a_would_be_denial_that_repeats_is_counted_each_time_and_crowds_out_no_denial(new_actor, deny):
    actor, recorder, error = new_actor("acme", ["reader", "writer"]), Recorder(), SqlError("42501", "denied")
    reader = replace(actor, primary=actor.account.role_named("reader").id)
    recorder.policy_loaded([actor.account])
    deny(recorder, actor)
    runs = [(actor, "127.0.0.1", "TABLE a")] * DENIALS_KEPT
    runs += [(actor, "127.0.0.2", "TABLE a"), (actor, "127.0.0.2", "TABLE b"), (reader, "127.0.0.2", "TABLE b")]
    for who, address, text in runs:
        recorder.denied(who, address, "SELECT", text, [], error, True)
    assert scrape(recorder.cells).total("rolegate_denials_total", decision="would_deny") == len(runs)
    kept = recorder.recent_denials(actor.account.id)
    assert [each.decision for each in kept] == ["deny"] + ["would_deny"] * DENIALS_KEPT
    assert kept[1].time < kept[-4].time
    assert [(each.role, each.address, each.statement) for each in kept[-4:]] == [
        ("writer", "127.0.0.1", "TABLE a"),
        ("writer", "127.0.0.2", "TABLE a"),
        ("writer", "127.0.0.2", "TABLE b"),
        ("reader", "127.0.0.2", "TABLE b"),
    ]


def test_readiness_is_whether_a_new_connection_would_be_served():
    first, second = workers = [Cells(), Cells()]
    assert Health.of(workers).obstacle == "no worker is running"
    health.beat(first, ready_until=time.monotonic() + 60, policy_age=0, upstream_up=True)
    assert Health.of(workers).obstacle is None
    health.beat(second, ready_until=time.monotonic() - 1, policy_age=6, upstream_up=True)
    assert Health.of(workers).obstacle == "a worker has no lease on the policy"
    assert Health.of(workers).policy_age >= 6
    health.beat(second, ready_until=0, policy_age=7, upstream_up=False)
    assert Health.of(workers).obstacle == "the upstream is down"
    health.bury(second)
    assert Health.of(workers).obstacle is None
