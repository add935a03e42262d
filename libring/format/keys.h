/*
 * keys.h: the keys within a partition. Each is a kind, an id, a subkind with its fields, and a
 * snapshot version of four bytes, which is 0 for the live tree. Numbers are big-endian, so that
 * keys sort by them. docs/internals/disk-format.md has the table.
 */
#pragma once
#include "base/span.h"
#include "format/limits.h"

enum key_kind {
    KEY_USAGE = 'A',       /* the hash of a set of trees, a user and a group */
    KEY_PARKED = 'B',      /* slice id, then the offset at which a piece of it ends */
    KEY_COMMITTED = 'C',   /* transaction id */
    KEY_TOTALS = 'D',      /* inode number of a directory */
    KEY_TASK = 'E',        /* see key_task() */
    KEY_BORROWED = 'F',    /* id of another partition's slice */
    KEY_GARBAGE = 'G',     /* chunkserver id, then the slice id */
    KEY_SNAPSHOT = 'H',    /* generation */
    KEY_INODE = 'I',       /* inode number; all that belongs to one inode is adjacent */
    KEY_LOCKS = 'L',       /* inode number */
    KEY_RECEIPT = 'M',     /* the partition that sent a transfer */
    KEY_NUMBER = 'N',      /* enum key_number */
    KEY_ORPHAN = 'O',      /* inode number */
    KEY_PREPARED = 'P',    /* transaction id */
    KEY_RETRY = 'R',       /* client id, then the slot */
    KEY_SLICE = 'S',       /* slice id */
    KEY_CATALOG = 'T',     /* enum catalog_section, then a number; in the root's partition only */
    KEY_PROVISIONAL = 'U', /* inode number */
    KEY_PREIMAGE = 'V',    /* as KEY_INODE, with a snapshot's generation as the version */
    KEY_WRITING = 'W',     /* slice id */
};

enum key_subkind {
    SUBKEY_RECORD = 'a', /* the thing itself */
    SUBKEY_INLINE = 'b',
    SUBKEY_XATTRS = 'c',
    SUBKEY_ENTRY = 'e',  /* cookie, name */
    SUBKEY_PARENT = 'p', /* directory, name */
    SUBKEY_SLICE = 's',  /* slice id */
    SUBKEY_EXTENT = 'x', /* the offset at which it ends */
};

enum key_number {
    NUMBER_NEXT_INO = 1,
    NUMBER_RECOVERED_EPOCH = 2,
    NUMBER_NEXT_SLICE = 3,
    NUMBER_GENERATION = 4,      /* the newest that this partition has heard of */
    NUMBER_LOSSES = 5,          /* commits that it has taken back */
    NUMBER_LAST_GENERATION = 6, /* that the catalog has given out */
    NUMBER_RESTORE_STEP = 7,    /* the last BackupPage.Step but PAGE that it was sent */
    NUMBER_NEXT_HANDED = 8,     /* see id_is_handed() */
    NUMBER_FORGOTTEN_NS = 9,    /* see commit/handed.c */
    NUMBER_DEBTS = 12,          /* no number, but Debts */
    NUMBER_CLOSED_TREE = 16,    /* that is being reverted, or 0 */
    NUMBER_PASS = 17,           /* twice the newest pass that it has heard of; odd once opened */
    NUMBER_LAST_PASS = 18,      /* that the catalog has given out */
    NUMBER_BOOKED_CUT = 24,     /* see room/books.c */
    NUMBER_PARKED = 28,         /* the weight of its parked slices */
};

/* Work that a batch leaves for later, with the two numbers of its key. */
enum stored_task {
    STORED_DELTA,      /* 0, a directory whose totals are to change */
    STORED_TRANSFER,   /* 0, the partition that is to get some deltas */
    STORED_JOIN,       /* 0, a directory whose entries are to join its trees */
    STORED_PRUNE,      /* 0, 0 */
    STORED_EXPIRE,     /* a time in seconds, an inode */
    STORED_CHECK_LOAN, /* these three: 0, the hash of a loan */
    STORED_GIVE_BACK,
    STORED_RAISE_COPIES,
    STORED_UNPARK, /* 0, a slice */
    STORED_COUNT,
};

#define STORED_KIND_SHIFT 56

enum catalog_section {
    CATALOG_SNAPSHOTS = 1, /* by generation */
    CATALOG_SCHEDULES = 2, /* by a hash of the tree and the period */
    CATALOG_REVERTS = 8,   /* by tree */
    CATALOG_HOLDERS = 9,   /* by client */
    CATALOG_QUOTAS = 16,   /* plus the kind of account; by its id */
    CATALOG_USED = 32,     /* plus the kind of claim; by its id */
};

#define KEY_PREFIX_BYTES 10
#define KEY_VERSION_BYTES 4
#define KEY_BYTES_MAX (KEY_PREFIX_BYTES + 8 + NAME_BYTES_MAX + KEY_VERSION_BYTES)

struct key {
    size_t size;
    uint8_t bytes[KEY_BYTES_MAX];
};

struct key key_plain(enum key_kind kind, uint64_t id, enum key_subkind subkind);
struct key key_numbered(enum key_kind kind, uint64_t id, enum key_subkind subkind, uint64_t number);
struct key key_named(uint64_t ino, enum key_subkind subkind, uint64_t number, struct span name);

static inline struct key key_record(enum key_kind kind, uint64_t id)
{
    return key_plain(kind, id, SUBKEY_RECORD);
}

static inline struct key key_task(enum stored_task kind, uint64_t major, uint64_t minor)
{
    return key_numbered(KEY_TASK, (uint64_t)kind << STORED_KIND_SHIFT | major, SUBKEY_RECORD,
                        minor);
}

/* Bounds for a scan: before every key of a kind, and after every key of a kind or a subkind. */
struct key key_kind_start(enum key_kind kind);
struct key key_kind_end(enum key_kind kind);
struct key key_subkind_end(enum key_kind kind, uint64_t id, enum key_subkind subkind);

static inline struct span key_span(const struct key *key)
{
    return span_of(key->bytes, key->size);
}

struct key_fields {
    enum key_kind kind;
    uint64_t id;
    enum key_subkind subkind;
    uint64_t number;  /* or 0 */
    struct span name; /* or empty; points into the key */
    uint32_t version;
};

/* Returns false, and zeros, for bytes that are no key. */
bool key_parse(struct span key, struct key_fields *out);

/* Copies bytes that are no longer than KEY_BYTES_MAX. */
struct key key_copy(struct span bytes);
