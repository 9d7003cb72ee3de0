/*
 * Stands in for a managed service: members of the role "event_trigger_makers" may create event triggers, and own them.
 * It lends nothing else.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/indexing.h"
#include "catalog/pg_authid.h"
#include "catalog/pg_event_trigger.h"
#include "commands/event_trigger.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "tcop/utility.h"
#include "utils/acl.h"
#include "utils/syscache.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static bool
is_lent(Node *statement)
{
	Oid makers;

	if (!IsA(statement, CreateEventTrigStmt) || superuser())
		return false;
	makers = get_role_oid("event_trigger_makers", true);
	return OidIsValid(makers) && has_privs_of_role(GetUserId(), makers);
}

/* ALTER EVENT TRIGGER would give it only to a superuser. */
static void
hand_over(Oid trigger, Oid owner)
{
	Relation catalog = table_open(EventTriggerRelationId, RowExclusiveLock);
	HeapTuple row = SearchSysCacheCopy1(EVENTTRIGGEROID, ObjectIdGetDatum(trigger));

	((Form_pg_event_trigger) GETSTRUCT(row))->evtowner = owner;
	CatalogTupleUpdate(catalog, &row->t_self, row);
	changeDependencyOnOwner(EventTriggerRelationId, trigger, owner);
	table_close(catalog, RowExclusiveLock);
}

static void
run_utility(PlannedStmt *planned, const char *text, bool read_only, ProcessUtilityContext context,
			ParamListInfo parameters, QueryEnvironment *environment, DestReceiver *receiver, QueryCompletion *completion)
{
	Oid user, trigger;
	int security;

	if (!is_lent(planned->utilityStmt))
	{
		standard_ProcessUtility(planned, text, read_only, context, parameters, environment, receiver, completion);
		return;
	}
	/* After an error, the abort puts the user back. */
	GetUserIdAndSecContext(&user, &security);
	SetUserIdAndSecContext(BOOTSTRAP_SUPERUSERID, security | SECURITY_LOCAL_USERID_CHANGE);
	trigger = CreateEventTrigger((CreateEventTrigStmt *) planned->utilityStmt);
	SetUserIdAndSecContext(user, security);
	CommandCounterIncrement();
	hand_over(trigger, user);
	CommandCounterIncrement();
}

void
_PG_init(void)
{
	ProcessUtility_hook = run_utility;
}
