/*
 * stop_points.c
 *		Named places where a test can make a process wait, fail, cancel or die.
 */
#include "postgres.h"

#include <signal.h>

#include "access/xlog.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "mvpbt/settings.h"
#include "storage/lock.h"

/* Takes "name:action" off the list.  False at its end, or if malformed. */
static bool
next_point(const char **list, char *name, char *action)
{
	int used = 0;

	if (sscanf(*list, " %31[a-z_]:%7[a-z] %n", name, action, &used) != 2)
		return false;
	*list += used + ((*list)[used] == ',');
	return true;
}

/* The check hook of mvpbt.stop_points. */
bool
mvpbt_check_stop_points(char **value, void **extra, GucSource source)
{
	const char *list = *value;
	char name[32];
	char action[8];
	bool known = true;

	while (known && next_point(&list, name, action))
		known = strcmp(action, "wait") == 0 || strcmp(action, "error") == 0 ||
				strcmp(action, "cancel") == 0 || strcmp(action, "crash") == 0;
	if (known && *list == '\0')
		return true;
	GUC_check_errhint(
		"Write a list of name:action, where action is wait, error, cancel or crash.");
	return false;
}

/* Waits for whoever holds pg_advisory_lock(hashtext(name)). */
static void
wait_at(const char *name)
{
	int64 key = (int32) hash_bytes((const uint8 *) name, (int) strlen(name));
	LOCKTAG tag;

	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, (uint32) (key >> 32), (uint32) key,
						 1);
	(void) LockAcquire(&tag, ShareLock, false, false);
	LockRelease(&tag, ShareLock, false);
}

/* Takes the action that mvpbt.stop_points sets for this name, if any. */
void
mvpbt_reach_stop_point(const char *name)
{
	const char *list = mvpbt_stop_points;
	char armed[32];
	char action[8];

	while (next_point(&list, armed, action))
	{
		if (strcmp(armed, name) != 0)
			continue;
		if (strcmp(action, "wait") == 0)
			wait_at(name);
		else if (strcmp(action, "error") == 0)
			ereport(ERROR, (errcode(ERRCODE_DISK_FULL),
							errmsg("error at stop point \"%s\"", name)));
		else if (strcmp(action, "cancel") == 0)
			kill(MyProcPid, SIGINT);
		else
		{
			/* What this process has logged so far survives. */
			if (!RecoveryInProgress())
				XLogFlush(XactLastRecEnd);
			kill(MyProcPid, SIGKILL);
		}
	}
}
