"""Statements on the corpus's schema in which many names could mean several things."""

import random

_COLUMNS = {
    "t": "id a b",
    "u": "id a c",
    "s": "id d",
    "v": "id a b",
    "invoker": "id a c",
    "upper": "id a",
    "stacked": "id c",
}


class Generator:
    """Some of its statements are wrong, and PostgreSQL will say so.

    The value of every subquery is used, because PostgreSQL asks nothing for what its planner drops.
    """

    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)

    def statement(self) -> str:
        roll = self.random.random()
        if roll < 0.2:
            return self.select([], 2) + self.maybe(self.pick(" FOR UPDATE", " FOR SHARE OF x", " FOR UPDATE OF t"), 0.5)
        name = self.pick(*_COLUMNS)
        if roll < 0.3:
            return f"WITH {name} AS ({self.write()}) {self.pick(self.write(), self.select([], 1))}"
        if roll < 0.4:
            return f"WITH {name} AS (SELECT * FROM {self.table()[0]}) {self.write()}"
        return self.write()

    def write(self) -> str:
        table, alias = self.table()
        target, names = f"{table} AS {alias}", self.names(table, alias)
        other, other_alias = self.table()
        source, sourced = f"{other} AS {other_alias}", self.names(other, other_alias)
        column, both = _COLUMNS[table].split()[-1], names + sourced
        returning = self.maybe(f" RETURNING {self.pick(self.value(names), '*', f'{alias}.*', alias)}")
        conflict = self.pick("DO NOTHING", f"(id) DO UPDATE SET {column} = {self.value([*names, 'excluded.id'])}")
        return self.pick(
            f"INSERT INTO {target} (id) {self.select([], 1)}{self.maybe(f' ON CONFLICT {conflict}')}{returning}",
            f"UPDATE {target} SET {column} = {self.value(names)}{returning}",
            f"UPDATE {target} SET ({column}) = ({self.select(names, 1)})",
            f"UPDATE {target} SET {column} = {self.value(both)} FROM {source}{returning}",
            f"DELETE FROM {target} WHERE {self.value(names)} > 0{returning}",
            f"DELETE FROM {target} USING {source} WHERE {self.value(both)} IN ({self.select(both, 1)})",
            f"MERGE INTO {target} USING {source} ON {self.value(both)} > 0"
            f" WHEN NOT MATCHED THEN INSERT VALUES ({self.value(sourced)})"
            + self.maybe(f" WHEN MATCHED THEN UPDATE SET {column} = {self.value(both)}"),
        )

    def pick(self, *choices: str) -> str:
        return self.random.choice(choices)

    def maybe(self, text: str, chance: float = 0.25) -> str:
        return text if self.random.random() < chance else ""

    def table(self) -> tuple[str, str]:
        table = self.pick("t", "u", *_COLUMNS)
        return table, self.pick(table, table, "t", "x", "y")

    def names(self, table: str, alias: str) -> list[str]:
        columns = _COLUMNS[table].split()
        return [*columns, *columns, *(f"{alias}.{column}" for column in columns)]

    def value(self, names: list[str], depth: int = 2) -> str:
        roll = self.random.random()
        if roll < 0.4 and depth:
            return f"({self.select(names, depth - 1)})"
        return self.random.choice(names) if roll < 0.8 and names else "1"

    def select(self, outer: list[str], depth: int) -> str:
        table, alias = self.table()
        names = self.names(table, alias)
        seen = outer + names
        prefix, source, suffix = "", f"{table} AS {alias}", ""
        label, name = self.pick("a", "b", "c", "d"), self.pick(*_COLUMNS)
        match self.random.randrange(18):
            case 0:
                source = f"(SELECT * FROM {table} WHERE {self.value(seen, depth)} > 0) AS {alias}"
            case 1:
                prefix = f"WITH {name} AS (SELECT * FROM {table} WHERE {self.value(seen, depth)} > 0) "
                source = f"{name} AS {alias}"
            case 2:
                joined = f"{self.maybe('LATERAL', 0.5)} (SELECT {self.value(seen, depth)} AS {label})"
                source += f" JOIN {joined} AS z ON z.{label} > 0"
            case 3:
                source += f" JOIN {name} AS z ON {self.value(seen, depth)} > 0"
            case 4:
                source = f"({table} JOIN {name} AS z USING (id)) AS {alias}"
            case 5:
                source += f", generate_series(1, {self.value(seen, depth)}) AS {label}"
            case 6:
                source += f", (VALUES ({self.value(outer, depth)})) AS z ({label}) WHERE z.{label} > 0"
            case 7:
                suffix = f" UNION SELECT {self.value(outer, depth)}"
            case 8:
                suffix = f" {self.pick('ORDER', 'GROUP')} BY {self.pick(label, self.value(seen, depth))}"
            case 9:
                first = f"w AS (SELECT {name}.* FROM {name}), {name} AS (TABLE {table})"
                prefix, source = f"WITH {self.maybe('RECURSIVE', 0.5)} {first} ", f"w AS {alias}"
            case 10:
                source = f"(SELECT id AS {label} FROM {table} UNION SELECT {self.value(outer, depth)}) AS {alias}"
        return (
            f"{prefix}SELECT {self.value(outer + names * 2, depth)}{self.maybe(f' AS {label}')} FROM {source}{suffix}"
        )
