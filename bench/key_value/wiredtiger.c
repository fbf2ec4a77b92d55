/*
 * wiredtiger.c
 *		WiredTiger as a store for workload.c.
 *
 * Usage: wiredtiger load|check|A|B|D|E LEDGER HOME DATABASE_CONFIG TABLE_CONFIG
 *
 * A workload starts at a line of input.  The program prints a line when it is
 * ready for that, and another after its last checkpoint.  Then it waits for the
 * end of its input, so that what it has written can be counted.
 */
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wiredtiger.h>

#include "workload.h"

#define TABLE "table:records"

/* As PostgreSQL's wal_writer_delay. */
#define LOG_FLUSH_MICROSECONDS 200000

typedef struct Thread
{
	pthread_t id;
	char workload;
	int client;
} Thread;

static WT_CONNECTION *connection;
static atomic_int running;

void
kv_store_fail(const char *problem, int64_t key)
{
	(void) fprintf(stderr, "wiredtiger: %s (key %" PRId64 ")\n", problem, key);
	_exit(1);
}

static void
must(int status)
{
	if (status != 0)
		kv_store_fail(wiredtiger_strerror(status), 0);
}

static WT_SESSION *
open_session(void)
{
	WT_SESSION *session;

	must(connection->open_session(connection, NULL, "isolation=snapshot",
								  &session));
	return session;
}

static WT_CURSOR *
open_cursor(WT_SESSION *session, const char *config)
{
	WT_CURSOR *cursor;

	must(session->open_cursor(session, TABLE, NULL, config, &cursor));
	return cursor;
}

static bool
give_row(WT_CURSOR *cursor, KvReader *reader)
{
	int64_t key;
	WT_ITEM value;

	must(cursor->get_key(cursor, &key));
	must(cursor->get_value(cursor, &value));
	return kv_take_row(reader, key, value.data, value.size);
}

/* Every scan starts at a key that exists. */
void
kv_store_scan(void *store, int64_t key, KvReader *reader)
{
	WT_CURSOR *cursor = store;
	int status;

	cursor->set_key(cursor, key);
	status = cursor->search(cursor);
	while (status == 0 && give_row(cursor, reader))
		status = cursor->next(cursor);
	if (status != WT_NOTFOUND)
		must(status);
	must(cursor->reset(cursor));
}

void
kv_store_read(void *store, int64_t key, KvReader *reader)
{
	kv_store_scan(store, key, reader);
}

/* A full cache or a switch of chunks can roll a transaction back. */
void
kv_store_insert(void *store, int64_t key, const KvValue *value)
{
	WT_CURSOR *cursor = store;
	WT_ITEM item = {.data = value, .size = sizeof(KvValue)};
	int status;

	do
	{
		cursor->set_key(cursor, key);
		cursor->set_value(cursor, &item);
		status = cursor->insert(cursor);
	} while (status == WT_ROLLBACK);
	must(status);
}

/* An insert overwrites, and in an LSM tree without looking for the old row. */
void
kv_store_update(void *store, int64_t key, const KvValue *value)
{
	kv_store_insert(store, key, value);
}

static void
load(WT_SESSION *session, const char *config)
{
	WT_CURSOR *cursor;
	KvValue value;

	must(session->create(session, TABLE, config));
	cursor = open_cursor(session, "bulk");
	for (int64_t n = 0; n < kv_loaded(); n++)
	{
		kv_last_value(kv_key_by_order(n), &value);
		kv_store_insert(cursor, kv_key_by_order(n), &value);
	}
	must(cursor->close(cursor));
}

static void *
run_client(void *argument)
{
	const Thread *thread = argument;
	WT_SESSION *session = open_session();

	kv_run(open_cursor(session, NULL), thread->workload, thread->client);
	must(session->close(session, NULL));
	running--;
	return NULL;
}

static void
tell_and_wait(const char *news)
{
	if (puts(news) == EOF || fflush(stdout) != 0)
		kv_store_fail("nobody listens", 0);
	(void) getchar();
}

static void
run(WT_SESSION *session, char workload, bool has_log)
{
	Thread threads[KV_CLIENTS];

	tell_and_wait("ready");
	running = KV_CLIENTS;
	for (int i = 0; i < KV_CLIENTS; i++)
	{
		threads[i] = (Thread){.workload = workload, .client = i};
		must(pthread_create(&threads[i].id, NULL, run_client, &threads[i]));
	}
	while (has_log && running > 0)
	{
		usleep(LOG_FLUSH_MICROSECONDS);
		must(session->log_flush(session, "sync=on"));
	}
	for (int i = 0; i < KV_CLIENTS; i++)
		must(pthread_join(threads[i].id, NULL));
	must(session->checkpoint(session, NULL));
	tell_and_wait("done");
}

int
main(int argc, char **argv)
{
	WT_SESSION *session;

	if (argc != 6)
		kv_store_fail("five arguments are needed", 0);
	kv_attach(argv[2]);
	must(wiredtiger_open(argv[3], NULL, argv[4], &connection));
	session = open_session();
	if (strcmp(argv[1], "load") == 0)
		load(session, argv[5]);
	else if (strcmp(argv[1], "check") == 0)
		kv_check_all(open_cursor(session, NULL));
	else
	{
		must(session->alter(session, TABLE, argv[5]));
		run(session, argv[1][0], strstr(argv[4], "log=(enabled=true") != NULL);
	}
	must(connection->close(connection, NULL));
	return 0;
}
