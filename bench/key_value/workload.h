/*
 * workload.h
 *		YCSB's keys, values and operations, for any store, with every answer
 *		checked.
 *
 * A store's file defines the functions under "A store", and is linked with
 * workload.c.
 */
#ifndef KEY_VALUE_WORKLOAD_H
#define KEY_VALUE_WORKLOAD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KV_CLIENTS 4
#define KV_VALUE_SIZE 1000

typedef struct KvValue
{
	uint64_t words[KV_VALUE_SIZE / sizeof(uint64_t)];
} KvValue;

/* Receives the rows of one read or scan. */
typedef struct KvReader KvReader;

/* Maps the file that says what the store must hold.  Comes before the rest. */
extern void kv_attach(const char *path);

/* How many records are loaded, and the key of the nth by age and by key. */
extern int64_t kv_loaded(void);
extern int64_t kv_key_by_age(int64_t n);
extern int64_t kv_key_by_order(int64_t n);

/* The value that was last written under the key, or is to be loaded. */
extern void kv_last_value(int64_t key, KvValue *value);

/* Runs workload A, B, D or E as one client, until the ledger says to stop. */
extern void kv_run(void *store, char workload, int number);

/* Reads the whole store, which must hold exactly what was last written. */
extern void kv_check_all(void *store);

/* Checks a row, and returns whether another is wanted. */
extern bool kv_take_row(KvReader *reader, int64_t key, const void *value,
						size_t size);

/*
 * A store.  Each call is one transaction.  A read gives the reader the key's
 * row, and a scan the rows from the key on, for as long as it wants more.
 */
extern void kv_store_read(void *store, int64_t key, KvReader *reader);
extern void kv_store_scan(void *store, int64_t key, KvReader *reader);
extern void kv_store_insert(void *store, int64_t key, const KvValue *value);
extern void kv_store_update(void *store, int64_t key, const KvValue *value);
extern void kv_store_fail(const char *problem, int64_t key)
	__attribute__((noreturn));

#endif
