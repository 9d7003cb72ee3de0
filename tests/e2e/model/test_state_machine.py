"""Random work against the real proxy and against the naive model, which must agree on every verdict and owner.

For a long run: ROLEGATE_TEST_RUNS=200 ROLEGATE_TEST_SEED=2 pytest -s --timeout=0 tests/e2e/model/test_state_machine.py
"""

import os
from collections import Counter
from copy import deepcopy
from itertools import count

import psycopg
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.e2e.model.naive import ADMIN, EVERYTHING, PUBLIC, Naive
from tests.support.gate import Gate
from tests.support.tenant import Tenant

USERS = ["ann", "bob"]
ON_ACCOUNT = ["CREATE ROLE", "DROP ROLE", "MANAGE GRANTS"]
ON_DATABASE = ["CREATE TABLE", "CREATE VIEW", "DROP TABLE", "DROP VIEW", "ALTER TABLE"]
PROBES = {"SELECT": "SELECT * FROM {}", "INSERT": "INSERT INTO {} DEFAULT VALUES", "DELETE": "DELETE FROM {}"}
REFUSALS = {"42501", "0LP01", "2BP01"}

randoms = st.randoms(use_true_random=True)


def unambiguous(grantors: set[str]) -> bool:
    """The model doesn't say whose grant it is when several rights allow it, and a later REVOKE may depend on that."""
    return len(grantors) <= 1


class Machine(RuleBasedStateMachine):
    """Each rule draws its names from what exists, so that every failure is a verdict."""

    def __init__(self, gate: Gate, tally: Counter) -> None:
        super().__init__()
        self.tenant, self.tally = Tenant(gate), tally
        self.sessions = {"admin": self.tenant.admin} | {user: self.tenant.user(user) for user in USERS}
        self.model = Naive(USERS)
        self.numbers = count()
        self.names: dict[str, str] = {}
        self.reads: dict[str, str] = {}

    def teardown(self):
        self.tally["runs"] += 1
        self.tenant.close()
        assert self.tenant.gate.doctor() == []
        with self.tenant.gate.connect() as root:
            root.execute(f"DROP ACCOUNT {self.tenant.name}")

    def check(self, user: str, text: str, expected: bool, *, by_postgres: bool = False) -> bool:
        note(f"{user}: {text}")
        try:
            self.sessions[user].execute(text)
            error = None
        except psycopg.Error as caught:
            error = caught
        if error is not None:
            assert error.sqlstate in REFUSALS, error
            assert (error.diag.source_file is not None) == by_postgres, error
        assert (error is None) == expected, error
        self.tally["by the admin" if user == "admin" else "allowed" if expected else "refused"] += 1
        return expected

    def existing(self, *kinds: str) -> list[tuple[str, str]]:
        return [key for key in self.model.owner if key[0] in kinds]

    def role(self, random) -> str:
        return random.choice([name for _, name in self.existing("ROLE")] + list(self.model.primary.values())[:-1])

    def user(self, random) -> str:
        return random.choice(["admin", *USERS, *USERS])

    def spelled(self, kind: str, name: str) -> str:
        wildcards = {"ACCOUNT": "*", "DATABASE": "shop"}
        return wildcards.get(kind, "shop.*") if name == "*" else self.names.get(name, name)

    @initialize(random=randoms)
    def start(self, random):
        for user in USERS:
            for _ in range(2):
                role = self.create("admin", "ROLE")
                self.check("admin", f"GRANT {role} TO {user}", self.model.grant_role("admin", role, user, False))
            self.check(user, f"SET ROLE {role}", self.model.set_role(user, role))
        self.create("admin", "TABLE")
        for _ in range(random.randrange(6, 40)):  # With few grants, nearly everything is refused.
            self.grant_or_revoke(random, "admin", granting=True)

    def create(self, user: str, kind: str, template: str = "{}") -> str:
        name = f"{kind[0].lower()}{next(self.numbers)}"
        text = f"CREATE {kind} {name}" + (" (id serial)" if kind == "TABLE" else "")
        self.check(user, template.format(text), self.model.create(user, kind, name), by_postgres=template != "{}")
        return name

    @rule(random=randoms)
    def create_role(self, random):
        self.create(self.user(random), "ROLE")

    @rule(random=randoms)
    def create_table(self, random):
        self.create(self.user(random), "TABLE", random.choice(["{}", "{}", "DO $$ BEGIN EXECUTE '{}'; END $$"]))

    @rule(random=randoms)
    def create_view(self, random):
        user, name = self.user(random), f"v{next(self.numbers)}"
        for _, table in random.sample(self.existing("TABLE"), 1) if self.existing("TABLE") else ():
            reads = self.model.has(self.model.active(user), "SELECT", "TABLE", table)
            text = f"CREATE VIEW {name} AS SELECT * FROM {self.spelled('TABLE', table)}"
            if self.check(user, text, reads and self.model.create(user, "VIEW", name)):
                self.reads[name] = table

    @rule(random=randoms)
    def drop(self, random):
        user, (kind, name) = self.user(random), random.choice(self.existing("ROLE", "TABLE", "VIEW"))
        text = f"DROP {kind} {self.spelled(kind, name)}"
        if name not in self.reads.values() and self.check(user, text, self.model.drop(user, kind, name)):
            self.reads.pop(name, None)

    @rule(random=randoms)
    def rename(self, random):
        """Into one of two names, so that a name comes to mean another table."""
        user, new = self.user(random), random.choice(["this", "that"])
        tables = [name for _, name in self.existing("TABLE")]
        if tables and new not in [self.spelled("TABLE", name) for name in tables]:
            name = random.choice(tables)
            text = f"ALTER TABLE {self.spelled('TABLE', name)} RENAME TO {new}"
            if self.check(user, text, self.model.may(user, "ALTER", "TABLE", name)):
                self.names[name] = new

    @rule(random=randoms)
    def transfer(self, random):
        user, heir = self.user(random), self.role(random)
        kind, name = random.choice(self.existing("ROLE", "TABLE", "VIEW", "DATABASE"))
        text = f"GRANT OWNERSHIP ON {kind} {self.spelled(kind, name)} TO {heir}"
        self.check(user, text, self.model.transfer(user, kind, name, heir))

    @rule(random=randoms)
    def grant(self, random):
        self.grant_or_revoke(random, self.user(random), granting=True)

    @rule(random=randoms)
    def revoke(self, random):
        self.grant_or_revoke(random, self.user(random), granting=False)

    def grant_or_revoke(self, random, user: str, *, granting: bool) -> None:
        role, option = self.role(random), random.random() < 0.4
        choices = [(each, "ACCOUNT", "*") for each in ON_ACCOUNT] + [(each, "DATABASE", "*") for each in ON_DATABASE]
        for kind, name in [("TABLE", "*"), ("VIEW", "*"), *self.existing("TABLE", "VIEW")]:
            choices += [(each, kind, name) for each in (["SELECT"] if kind == "VIEW" else ["SELECT", *PROBES])]
        right = random.choice([*choices, ("ALL", "DATABASE", "*")])
        if self.model.grants and random.random() < (0.3 if granting else 0.8):
            key = random.choice(list(self.model.grants))
            right, role = key[1:4], role if granting else key[0]
        rights = EVERYTHING if right[0] == "ALL" else [right]
        what = f"{right[0]} ON {right[1]} {self.spelled(*right[1:])}"
        if not granting:
            self.check(user, f"REVOKE {what} FROM {role}", self.model.revoke(user, rights, role))
        elif all(unambiguous(self.model.grantors(user, *each)) for each in rights):
            text = f"GRANT {what} TO {role}" + " WITH GRANT OPTION" * option
            self.check(user, text, self.model.grant(user, rights, role, option))

    @rule(random=randoms)
    def grant_role(self, random):
        user, role, option = self.user(random), self.role(random), random.random() < 0.4
        member = random.choice([*USERS, self.role(random)])
        if role != PUBLIC and unambiguous(self.model.role_grantors(user, role, member)):
            text = f"GRANT {role} TO {member}" + " WITH GRANT OPTION" * option
            self.check(user, text, self.model.grant_role(user, role, member, option))

    @rule(random=randoms)
    def revoke_role(self, random):
        user, (role, member, _) = self.user(random), random.choice(list(self.model.members))
        if member != "admin":
            self.check(user, f"REVOKE {role} FROM {member}", self.model.revoke_role(user, role, member))

    @rule(random=randoms)
    def set_role(self, random):
        user = random.choice(USERS)
        role = random.choice([self.role(random), *sorted(self.model.below(user) - {user})])
        self.check(user, f"SET ROLE {role}", self.model.set_role(user, role))

    @rule(user=st.sampled_from(USERS), on=st.booleans())
    def set_secondary(self, user, on):
        self.sessions[user].execute(f"SET SECONDARY ROLE {'ALL' if on else 'NONE'}")
        self.model.secondary[user] = on

    @rule(random=randoms)
    def work_and_roll_back(self, random):
        before = deepcopy((self.model, self.names, self.reads))
        user, session = "admin", self.sessions["admin"]
        session.execute(random.choice(["BEGIN; SAVEPOINT s", "BEGIN; SELECT 1; SAVEPOINT s"]))
        table, role = self.create(user, "TABLE"), self.role(random)
        session.execute(f"GRANT OWNERSHIP ON TABLE {table} TO {role}; GRANT ALL ON DATABASE shop TO {PUBLIC}")
        session.execute(random.choice(["ROLLBACK", "ROLLBACK TO s; COMMIT"]))
        self.model, self.names, self.reads = before

    @rule(random=randoms)
    def use_everything(self, random):
        user, model = random.choice(USERS), self.model
        for kind, name in self.existing("TABLE", "VIEW"):
            privilege = "SELECT" if kind == "VIEW" else random.choice(list(PROBES))
            allowed = model.has(model.active(user), privilege, kind, name)
            if kind == "VIEW":
                allowed = allowed and model.has(
                    model.below(model.owner[kind, name]), "SELECT", "TABLE", self.reads[name]
                )
            text = PROBES[privilege].format(self.spelled(kind, name))
            self.check(user, text, allowed)
            self.check(user, f"DO $$ BEGIN EXECUTE '{text}'; END $$", allowed, by_postgres=True)

    @invariant()
    def roles_and_owners_agree(self):
        self.tally["steps"] += 1
        for user in USERS:
            assert self.sessions[user].execute("SELECT current_role").fetchone() == (self.model.primary[user],)
        show = self.sessions["admin"].execute
        owners = {("ROLE", row[0]): row[2] for row in show("SHOW ROLES")}
        owners |= {("DATABASE", row[0]): row[1] for row in show("SHOW DATABASES LIKE 'shop'")}
        owners |= {(row[2].upper(), row[0]): row[3] for row in show("SHOW TABLES")}
        assert owners == {(kind, self.spelled(kind, name)): owner for (kind, name), owner in self.model.owner.items()}
        assert owners["ROLE", ADMIN] == ADMIN


def test_the_proxy_agrees_with_the_naive_model(cluster):
    runs, tally = int(os.environ.get("ROLEGATE_TEST_RUNS", 3)), Counter()
    how = settings(
        max_examples=runs,
        stateful_step_count=100,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with Gate(cluster, "--workers", "1") as gate:  # Its own, because doctor looks at every account.
        machine = seed(int(os.environ.get("ROLEGATE_TEST_SEED", 1)))(lambda: Machine(gate, tally))
        run_state_machine_as_test(machine, settings=how)
    print(dict(tally))
    assert min(tally["allowed"], tally["refused"]) >= 10
