"""Where a new database goes."""

import psycopg
import pytest

from tests.support.gate import Gate


def placements(connection):
    return {name: placement for name, _, placement in connection.execute("SHOW DATABASES")}


def test_the_default_placement_is_the_operators(cluster, new_tenant):
    with Gate(cluster, "--default-placement", "dedicated") as gate:
        tenant = new_tenant(gate)
        tenant.admin.execute("CREATE DATABASE small SHARED")
        assert placements(tenant.admin) == {"postgres": "DEDICATED", "shop": "DEDICATED", "small": "SHARED"}
        tenant.admin.execute("DO $$ BEGIN EXECUTE 'CREATE TABLE public.t ()'; END $$")
        with pytest.raises(psycopg.errors.SyntaxError):
            tenant.admin.execute("CREATE DATABASE both_ways SHARED DEDICATED")
