/*
 * keys.h: the keys within a partition. Each is a kind, an id, a subkind with its fields, and a
 * snapshot version of four bytes, which is 0 for the live tree. Numbers are big-endian, so that
 * keys sort by them. docs/disk-format.md has the table.
 */
#pragma once
#include "base/span.h"
#include "wire/limits.h"

enum key_kind {
    KEY_COMMITTED = 'C',   /* transaction id */
    KEY_GARBAGE = 'G',     /* chunkserver id, then the slice id */
    KEY_INODE = 'I',       /* inode number; all that belongs to one inode is adjacent */
    KEY_LOCKS = 'L',       /* inode number */
    KEY_NUMBER = 'N',      /* enum key_number */
    KEY_ORPHAN = 'O',      /* inode number */
    KEY_PREPARED = 'P',    /* transaction id */
    KEY_RETRY = 'R',       /* client id, then the slot */
    KEY_SLICE = 'S',       /* slice id */
    KEY_PROVISIONAL = 'U', /* inode number */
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

enum key_number { NUMBER_NEXT_INO = 1, NUMBER_RECOVERED_EPOCH = 2, NUMBER_NEXT_SLICE = 3 };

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
};

/* Returns false, and zeros, for bytes that are no key. */
bool key_parse(struct span key, struct key_fields *out);
