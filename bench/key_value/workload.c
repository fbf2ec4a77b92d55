/*
 * workload.c
 *		YCSB's keys, values and operations, for any store, with every answer
 *		checked.
 *
 * Records are numbered by age.  A key is a slot, which scatters those numbers,
 * followed by a lap.  The loaded records fill lap 0 of every slot, so a scan
 * that leaves one out is noticed; inserts fall between them, in later laps.
 *
 * A client reads and writes only the records whose number leaves its own as
 * the remainder, so it knows the last value of each.  Scans pass over those of
 * all clients, but no workload has both scans and updates.
 */
#include "workload.h"

#include <fcntl.h>
#include <math.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define LAP_BITS 8
#define LAP_MASK ((1 << LAP_BITS) - 1)
#define SCATTERING_PRIME 2654435761U
#define ZIPF_EXPONENT 0.99
#define LONGEST_SCAN 100

/* key_value.py makes the file, and knows the first four words. */
typedef struct Ledger
{
	int64_t loaded;
	_Atomic int64_t stop;
	_Atomic int64_t operations;
	_Atomic int64_t writes;
	int64_t inserted[KV_CLIENTS];
	uint32_t versions[]; /* by lap, then by slot */
} Ledger;

typedef struct Client
{
	void *store;
	int number;
	uint64_t draws;
	double zeta;
	double eta;
} Client;

struct KvReader
{
	int64_t wanted;
	int64_t rows;
	int64_t last_key; /* before the first row, the key that it must have */
};

static Ledger *ledger;
static int64_t laps;

void
kv_attach(const char *path)
{
	int file = open(path, O_RDWR);
	struct stat status;

	if (file < 0 || fstat(file, &status) != 0)
		kv_store_fail("the ledger cannot be opened", 0);
	ledger =
		mmap(NULL, status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	close(file);
	if (ledger == MAP_FAILED)
		kv_store_fail("the ledger cannot be mapped", 0);
	laps = (int64_t) ((status.st_size - sizeof(Ledger)) / sizeof(uint32_t)) /
		   ledger->loaded;
}

int64_t
kv_loaded(void)
{
	return ledger->loaded;
}

int64_t
kv_key_by_order(int64_t n)
{
	return n << LAP_BITS;
}

int64_t
kv_key_by_age(int64_t n)
{
	return kv_key_by_order(n * SCATTERING_PRIME % ledger->loaded) +
		   n / ledger->loaded;
}

static uint32_t *
version_of(int64_t key)
{
	int64_t slot = key >> LAP_BITS;
	int64_t lap = key & LAP_MASK;

	if (slot < 0 || slot >= ledger->loaded || lap >= laps)
		kv_store_fail("the ledger has no place for a key", key);
	return &ledger->versions[lap * ledger->loaded + slot];
}

/* Each bit of the result depends on every bit of x. */
static uint64_t
hash(uint64_t x)
{
	for (int round = 0; round < 2; round++)
		x = (x ^ x >> 32) * 0x9E3779B97F4A7C15U + 1;
	return x ^ x >> 32;
}

void
kv_last_value(int64_t key, KvValue *value)
{
	uint64_t seed = hash(hash(key) + *version_of(key));

	for (size_t i = 0; i < sizeof(value->words) / sizeof(uint64_t); i++)
		value->words[i] = hash(seed + i);

	/*
	 * WiredTiger 3.2.1 takes a last byte off a value that was bulk-loaded into
	 * an LSM tree and starts like its mark of a deletion, with two bytes 0x14.
	 */
	*(unsigned char *) value |= 1;
}

/* The key of the first loaded record above this key. */
static int64_t
next_loaded(int64_t key)
{
	return (key | LAP_MASK) + 1;
}

bool
kv_take_row(KvReader *reader, int64_t key, const void *value, size_t size)
{
	KvValue expected;

	if (reader->rows == 0
			? key != reader->last_key
			: key <= reader->last_key || key > next_loaded(reader->last_key))
		kv_store_fail("a row is missing or out of order", key);
	kv_last_value(key, &expected);
	if (size != sizeof(expected) || memcmp(value, &expected, size) != 0)
		kv_store_fail("a value is not the last one written", key);
	reader->last_key = key;
	return ++reader->rows < reader->wanted;
}

static void
read_one(void *store, int64_t key)
{
	KvReader reader = {.wanted = 1, .last_key = key};

	kv_store_read(store, key, &reader);
	if (reader.rows != 1)
		kv_store_fail("a read has not found exactly one row", key);
}

/* Returns the number of rows. */
static int64_t
scan(void *store, int64_t key, int64_t wanted)
{
	KvReader reader = {.wanted = wanted, .last_key = key};

	kv_store_scan(store, key, &reader);
	if (reader.rows == 0 ||
		(reader.rows < wanted &&
		 next_loaded(reader.last_key) < kv_key_by_order(ledger->loaded)))
		kv_store_fail("a scan has ended early", key);
	return reader.rows;
}

static void
write_one(void *store, int64_t key, bool is_new)
{
	KvValue value;

	if (!is_new)
		++*version_of(key);
	kv_last_value(key, &value);
	(is_new ? kv_store_insert : kv_store_update)(store, key, &value);
	ledger->writes++;
}

/* From 0 up to 1. */
static double
uniform(Client *client)
{
	return ldexp((double) (hash(client->draws++) >> 11), -53);
}

static int64_t
loaded_for_each_client(void)
{
	return ledger->loaded / KV_CLIENTS;
}

/* The constants of the zipfian generator of Gray et al., which YCSB uses. */
static void
prepare_ranks(Client *client)
{
	int64_t count = loaded_for_each_client();

	for (int64_t i = 1; i <= count; i++)
		client->zeta += pow((double) i, -ZIPF_EXPONENT);
	client->eta = (1 - pow(2.0 / (double) count, 1 - ZIPF_EXPONENT)) /
				  (1 - (1 + pow(2, -ZIPF_EXPONENT)) / client->zeta);
}

/* 0 is the likeliest. */
static int64_t
draw_rank(Client *client)
{
	double u = uniform(client);

	if (u * client->zeta < 1 + pow(2, -ZIPF_EXPONENT))
		return u * client->zeta >= 1;
	return (int64_t) ((double) loaded_for_each_client() *
					  pow(1 - client->eta * (1 - u), 1 / (1 - ZIPF_EXPONENT)));
}

static int64_t
own_key(const Client *client, int64_t n)
{
	return kv_key_by_age(n * KV_CLIENTS + client->number);
}

static int64_t
own_records(const Client *client)
{
	return loaded_for_each_client() + ledger->inserted[client->number];
}

/* The popular records are neighbours neither by key nor by age. */
static int64_t
popular_key(Client *client)
{
	return own_key(client, (int64_t) (hash(draw_rank(client) * KV_CLIENTS +
										   client->number) %
									  loaded_for_each_client()));
}

static int64_t
recent_key(Client *client)
{
	return own_key(client, own_records(client) - 1 - draw_rank(client));
}

static void
operate(Client *client, char workload)
{
	bool writes = uniform(client) < (workload == 'A' ? 0.5 : 0.05);

	if (writes && (workload == 'A' || workload == 'B'))
		write_one(client->store, popular_key(client), false);
	else if (writes)
	{
		write_one(client->store, own_key(client, own_records(client)), true);
		ledger->inserted[client->number]++;
	}
	else if (workload == 'E')
	{
		int64_t key = popular_key(client);

		scan(client->store, key,
			 1 + (int64_t) (uniform(client) * LONGEST_SCAN));
	}
	else
		read_one(client->store,
				 workload == 'D' ? recent_key(client) : popular_key(client));
}

void
kv_run(void *store, char workload, int number)
{
	Client client = {.store = store,
					 .number = number,
					 .draws = hash(workload * KV_CLIENTS + number)};

	prepare_ranks(&client);
	for (; !ledger->stop; ledger->operations++)
		operate(&client, workload);
}

void
kv_check_all(void *store)
{
	int64_t records = ledger->loaded;

	for (int i = 0; i < KV_CLIENTS; i++)
		records += ledger->inserted[i];
	if (scan(store, kv_key_by_order(0), INT64_MAX) != records)
		kv_store_fail("the store has the wrong number of records", 0);
}
